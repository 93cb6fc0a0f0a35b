"""Tables that break a plain sampler: the result is finite, and warns where it should."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks.studies import TRUTH, matched_order, random_truth, simulate
from msal_numpyro.model.parameters import Parameters
from tests import conftest
from tests.conftest import BRIEF


def fit_and_listen(x, size, **options):
    result, heard = conftest.fit_and_listen(x, size, **options)
    print(result.diagnostics)
    assert np.isfinite(result.summary().drop(columns=["r_hat"]).to_numpy()).all()
    assert np.isfinite([result.bic, result.icl]).all()
    np.testing.assert_allclose(result.probabilities.sum(1), 1)
    return result, heard


@pytest.mark.slow
def test_scores_from_1_to_5():
    x, z = simulate(random_truth(2, 8, 0, separation=5), 300, 0)
    scores = np.clip(np.round(3 + (x - x.mean(0)) / x.std(0)), 1, 5).astype(int)
    result, _ = fit_and_listen(scores, 2)
    np.testing.assert_allclose(result.diagnostics.rounding, 1)
    assert result.diagnostics.cause != "frozen apex"
    assert adjusted_rand_score(z, result.labels) > 0.7


def test_a_column_of_mostly_zeros(study):
    x = study[0].copy()
    x[np.random.default_rng(0).random(len(x)) < 0.6, 0] = 0
    assert "'x1' has the one value 0 in" in fit_and_listen(x, 2, **BRIEF)[1]


@pytest.mark.slow
def test_a_bootstrap_resample():
    x, z = simulate(random_truth(2, 6, 0), 300, 0)
    rows = np.random.default_rng(0).integers(300, size=300)
    result, heard = fit_and_listen(x[rows], 2)
    assert f"{300 - len(set(rows))} rows repeat" in heard
    assert result.summary().filter(like="mu[", axis=0)["sd"].min() > 0.01
    assert adjusted_rand_score(z[rows], result.labels) > 0.9


@pytest.mark.slow
def test_a_frozen_location_is_not_converged():
    x, _ = simulate(TRUTH[4], 500, 0)
    result, heard = fit_and_listen(np.round(x / 2), 2, rounding=None)
    assert result.diagnostics.cause == "frozen apex"
    assert "improper" in heard


def test_one_wild_outlier(study):
    x = study[0].copy()
    x[7, 1] = 1e6
    assert "row 7" in fit_and_listen(x, 2, **BRIEF)[1]


@pytest.mark.slow
@pytest.mark.parametrize("p", [20, 50])
def test_many_columns(p):
    x, z = simulate(random_truth(2, p, 0, separation=12), 300, 0)
    result, _ = fit_and_listen(x, 2)
    assert adjusted_rand_score(z, result.labels) > 0.9


def test_five_components_asked_of_two_clusters(study):
    result, heard = fit_and_listen(study[0][:200], 5, num_samples=150)
    assert result.diagnostics.cause in ("empty component", "redundant component")
    assert "Lower n_components" in heard


def test_gaussian_clusters():
    z = np.arange(500) % 2
    result, _ = fit_and_listen(
        np.random.default_rng(0).normal(size=(500, 2)) + 6 * z[:, None], 2, **BRIEF
    )
    assert adjusted_rand_score(z, result.labels) > 0.95


@pytest.mark.integration
def test_far_clusters_recover_sigma_as_well_as_near_ones():
    x, z = simulate(TRUTH[1], 500, 3)
    near, far = (fit_and_listen(x + [0, gap] * (z[:, None] == 0), 2)[0] for gap in (20, 1000))
    np.testing.assert_allclose(far.params.sigma, near.params.sigma, atol=0.04)


@pytest.mark.slow
def test_a_cluster_of_two_percent_is_found():
    big = TRUTH[1]
    truth = Parameters(
        np.array([0.49, 0.49, 0.02]),
        np.vstack([big.mu, [-7, 2]]),
        np.vstack([big.alpha, [-1, 0.5]]),
        np.vstack([big.sigma, [np.eye(2) / 2]]),
    )
    x, z = simulate(truth, 2000, 0)
    result, _ = fit_and_listen(x, 3)
    assert matched_order(truth, result.params)[2] == 2
    assert np.mean(result.labels[z == 2] == 2) > 0.9


def test_a_rival_partition_is_reported():
    """Four equal clusters at the corners of a square pair up in two ways."""
    quarter = np.random.default_rng(0).normal(size=(125, 2)) + 4
    x = np.vstack([quarter, quarter[:, ::-1] * [-1, 1], -quarter, quarter[:, ::-1] * [1, -1]])
    result, heard = fit_and_listen(x, 2, **BRIEF)
    assert result.diagnostics.rival_mode
    assert "rival mode" in heard


@pytest.mark.integration
def test_more_components_than_the_usual_room_in_a_table_with_spare_columns():
    x, z = simulate(random_truth(13, 3, 0, separation=15), 650, 0)
    result, _ = fit_and_listen(x, 13, covariance="diag", **BRIEF)
    assert result.params.sigma.shape == (13, 3, 3)
    assert adjusted_rand_score(z, result.labels) > 0.85
