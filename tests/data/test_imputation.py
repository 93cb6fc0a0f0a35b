import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from msal_numpyro.clustering.reduction import projected
from msal_numpyro.clustering.redundancy import exact_relation
from msal_numpyro.data.conversion import as_table
from msal_numpyro.data.imputation import HotDeck, completed
from msal_numpyro.data.transforms import Identity, Log, Transform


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
    x = np.array([[0, 5], [0.1, np.nan], [-0.1, np.nan], [9, 1]])
    probabilities = np.array([[0.9, 0.1], [0.5, 0.5], [0, 1], [0.3, 0.7]])
    expected = [[0.9, 0.1], [0.9, 0.1], [0, 1], [0.3, 0.7]]
    np.testing.assert_allclose(HotDeck.of(x).memberships(probabilities), expected, atol=1e-5)


def test_just_the_cells_that_a_ratio_determines_are_deduced():
    rng = np.random.default_rng(0)
    a, b = rng.normal(100, 3, (2, 400))
    whole = np.c_[a / b, a, b]
    is_missing = rng.random(whole.shape) < 0.2
    x = np.where(is_missing, np.nan, whole)
    is_lost = is_missing & (is_missing.sum(1, keepdims=True) > 1)
    found = exact_relation(x, np.zeros(3), Transform(("c", "a", "b"), (Log(),) * 3)).completed(x)
    np.testing.assert_allclose(found, np.where(is_lost, np.nan, whole))


def test_a_relation_must_hold_to_within_rounding():
    a = np.random.default_rng(0).normal(50, 10, 300).round(1)
    x = np.c_[(1.8 * a + 32).round(1), a]
    linear = Transform(("c", "a"), (Identity(),) * 2)
    assert exact_relation(x, np.full(2, 0.05), linear)
    assert exact_relation(x, np.zeros(2), linear) is None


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
