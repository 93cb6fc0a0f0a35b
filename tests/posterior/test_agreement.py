"""The consensus of several labellings, and its stability."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from msal_numpyro.posterior.agreement import adjusted_rand_index, agreement_of
from msal_numpyro.posterior.consensus import MIN_STABILITY

TRUTH = np.repeat([0, 1, 2], [300, 200, 100])
UNKNOWN = np.zeros(600, bool)


def consensus(runs, n_clusters=None):
    found = agreement_of(runs, UNKNOWN, n_clusters)
    votes = sum(run @ np.eye(9)[to] for run, to in zip(runs, found.cluster_of, strict=True))
    return found, votes.argmax(1)


def noisy_runs(rng):
    """Each run moves the border of the first two clusters, and numbers the three in its own way."""
    moved = [
        np.where(np.arange(600) < rng.uniform(100, 480), 0, np.maximum(TRUTH, 1)) for _ in range(8)
    ]
    return [np.eye(3)[rng.permutation(3)[labels]] for labels in moved]


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=2, max_size=40))
def test_the_index_is_scikit_learns(pairs):
    first, second = np.transpose(pairs)
    assert adjusted_rand_index(first, second) == pytest.approx(adjusted_rand_score(first, second))


def test_a_cluster_that_one_run_splits_or_joins_is_outvoted():
    split = np.where(np.arange(600) < 100, 3, TRUTH)
    runs = [np.eye(labels.max() + 1)[labels] for labels in (split, TRUTH // 2, *[2 - TRUTH] * 6)]
    found, labels = consensus(runs)
    np.testing.assert_array_equal(labels, TRUTH)
    assert found.stability > MIN_STABILITY


def test_the_stability_is_near_the_agreement_to_expect_with_other_runs():
    rng = np.random.default_rng(0)
    found, labels = zip(*(consensus(noisy_runs(rng), 3) for _ in range(60)), strict=True)
    agreement = np.mean(list(map(adjusted_rand_index, labels[1:], labels[:-1])))
    stability = np.array([one.stability for one in found])
    # Resamples share runs, so the bootstrap is somewhat hopeful where the runs differ this much.
    assert (
        agreement < stability.mean() < agreement + 0.15
        and np.mean(stability >= MIN_STABILITY) < 0.2
    )
    assert all(one.cluster_stability[own[-1]] == 1 for one, own in zip(found, labels, strict=True))


def test_a_small_cluster_that_most_runs_find_is_kept():
    rng = np.random.default_rng(0)
    truth = np.repeat(range(4), [400, 400, 40, 40])
    # The three runs that join the small clusters are otherwise exact, and so have the best ARI.
    coarse = [np.eye(3)[np.minimum(truth, 2)]] * 3
    is_swapped = (truth < 2) & (rng.random((5, len(truth))) < 0.05)
    fine = list(np.eye(4)[np.where(is_swapped, 1 - truth, truth)])
    found = agreement_of(coarse + fine, np.zeros(len(truth), bool), None)
    assert len(found.cluster_stability) == 4 and found.typicality.argmax() >= 3
