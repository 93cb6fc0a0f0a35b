"""Form the consensus of several runs, and measure how well they agree.

A row's pattern is the list of its clusters in all the runs. The patterns are joined by average
linkage on their co-association, the fraction of the runs in which two of them share a cluster (Fred
and Jain, 2005). Each component of each run then votes as its rows were placed.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from msal_numpyro.clustering.merging import least_rows
from msal_numpyro.clustering.votes import Run, Sample
from msal_numpyro.numerics.partitions import cross_table, jaccard_distances, membership
from msal_numpyro.runtime.threads import in_threads

# With this many resamples of the runs, the stability varies by about 0.02 from one set to another.
_RESAMPLES = 24
# This many of the commonest patterns hold every cluster. The rows of others take the nearest.
_MAX_PATTERNS = 128


class Agreement(NamedTuple):
    """How some runs make up a consensus.

    Attributes:
        ballots: that of each run, as in `Run`.
        labels: the sample's labels by the consensus.
        typicality: (runs,), the ARI of each run's clusters with those labels, less 1 for each
            cluster that the run lacks.
        resampled: the sample's labels by the consensus of each resample of the runs.
    """

    ballots: list[np.ndarray]
    labels: np.ndarray
    typicality: np.ndarray
    resampled: list[np.ndarray]


class _Units(NamedTuple):
    """Rows or patterns: their probabilities of all the components, and their numbers of rows."""

    probabilities: np.ndarray
    counts: np.ndarray


class Comparison:
    """What some runs say of the rows of a sample. All their components share one axis."""

    def __init__(self, runs: list[Run], sample: Sample) -> None:
        self._weights = sample.chosen.weights
        self._n_known = sample.n_known
        self._least_rows = least_rows(self._weights.sum())
        self._sizes = [run.size for run in runs]
        self._is_member = [membership(run.members, run.size) for run in runs]
        self._by_run = list(in_threads(sample.probabilities, [run.params for run in runs]))
        of_runs = zip(self._by_run, self._is_member, strict=True)
        self._run_labels = np.array([(found @ is_member).argmax(1) for found, is_member in of_runs])
        # This is the position of one labelled row of each known class.
        self._known_rows = [np.argmax(sample.rows.known == g) for g in range(self._n_known)]

        # The known classes take the first patterns, however few rows those have.
        patterns, counts = np.unique(self._run_labels.T, axis=0, return_counts=True)
        of_known = self._run_labels.T[self._known_rows]
        is_other = ~(patterns[:, None] == of_known).all(2).any(1)
        others = patterns[is_other][np.argsort(-counts[is_other], kind="stable")]
        self._patterns = np.vstack([of_known, others[:_MAX_PATTERNS]])
        by_run = zip(self._run_labels, self._patterns.T, strict=True)
        nearest = np.argmax(sum(labels[:, None] == column for labels, column in by_run), 1)
        has_pattern = np.eye(len(self._patterns))[nearest]
        self._masses = self._weights @ has_pattern
        self._tallies = np.vstack(self._tallied(nearest, len(self._patterns)))
        probabilities = np.hstack(self._by_run)
        self._rows = _Units(probabilities.astype(np.float32), np.ones(len(nearest)))
        counts = has_pattern.sum(0)
        self._of_patterns = _Units(has_pattern.T @ probabilities / counts[:, None], counts)

    def agreement(self, n_clusters: int | None) -> Agreement:
        """Return the consensus. Without a number, patterns are joined if most runs join them."""
        n_runs = len(self._sizes)
        rng = np.random.default_rng(0)
        resamples = rng.multinomial(n_runs, np.full(n_runs, 1 / n_runs), _RESAMPLES)
        # It is much quicker to count a cluster's rows by patterns, which will do for a resample.
        resampled = [self._ballots(one, n_clusters, self._of_patterns) for one in resamples]
        joint = self._ballots(np.ones(n_runs), n_clusters, self._rows)
        ballots = np.split(joint, np.cumsum(self._sizes)[:-1])
        if n_clusters and joint.shape[1] < n_clusters:
            ballots = self._led_by_one_run(self.labels_by(ballots), n_clusters) or ballots
        labels = self.labels_by(ballots)
        typicality = [
            adjusted_rand_index(labels, of_run, self._weights)
            - (ballot.shape[1] - len(np.unique(ballot.argmax(1))))
            for of_run, ballot in zip(self._run_labels, ballots, strict=True)
        ]
        others = [self.labels_by([one]) for one in resampled]
        return Agreement(ballots, labels, np.array(typicality), others)

    def labels_by(self, ballots: list[np.ndarray]) -> np.ndarray:
        """Return the sample's labels under the runs' ballots."""
        return (self._rows.probabilities @ np.vstack(ballots, dtype=np.float32)).argmax(1)

    def ballots_for(self, labels: np.ndarray, target: np.ndarray) -> list[np.ndarray]:
        """Return each run's ballot for existing clusters, each with a whole vote.

        A run that would lose most rows of one gets zeros. Clusters count as one for that if they
        have the same entry in `target`.
        """
        identity = np.eye(len(target))
        ballots = []
        for found, tallies in zip(self._by_run, self._tallied(labels, len(target)), strict=True):
            ballot = tallies / tallies.sum(1, keepdims=True)
            ballot[: self._n_known] = identity[labels[self._known_rows]]
            table = cross_table(target[labels], target[(found @ ballot).argmax(1)])
            ballots.append(ballot * np.all(2 * np.diag(table) >= table.sum(1)))
        return ballots

    def _led_by_one_run(self, labels: np.ndarray, n_clusters: int) -> list[np.ndarray] | None:
        """Return ballots for the clusters of one run, the nearest to `labels` that has enough.

        Where the runs divide a cluster in different ways, their votes for a part of it can cancel.
        """
        nearness = [adjusted_rand_index(labels, one, self._weights) for one in self._run_labels]
        for leading in self._run_labels[np.argsort(nearness)[::-1]]:
            ballots = self.ballots_for(leading, np.arange(n_clusters))
            sizes = np.bincount(self.labels_by(ballots), minlength=n_clusters)
            sizes[leading[self._known_rows]] = len(labels)
            if sizes.min() >= self._least_rows:
                return normalised(ballots)
        return None

    def _tallied(self, labels: np.ndarray, k: int) -> list[np.ndarray]:
        """Return, for each run, (G, k): the rows that each component has of each label."""
        tallies = []
        for probabilities, is_member in zip(self._by_run, self._is_member, strict=True):
            size = len(is_member)
            flat = probabilities.argmax(1) * k + labels
            counts = np.bincount(flat, self._weights, size * k).reshape(size, k)
            # A component that labels no row votes as its cluster does, or else as all rows do.
            counts += 1e-6 * is_member @ (is_member.T @ counts) + 1e-12 * counts.sum(0)
            tallies.append(counts)
        return tallies

    def _ballots(self, run_counts: np.ndarray, n_clusters: int | None, units: _Units) -> np.ndarray:
        """Return (components, k), if each run is taken this many times."""
        shares = run_counts / run_counts.sum()
        co_association = (self._patterns[:, None] == self._patterns) @ shares
        co_association[: self._n_known, : self._n_known] = -np.inf
        cuts, heights = _average_linkage(co_association, self._masses)
        shares = np.repeat(shares, self._sizes)[:, None]
        if n_clusters is None:
            # The tolerance makes a tie of half the runs the same whatever the rounding.
            ballots = self._without_tiny(cuts[np.count_nonzero(heights > 0.500001)], shares, units)
            # Runs that draw a border differently must not make more clusters than any of them has.
            n_clusters = max(is_member.shape[1] for is_member in self._is_member)
            if ballots.shape[1] <= n_clusters:
                return ballots
        # A cut may part off a few rows that make no cluster, and then a lower one is needed.
        found = []
        for cut in cuts[: max(len(cuts[0]) - n_clusters, 0) + 1][::-1][: 2 * n_clusters + 1]:
            found.append(self._without_tiny(cut, shares, units))
            if found[-1].shape[1] >= n_clusters:
                break
        return max((one for one in found if one.shape[1] <= n_clusters), key=lambda x: x.shape[1])

    def _without_tiny(self, cut: np.ndarray, shares: np.ndarray, units: _Units) -> np.ndarray:
        """Return the ballots for a partition of the patterns, less the clusters of too few rows."""
        while True:
            labels = np.unique(cut, return_inverse=True)[1]
            identity = np.eye(labels.max() + 1)
            ballots = self._tallies @ identity[labels]
            ballots /= ballots.sum(1, keepdims=True)
            for start in np.cumsum([0, *self._sizes[:-1]]):
                ballots[start : start + self._n_known] = identity[: self._n_known]
            ballots *= shares
            votes = units.probabilities @ ballots.astype(units.probabilities.dtype)
            sizes = np.bincount(votes.argmax(1), units.counts, len(identity))
            is_kept = sizes >= min(self._least_rows, sizes.max())
            is_kept[: self._n_known] = True
            if is_kept.all():
                return ballots
            nearest = np.where(is_kept, self._of_patterns.probabilities @ ballots, -1).argmax(1)
            cut = np.where(is_kept[labels], labels, nearest)


def normalised(ballots: list[np.ndarray]) -> list[np.ndarray]:
    """Return the runs' ballots with shares of the vote that sum to 1."""
    total = sum(ballot[0].sum() for ballot in ballots)
    return [ballot / total for ballot in ballots]


def joined_like(labels: np.ndarray, resampled: list[np.ndarray]) -> list[np.ndarray]:
    """Join the clusters of each resample as a user would, who has named the clusters `labels`."""
    return [cross_table(other, labels).argmax(1)[other] for other in resampled]


def stability(labels: np.ndarray, resampled: list[np.ndarray], weights: np.ndarray) -> float:
    """Return the ARI to expect with the consensus of as many new runs, by the bootstrap."""
    index = partial(adjusted_rand_index, weights=weights)
    # Resamples differ from each other as two seeds do. But they may agree, and yet all differ from
    # labels that the user has kept.
    between = np.mean(list(map(index, resampled, np.roll(resampled, 1, 0))))
    with_labels = np.mean([index(labels, other) for other in resampled])
    return float(np.clip(min(between, with_labels), 0, 1))


def cluster_stability(
    labels: np.ndarray, resampled: list[np.ndarray], weights: np.ndarray, k: int
) -> np.ndarray:
    """Return (k,): each cluster's mean Jaccard index with its best match (Hennig, 2007)."""
    tables = (cross_table(labels, other, k, weights) for other in resampled)
    nearest = [jaccard_distances(table)[:k].min(1) for table in tables]
    has_rows = np.bincount(labels, minlength=k) > 0
    return has_rows * (1 - np.mean(nearest, 0))


def adjusted_rand_index(
    labels: np.ndarray, other: np.ndarray, weights: np.ndarray | None = None
) -> float:
    """Return Hubert and Arabie's (1985) index, of rows that may each stand for several.

    scikit-learn's takes no weights, and 0.7 s to import.
    """
    table = cross_table(labels, other, 1, weights).astype(float)
    in_both, in_first, in_second, in_all = (
        np.sum(counts * (counts - 1)) for counts in (table, table.sum(1), table.sum(0), table.sum())
    )
    expected = in_first * in_second / in_all
    maximum = (in_first + in_second) / 2
    is_defined = maximum - expected > 1e-9 * in_all
    return float((in_both - expected) / (maximum - expected)) if is_defined else 1.0


def _average_linkage(similarity: np.ndarray, masses: np.ndarray) -> tuple[list, np.ndarray]:
    """Return the partition before and after each join, and the similarity at each.

    SciPy's linkage takes no weights. A part has the number of its first member.
    """
    masses = masses.copy()
    np.fill_diagonal(similarity, -np.inf)
    cuts = [np.arange(len(masses))]
    heights = []
    while similarity.max() > -np.inf:
        first, second = sorted(divmod(similarity.argmax(), len(masses)))
        heights.append(similarity[first, second])
        total = masses[first] * similarity[first] + masses[second] * similarity[second]
        masses[first] += masses[second]
        similarity[first] = total / masses[first]
        similarity[second] = -np.inf
        similarity[:, [first, second]] = similarity[[first, second]].T
        cuts.append(np.where(cuts[-1] == second, first, cuts[-1]))
    return cuts, np.array(heights)
