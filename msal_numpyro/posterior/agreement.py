"""Match the clusters of several runs with each other, and measure how well the runs agree.

The most typical run is the one with the highest mean ARI with the others. Each run's clusters are
matched one to one with its clusters, and any left over go where most of their rows are. The
consensus is the mean of the matched probabilities.
"""

from typing import NamedTuple

import numpy as np

from msal_numpyro.numerics.partitions import cross_table, jaccard_distances
from msal_numpyro.posterior.diagnostics import MIN_ROWS

# With this many pairs of resamples, the stability varies by under 0.02 from one set to another.
_RESAMPLED_PAIRS = 25
# With this weight the most typical run outvotes all others, except where it is itself in doubt.
_MAX_WEIGHT = 1000


class Agreement(NamedTuple):
    """How some runs make up a consensus of k clusters, of which the largest comes first.

    Attributes:
        typicality: (runs,), each run's mean ARI with all runs, less if it has too few clusters.
        cluster_of: for each run, the position in the consensus of each of its own clusters.
        weights: (runs,), which sum to 1.
        stability: the ARI to expect between two consensuses of as many runs.
        cluster_stability: (k,), the Jaccard index to expect between a cluster and its best match.
        resampled: the labels by each of the bootstrap's consensuses.
    """

    typicality: np.ndarray
    cluster_of: list[np.ndarray]
    weights: np.ndarray
    stability: float
    cluster_stability: np.ndarray
    resampled: list[np.ndarray]


def agreement_of(runs: list[np.ndarray], is_known: np.ndarray, n_clusters: int | None) -> Agreement:
    """Form the consensus, and find its stability by the bootstrap, as Hennig (2007) does.

    Args:
        runs: for each run, some rows' probabilities of its own clusters, of shape (n, its own k).
        is_known: (n,), true for a row whose class is known.
        n_clusters: the number of clusters, if it was given.
    """
    # A labelled row outweighs all others, so that a known class is matched with itself.
    importance = np.where(is_known, len(is_known), 1)
    labels = [_numbered(run.argmax(1)) for run in runs]
    similarity = np.array([[adjusted_rand_index(one, other) for one in labels] for other in labels])
    matches = [[_matched(run, one, importance) for run in runs] for one in labels]
    weights = np.ones(len(runs))
    n_found = np.max(labels, 1) + 1
    winners = [_votes(runs, matched, weights).argmax(1) for matched in matches]
    is_outvoted = np.array([len(np.unique(won)) < (n_clusters or 0) for won in winners])

    def typicality_among(copies: np.ndarray) -> np.ndarray:
        # The ARI hardly sees a small cluster. So a run with fewer clusters than were given, or than
        # most runs found, is the last choice as a reference. Before it comes one whose consensus
        # would lose a cluster that was asked for.
        wanted = n_clusters or int(np.median(np.repeat(n_found, copies)))
        return similarity @ copies / len(runs) - np.maximum(wanted - n_found, 0) - is_outvoted

    typicality = typicality_among(np.ones(len(runs), int))

    # A cluster that few runs have may win no rows. It is then dropped, unless the number is given.
    reference = labels[typicality.argmax()]
    while True:
        cluster_of = [_matched(run, reference, importance) for run in runs]
        total = _votes(runs, cluster_of, weights)
        sizes = np.bincount(total.argmax(1), importance, reference.max() + 1)
        is_kept = sizes >= (1 if n_clusters else min(MIN_ROWS, sizes.max()))
        if is_kept.all():
            break
        if n_clusters and weights.max() < _MAX_WEIGHT:
            weights[typicality.argmax()] *= 2
        else:
            reference = _numbered(total[:, is_kept[: total.shape[1]]].argmax(1))
    position = np.argsort(np.argsort(-total.sum(0), kind="stable"))
    consensus = position[total.argmax(1)]
    resampled = []
    rng = np.random.default_rng(0)
    for copies in rng.multinomial(len(runs), np.ones(len(runs)) / len(runs), 2 * _RESAMPLED_PAIRS):
        typical = np.where(copies > 0, typicality_among(copies), -np.inf)
        resampled.append(_votes(runs, matches[typical.argmax()], copies).argmax(1))
    cluster_of = [position[one] for one in cluster_of]
    stability = _stability(consensus, resampled, len(position))
    return Agreement(typicality, cluster_of, weights / weights.sum(), *stability, resampled)


def stability_of_joined(
    labels: np.ndarray, resampled: list[np.ndarray], k: int
) -> tuple[float, np.ndarray]:
    """Return both stabilities of k clusters that the user has joined, and would join again."""
    joined = [cross_table(other, labels).argmax(1)[other] for other in resampled]
    return _stability(labels, joined, k)


def _stability(labels: np.ndarray, resampled: list[np.ndarray], k: int) -> tuple[float, np.ndarray]:
    overall = np.mean(list(map(adjusted_rand_index, resampled[::2], resampled[1::2])))
    nearest = [jaccard_distances(cross_table(labels, other, k))[:k].min(1) for other in resampled]
    has_rows = np.bincount(labels, minlength=k) > 0
    return float(np.clip(overall, 0, 1)), has_rows * (1 - np.mean(nearest, 0))


def adjusted_rand_index(labels: np.ndarray, other: np.ndarray) -> float:
    """Return Hubert and Arabie's (1985) index. scikit-learn has it too, but is slow to import."""
    table = cross_table(labels, other).astype(float)
    in_both, in_first, in_second, in_all = (
        np.sum(counts * (counts - 1)) for counts in (table, table.sum(1), table.sum(0), table.sum())
    )
    expected = in_first * in_second / in_all
    maximum = (in_first + in_second) / 2
    return float((in_both - expected) / (maximum - expected)) if maximum > expected else 1.0


def _numbered(labels: np.ndarray) -> np.ndarray:
    """Number the labels that occur from 0, without gaps."""
    return np.cumsum(np.bincount(labels) > 0)[labels] - 1


def _matched(run: np.ndarray, reference: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Return the cluster of the reference that each of a run's clusters stands for."""
    shared = np.array([np.bincount(reference, importance * column) for column in run.T])
    found = shared.argmax(1)
    # The pair that shares the most rows is matched first, and then the best pair of those left.
    while shared.max() >= 1:
        row, column = np.unravel_index(shared.argmax(), shared.shape)
        found[row] = column
        shared[row] = 0
        shared[:, column] = 0
    return found


def _votes(runs: list[np.ndarray], cluster_of: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Return (n, k): the weighted sum of the runs' probabilities."""
    identity = np.eye(np.concatenate(cluster_of).max() + 1)
    voters = np.flatnonzero(weights)
    return np.sum([runs[r] @ (weights[r] * identity[cluster_of[r]]) for r in voters], 0)
