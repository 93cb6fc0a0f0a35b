import numpy as np

from msal_numpyro.data.ties import find_ties


def test_in_one_exact_column_only_equal_values_repeat():
    x = np.random.default_rng(0).normal(size=(300_000, 1))
    assert np.diff(np.sort(x[:, 0])).min() < 1e-10
    assert not find_ties(x, np.zeros(1), False).copies.any()
    x[7], x[8:10] = x[3], np.nan
    found = find_ties(x, np.zeros(1), False)
    assert (np.flatnonzero(found.copies).tolist(), found.explained) == ([7], False)
