"""The consensus of several labellings, and its stability."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from msal_numpyro.clustering.agreement import (
    Comparison,
    adjusted_rand_index,
    cluster_stability,
    stability,
)
from msal_numpyro.clustering.consensus import MIN_STABILITY
from msal_numpyro.clustering.subsampling import Subsample
from msal_numpyro.clustering.votes import Run, Sample
from msal_numpyro.data.observed import Observed
from msal_numpyro.model.parameters import Parameters

TRUTH = np.repeat([0, 1, 2], [300, 200, 100])


class Stated(Sample):
    """A sample whose probabilities a run states outright, in the place of its locations."""

    def probabilities(self, params):
        return params.mu.T


def consensus(runs, n_clusters=None):
    """Return the labels, their stability, and each cluster's."""
    n = len(runs[0])
    sample = Stated.of(Subsample(np.arange(n), np.ones(n)), Observed(np.zeros((n, 1))))
    records = []
    for probabilities in runs:
        stated = probabilities.T[None]
        params = Parameters(stated.mean(-1), stated, stated, stated)
        records.append(Run(params, 0, [[g] for g in range(stated.shape[1])]))
    found = Comparison(records, sample).agreement(n_clusters)
    k = found.labels.max() + 1
    arguments = found.labels, found.resampled, np.ones(n)
    return found.labels, stability(*arguments), cluster_stability(*arguments, k)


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
    labels, stability, _ = consensus(runs)
    assert adjusted_rand_score(labels, TRUTH) == 1 and stability > MIN_STABILITY


def test_the_stability_is_near_the_agreement_to_expect_with_other_runs():
    rng = np.random.default_rng(0)
    labels, stability, of_each = zip(
        *(consensus(noisy_runs(rng), 3) for _ in range(60)), strict=True
    )
    agreement = np.mean(list(map(adjusted_rand_index, labels[1:], labels[:-1])))
    stability = np.array(stability)
    # Resamples share runs, so the bootstrap is somewhat hopeful where the runs differ this much.
    assert (
        agreement < stability.mean() < agreement + 0.15
        and np.mean(stability >= MIN_STABILITY) < 0.2
    )
    assert all(one[own[-1]] == 1 for one, own in zip(of_each, labels, strict=True))


def test_a_small_cluster_that_most_runs_find_is_kept():
    rng = np.random.default_rng(0)
    truth = np.repeat(range(4), [400, 400, 40, 40])
    # The three runs that join the small clusters are otherwise exact, and so have the best ARI.
    coarse = [np.eye(3)[np.minimum(truth, 2)]] * 3
    is_swapped = (truth < 2) & (rng.random((5, len(truth))) < 0.05)
    fine = list(np.eye(4)[np.where(is_swapped, 1 - truth, truth)])
    assert adjusted_rand_score(consensus(coarse + fine)[0][800:], truth[800:]) == 1


def test_a_given_number_is_not_spent_on_a_few_rows():
    runs = [np.eye(4)[np.where(np.arange(600) < 2, 3, TRUTH)]] * 4
    assert adjusted_rand_score(consensus(runs, 3)[0][3:], TRUTH[3:]) == 1
    assert len(set(consensus(runs, 4)[0])) == 3
