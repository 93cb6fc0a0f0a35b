import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from msal_numpyro.data.filling import completed, completed_by_regression, deduced


@settings(max_examples=25)
@given(st.integers(1, 700), st.integers(1, 6), st.floats(0, 1), st.integers(0, 99))
def test_a_missing_cell_gets_a_value_of_its_own_column_if_that_has_any(n, p, fraction, seed):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((n, p)) < fraction, np.nan, rng.normal(size=(n, p)))
    for column, filled in zip(x.T, completed(x).T, strict=True):
        is_seen = ~np.isnan(column)
        np.testing.assert_array_equal(filled[is_seen], column[is_seen])
        assert np.isin(filled, column).all() == is_seen.any()


def test_a_row_is_filled_from_its_own_cluster_and_not_by_one_shared_cell():
    rng = np.random.default_rng(0)
    z = np.arange(2000) % 2
    whole = rng.normal(size=(2000, 4)) + np.outer(z, [0, 0, 12, 12])
    x = np.where(rng.random(whole.shape) < 0.4, np.nan, whole)
    tells = ~np.isnan(x[:, 2:]).all(1)
    # A row that is extreme in the other columns may be nearest to one of the other cluster.
    assert np.mean(np.abs(completed(x) - whole)[tells].max(1) > 6) < 0.01


def test_just_the_cells_that_a_total_determines_are_deduced():
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(400, 4)) * [1e-3, 1, 1, 1]
    whole = np.c_[parts, parts[:, 1:].sum(1)]
    is_missing = rng.random(whole.shape) < 0.2
    x = np.where(is_missing, np.nan, whole)
    is_lost = is_missing & (is_missing[:, 1:].sum(1, keepdims=True) > 1)
    is_lost[:, 0] = is_missing[:, 0]
    np.testing.assert_allclose(deduced(x, x), np.where(is_lost, np.nan, whole), atol=1e-5)


def test_regression_fills_in_the_expectation_under_the_true_factors():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, 30))
    whole = rng.normal(size=(3000, 2)) @ loadings + rng.normal(size=(3000, 30))
    x = whole.copy()
    x[:1500, :20] = np.nan
    covariance = loadings.T @ loadings + np.eye(30)
    expected = x[:1500, 20:] @ np.linalg.solve(covariance[20:, 20:], covariance[20:, :20])
    error = completed_by_regression(x, x, 2)[:1500, :20] - expected
    assert error.std() < 0.1 * expected.std()
