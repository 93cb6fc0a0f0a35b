import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.fitting import em


def standardised(table):
    return (table - table.mean()) / table.std()


def test_old_faithful_gives_the_figures_of_mixsal():
    with pytest.warns(msal.PoleWarning):
        result = msal.fit(standardised(msal.datasets.load_faithful()), 2, method="em")
    np.testing.assert_allclose([result.bic, result.icl], [-856.52, -859.54], atol=0.5)
    np.testing.assert_allclose(result.params.mu, [[0.892, 0.770], [-1.479, -1.316]], atol=0.01)
    np.testing.assert_allclose(result.params.alpha, [[-0.204, -0.116], [0.208, 0.108]], atol=0.01)
    assert result.diagnostics.at_pole
    assert list(result.summary()) == ["estimate"]
    with pytest.raises(msal.InputError, match="no posterior"):
        result.to_arviz()


def test_yeast_gives_the_table_of_mixsal():
    table = msal.datasets.load_yeast()
    site = table.pop("site")
    with pytest.warns(msal.PoleWarning):
        result = msal.fit(standardised(table), 2, method="em")
    np.testing.assert_allclose(pd.crosstab(site, result.labels), [[449, 14], [15, 148]], atol=3)


def test_no_step_lowers_the_likelihood(study):
    path = em.estimate(study[0], 2, np.random.default_rng(0)).path
    assert len(path) > 5
    assert np.diff(path).min() > -1e-6


def test_a_failed_start_is_followed_by_random_ones(study):
    x = np.vstack([study[0], [[400, 400]]])  # k-means gives this row a component of its own
    assert np.isfinite(em.estimate(x, 2, np.random.default_rng(0)).path[-1])


@pytest.mark.parametrize(
    "option",
    [
        {"covariance": "diag"},
        {"contaminated": True},
        {"labels": [0] * 500},
        {"rounding": 1},
        {"family": "gal"},
        {"limits": {"x1": (0, None)}},
    ],
)
def test_variants_are_refused(study, option):
    with pytest.raises(msal.InputError, match=next(iter(option))):
        msal.fit(study[0], 2, method="em", **option)
