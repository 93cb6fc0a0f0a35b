"""Form the consensus of several runs, and measure how well they agree.

Rows that have the same cluster in every run make a cell. The cells are joined by average linkage,
on the fraction of the runs in which two of them share a cluster (Fred and Jain, 2005). Each
component of each run then votes as its rows were placed.
"""

from typing import NamedTuple

import numpy as np

from msal_numpyro.clustering.merging import least_rows
from msal_numpyro.clustering.votes import Run, Sample
from msal_numpyro.model.parameters import each
from msal_numpyro.numerics.partitions import cross_table, jaccard_distances, membership
from msal_numpyro.runtime.threads import in_threads

# With this many resamples of the runs, the stability varies by about 0.02 from one set to another.
_RESAMPLES = 24
# This many of the largest cells hold every cluster. The rows of the others go to the nearest.
_MAX_CELLS = 128


class Agreement(NamedTuple):
    """How some runs make up a consensus.

    Attributes:
        ballots: that of each run, as in `Run`.
        labels: the sample's labels by the consensus.
        typicality: (runs,), the ARI of each run's own clusters with those labels.
        resampled: the sample's labels by the consensus of each resample of the runs.
    """

    ballots: list[np.ndarray]
    labels: np.ndarray
    typicality: np.ndarray
    resampled: list[np.ndarray]


class _Voters(NamedTuple):
    """Rows or cells: their probabilities of all the runs' components, and their numbers of rows."""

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
        means = [each(lambda value: value.mean(0), run.draws) for run in runs]
        self._by_run = list(in_threads(sample.probabilities, means))
        self._own = np.array([(a @ b).argmax(1) for a, b in self._with_members()])

        # The known classes take the first cells, whatever their size.
        patterns, counts = np.unique(self._own.T, axis=0, return_counts=True)
        of_known = np.transpose([one[: self._n_known].argmax(1) for one in self._is_member])
        is_other = ~(patterns[:, None] == of_known).all(2).any(1)
        others = patterns[is_other][np.argsort(-counts[is_other], kind="stable")]
        self._patterns = np.vstack([of_known, others[:_MAX_CELLS]])
        cell = sum(a[:, None] == b for a, b in zip(self._own, self._patterns.T, strict=True))
        cell = np.argmax(cell, 1)
        in_cell = np.eye(len(self._patterns))[cell]
        self._masses = self._weights @ in_cell
        self._tallies = np.vstack(self._tallied(cell))
        probabilities = np.hstack(self._by_run)
        self._rows = _Voters(probabilities.astype(np.float32), np.ones(len(cell)))
        counts = in_cell.sum(0)
        self._cells = _Voters(in_cell.T @ probabilities / counts[:, None], counts)

    def agreement(self, n_clusters: int | None) -> Agreement:
        """Return the consensus. Without a number, cells are joined if most runs join them."""
        n_runs = len(self._sizes)
        rng = np.random.default_rng(0)
        resamples = rng.multinomial(n_runs, np.full(n_runs, 1 / n_runs), _RESAMPLES)
        # It is much quicker to count a cluster's rows by whole cells, which will do for a resample.
        resampled = [self._ballots(one, n_clusters, self._cells) for one in resamples]
        ballots = self._ballots(np.ones(n_runs), n_clusters, self._rows)
        labels, *others = (
            (self._rows.probabilities @ one.astype(np.float32)).argmax(1)
            for one in (ballots, *resampled)
        )
        typicality = [adjusted_rand_index(labels, own, self._weights) for own in self._own]
        by_run = np.split(ballots, np.cumsum(self._sizes)[:-1])
        return Agreement(by_run, labels, np.array(typicality), others)

    def ballots_for(self, labels: np.ndarray, k: int) -> list[np.ndarray]:
        """Return each run's ballot for k existing clusters, or zeros if it would lose one."""
        ballots = []
        for probabilities, tallies in zip(self._by_run, self._tallied(labels, k), strict=True):
            ballot = tallies / tallies.sum(1, keepdims=True)
            won = (probabilities @ ballot).argmax(1)
            kept = np.diag(cross_table(labels, won, k))
            ballots.append(ballot * np.all(2 * kept > np.bincount(labels, minlength=k)))
        return ballots

    def _with_members(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(zip(self._by_run, self._is_member, strict=True))

    def _tallied(self, labels: np.ndarray, k: int = 0) -> list[np.ndarray]:
        """Return, for each run, (G, labels): the rows that each component has of each label."""
        k = k or labels.max() + 1
        tallies = []
        for probabilities, is_member in self._with_members():
            size = len(is_member)
            flat = probabilities.argmax(1) * k + labels
            counts = np.bincount(flat, self._weights, size * k).reshape(size, k)
            # A component that labels no row votes as its cluster does, or else as all rows do.
            counts += 1e-6 * is_member @ (is_member.T @ counts) + 1e-12 * counts.sum(0)
            tallies.append(counts)
        return tallies

    def _ballots(self, copies: np.ndarray, n_clusters: int | None, voters: _Voters) -> np.ndarray:
        """Return (components, k), if each run is taken this many times."""
        together = (self._patterns[:, None] == self._patterns) @ copies / copies.sum()
        together[: self._n_known, : self._n_known] = -np.inf
        cuts, heights = _average_linkage(together, self._masses)
        shares = np.repeat(copies / copies.sum(), self._sizes)[:, None]
        if n_clusters is None:
            return self._without_tiny(cuts[np.count_nonzero(heights > 0.5)], shares, voters)
        # A cut may part off a few rows that make no cluster, and then a lower one is needed.
        found = []
        for cut in cuts[: max(len(cuts[0]) - n_clusters, 0) + 1][::-1][: 2 * n_clusters + 1]:
            found.append(self._without_tiny(cut, shares, voters))
            if found[-1].shape[1] >= n_clusters:
                break
        return max((one for one in found if one.shape[1] <= n_clusters), key=lambda x: x.shape[1])

    def _without_tiny(self, cut: np.ndarray, shares: np.ndarray, voters: _Voters) -> np.ndarray:
        """Return the ballots for a partition of the cells, less the clusters of too few rows."""
        while True:
            labels = np.unique(cut, return_inverse=True)[1]
            identity = np.eye(labels.max() + 1)
            ballots = self._tallies @ identity[labels]
            ballots /= ballots.sum(1, keepdims=True)
            for start in np.cumsum([0, *self._sizes[:-1]]):
                ballots[start : start + self._n_known] = identity[: self._n_known]
            ballots *= shares
            votes = voters.probabilities @ ballots.astype(voters.probabilities.dtype)
            sizes = np.bincount(votes.argmax(1), voters.counts, len(identity))
            is_real = sizes >= min(self._least_rows, sizes.max())
            is_real[: self._n_known] = True
            if is_real.all():
                return ballots
            nearest = np.where(is_real, self._cells.probabilities @ ballots, -1).argmax(1)
            cut = np.where(is_real[labels], labels, nearest)


def stabilities(
    labels: np.ndarray, resampled: list[np.ndarray], weights: np.ndarray, k: int
) -> tuple[float, np.ndarray]:
    """Return the stability of k clusters, and that of each, by the bootstrap (Hennig, 2007).

    The first is the ARI to expect with the consensus of as many new runs. The second is the Jaccard
    index to expect between a cluster and its best match there.
    """
    between = [
        np.mean([adjusted_rand_index(a, b, weights) for a, b in zip(one, resampled, strict=True)])
        # The resamples differ as two seeds do, unless they all differ from the labels.
        for one in (np.roll(resampled, 1, 0), [labels] * len(resampled))
    ]
    tables = (cross_table(labels, other, k, weights) for other in resampled)
    nearest = [jaccard_distances(table)[:k].min(1) for table in tables]
    has_rows = np.bincount(labels, minlength=k) > 0
    return float(np.clip(min(between), 0, 1)), has_rows * (1 - np.mean(nearest, 0))


def adjusted_rand_index(
    labels: np.ndarray, other: np.ndarray, weights: np.ndarray | None = None
) -> float:
    """Return Hubert and Arabie's (1985) index, of rows that may each stand for several."""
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
