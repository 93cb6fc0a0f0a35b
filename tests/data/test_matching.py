"""Whatever has an index is matched by it, and a sparse matrix is read as a dense one is."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import msal_numpyro as msal
from msal_numpyro.fitting.intake import intake_of, read_given
from msal_numpyro.fitting.options import Options

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(40, 2)), RNG.permutation(40), ["a", "b"])
BY_ROW = pd.Series(np.arange(40) // 10, FRAME.index)
ARGUMENTS = {
    "groups": lambda x: {"groups": x},
    "labels": lambda x: {"labels": x},
    "counts": lambda x: {"counts": x},
    "limits": lambda x: {"limits": {"a": (x - 2, None)}},
    "predictors": lambda x: {"predictors": x.rename("dose")},
    "a dict of predictors": lambda x: {"predictors": {"dose": x, "age": BY_ROW**2}},
}


def rows_of(arguments):
    options = Options(**arguments)
    return intake_of(read_given(FRAME, options, False)).table.rows


@pytest.mark.filterwarnings("ignore:.*was aligned by it")
@pytest.mark.parametrize("argument", ARGUMENTS.values(), ids=ARGUMENTS)
def test_a_shuffled_series_is_matched_and_one_of_other_rows_is_refused(argument):
    np.testing.assert_equal(rows_of(argument(BY_ROW.sort_index())), rows_of(argument(BY_ROW)))
    for index in (FRAME.index + 1, FRAME.index // 2):
        with pytest.raises(msal.InputError, match="another index"):
            rows_of(argument(BY_ROW.set_axis(index)))


def test_sparse_new_rows_get_each_columns_own_transform():
    z = np.arange(120) % 2
    x = np.random.default_rng(0).normal(size=(120, 120)) + 2 * z[:, None]
    x[:, 1:] = np.exp(x[:, 1:])
    transform = dict.fromkeys(range(1, 120), "log")
    clusters = msal.cluster(x, 2, transform=transform, reduce=2, runs=2)
    np.testing.assert_allclose(clusters.predict_proba(sparse.csr_array(x)), clusters.probabilities)
