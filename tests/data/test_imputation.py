import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from msal_numpyro.clustering.reduction import projected
from msal_numpyro.data.conversion import as_table
from msal_numpyro.data.imputation import HotDeck, completed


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


def test_a_doubtful_row_goes_with_its_donor_and_a_sure_one_does_not():
    x = np.array([[0, 5]] * 50 + [[9, 1]] * 50 + [[0.1, np.nan], [8.9, np.nan]])
    probabilities = np.array([[0.9, 0.1]] * 50 + [[0.1, 0.9]] * 50 + [[0.5, 0.5], [1, 0]])
    found = HotDeck.of(x).memberships(probabilities)
    np.testing.assert_array_equal(found[:100], probabilities[:100])
    np.testing.assert_allclose(found[100:], [[0.9, 0.1], [1, 0]], atol=0.005)


def test_a_row_stays_in_a_component_that_has_no_donors():
    x = np.array([[0, 5]] * 50 + [[9, np.nan]] * 50)
    probabilities = np.array([[1, 0]] * 50 + [[0.01, 0.99]] * 50)
    found = HotDeck.of(x).memberships(probabilities)
    np.testing.assert_allclose(found, probabilities, atol=0.005)


def test_ppca_fills_in_the_expectation_under_the_true_factors():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, 30))
    whole = rng.normal(size=(3000, 2)) @ loadings + rng.normal(size=(3000, 30))
    x = whole.copy()
    x[:1500, :20] = np.nan
    covariance = loadings.T @ loadings + np.eye(30)
    expected = x[:1500, 20:] @ np.linalg.solve(covariance[20:, 20:], covariance[20:, :20])
    projection = projected(as_table(x), 2, None, False).projection
    error = (projection.centre + projection.standardised(x))[:1500, :20] - expected
    assert error.std() < 0.1 * expected.std()
