"""Join a mixture's components into clusters, a pair at a time."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from msal_numpyro.clustering.associations import Associations
from msal_numpyro.clustering.valleys import Valleys
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.numerics.partitions import membership
from msal_numpyro.posterior.diagnostics import MIN_ROWS

METHODS = ("overlap", "valley")
# Valleys are measured, and runs are compared, on at most this many rows.
SAMPLE_ROWS = 4000
# Two clusters count as one if this fraction of the rows of either would be labelled as the other.
# The pieces of one simulated normal, t or log-normal cluster overlap by a quarter or more, and two
# normal clusters four standard deviations apart by about a tenth.
LARGE_OVERLAP = 0.2
# A valley with at least this ratio is none. Two large normal clusters of equal size reach it when
# they are about three standard deviations apart.
_SHALLOW = 0.75
# Each sample's populations lie a little differently, so pooling samples fills the valleys between
# them. Nearly any dip that is left then counts.
_SHALLOW_IF_POOLED = 0.95
# Below this ratio a valley is deep. With the number given, such a pair is joined last.
_DEEP = 1 / 3
# Clusters that mislabel fewer of each other's rows are apart, in a way that a line may not show.
_MIN_OVERLAP = 0.01
# This many rows can make a cluster in any table.
ALWAYS_A_CLUSTER = 15
# A pair's distance is multiplied by the smaller one's size to this power, so that a small piece
# joins sooner. Average linkage has the power 0, and Ward's about 1 / 2, which would leave a
# large cluster in two rather than a small one apart.
_SIZE_POWER = 0.1


class Merging(NamedTuple):
    """How to join components.

    Attributes:
        n_clusters, method: as in `Result.merge`. Without a method, none are joined.
        regularisation: as in `cluster`.
        common_unit: whether distances leave the columns in proportion. Otherwise they measure each
            by its own spread within components.
        is_pooled: whether the rows are of several groups that have not been aligned.
    """

    n_clusters: int | None
    method: str | None
    regularisation: float = 0.5
    common_unit: bool = False
    is_pooled: bool = False


class Joined(NamedTuple):
    """Clusters of components.

    Attributes:
        members: the components of each, with the heaviest cluster first.
        n_found: how many there would be with no number given.
        is_clear: whether they are just those, with a deep valley between every two.
    """

    members: list[list[int]]
    n_found: int
    is_clear: bool


class _Gap(IntEnum):
    """What lies between two clusters. Pairs are joined in this order."""

    TOO_FEW_ROWS = 0
    NONE = 1
    SHALLOW = 2
    DEEP = 3


# This takes the clusters, the pairs of them, and the rows' probabilities of them. It returns each
# pair's gap, and a cost that orders the pairs with the same gap.
_Rule = Callable[[list[tuple[int, ...]], np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def least_rows(n_rows: float) -> float:
    """Return how many rows make a cluster, in a table of this many.

    The more rows there are, the more of them lie far out together by chance. So the number
    rises as a square root, from its least at 1,500 rows to its most at 38,000.
    """
    return float(np.clip(np.sqrt(n_rows) / 13, MIN_ROWS, ALWAYS_A_CLUSTER))


def joined_components(
    params: Parameters,
    x: np.ndarray,
    probabilities: np.ndarray,
    weights: np.ndarray,
    known: np.ndarray,
    merging: Merging,
    associations: Associations | None = None,
) -> Joined:
    """Join the pair of clusters that has the best claim to be one, again and again.

    Args:
        params: the mixture.
        x, probabilities, weights: some rows, with NaN in any cell that is not exact; their
            probabilities of each component; and how many rows each stands for.
        known: (G,), true for the known classes. No two of those are joined.
        merging: the rule. With too few components for its number, each is a cluster.
        associations: those of the same rows' categories, if they have any.
    """
    rule = _by_overlap(weights)
    if merging.method == "valley":
        rule = _by_valley(params, x, probabilities, weights, known, merging, associations)

    def merged_down(n_clusters: int | None, n_found: int = 0) -> tuple[list[tuple[int, ...]], int]:
        """Return the clusters, and the least gap that is left between two of them."""
        members: list[tuple[int, ...]] = [(g,) for g in range(len(known))]
        joined = probabilities.copy()
        while merging.method and len(members) > max(known.sum(), n_clusters or 1):
            is_known = np.array([known[list(group)].any() for group in members])
            pairs = np.transpose(np.triu_indices(len(members), 1))
            pairs = pairs[~is_known[pairs].all(1)]
            gap, cost = rule(members, pairs, joined)
            if not n_clusters and gap.min() > _Gap.NONE:
                return members, gap.min()
            # Shallow valleys hold, unless too few clusters are asked for to keep them all.
            if n_clusters and n_clusters < n_found:
                gap[gap == _Gap.SHALLOW] = _Gap.NONE
            first, second = pairs[np.lexsort([cost, gap])[0]]
            members[first] = tuple(sorted(members[first] + members.pop(second)))
            joined[:, first] += joined[:, second]
            joined = np.delete(joined, second, 1)
        return members, _Gap.DEEP

    found, least_gap = merged_down(None)
    members = found
    if merging.n_clusters not in (None, len(found)):
        members = merged_down(merging.n_clusters, len(found))[0]
    sizes = weights @ probabilities
    ordered = sorted(map(list, members), key=lambda group: -sizes[group].sum())
    return Joined(ordered, len(found), members is found and least_gap == _Gap.DEEP)


def overlaps(expected: np.ndarray) -> np.ndarray:
    """Return, for each pair, the larger fraction of one's rows that is labelled as the other."""
    # Entry (g, h) is the fraction of cluster g's expected rows whose likeliest cluster is h.
    lost = expected.T @ np.eye(expected.shape[1])[expected.argmax(1)]
    lost /= np.maximum(expected.sum(0), 1e-300)[:, None]
    return np.maximum(lost, lost.T)


def _by_overlap(weights: np.ndarray) -> _Rule:
    """Return Hennig's (2010) rule, by estimated misclassification."""

    def rule(_: list, pairs: np.ndarray, joined: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        overlap = overlaps(weights[:, None] * joined)[*pairs.T]
        return np.where(overlap >= LARGE_OVERLAP, _Gap.NONE, _Gap.SHALLOW), -overlap

    return rule


def _by_valley(
    params: Parameters,
    x: np.ndarray,
    probabilities: np.ndarray,
    weights: np.ndarray,
    known: np.ndarray,
    merging: Merging,
    associations: Associations | None,
) -> _Rule:
    """Return the rule by valleys.

    1. A few rows are no cluster. They go first, to one that is near and overlaps them.
    2. Pairs with no deep valley go next, the nearest first, but a dip makes a pair count as farther
       apart. So if more clusters are asked for than valleys divide, the outlying parts stay apart.
    3. Pairs with a deep valley are joined only if fewer clusters are asked for. Among them, near
       pairs with little excess mass go first. One row is added to it, for the pairs with none.

    With no number given, joining stops when every pair that is left has a valley, however shallow.
    """
    # The more rows there are, the finer are the shapes that the components follow.
    smoothing = merging.regularisation / 4 * len(x) / SAMPLE_ROWS
    shallow = _SHALLOW_IF_POOLED if merging.is_pooled else _SHALLOW
    least = least_rows(weights.sum())
    weights = weights / weights.mean()
    valleys = Valleys(params, x, probabilities, weights, smoothing)
    centres = params.centre / (
        np.linalg.norm(valleys.units) if merging.common_unit else valleys.units
    )
    if associations:
        centres = np.hstack([centres, associations.means])
    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
    sizes = np.maximum(weights @ probabilities, 1e-9)

    def rule(members: list, pairs: np.ndarray, joined: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        valley = valleys.between(members, pairs)
        is_member = membership(members, len(sizes))
        overlap = overlaps(weights[:, None] * joined)[*pairs.T]
        if associations:
            valley = valley._replace(ratio=valley.ratio * associations.between(members, pairs))
            measured = weights[:, None] * associations.by_measurements @ is_member
            overlap = np.maximum(overlap, overlaps(measured)[*pairs.T])
        totals = sizes @ is_member
        shares = sizes[:, None] * is_member / totals
        linkage = (shares.T @ distances @ shares)[*pairs.T] * totals[pairs].min(1) ** _SIZE_POWER
        n_rows = np.bincount(joined.argmax(1), minlength=len(members))
        is_tiny = (n_rows < least) & (known @ is_member == 0)
        is_deep = (valley.ratio < _DEEP) | (overlap < _MIN_OVERLAP)
        cases = [is_tiny[pairs].any(1), is_deep, valley.ratio < shallow]
        gap = np.select(cases, [_Gap.TOO_FEW_ROWS, _Gap.DEEP, _Gap.SHALLOW], _Gap.NONE)
        of_tiny = -overlap - 1 / (1 + valley.distance)
        of_deep = (valley.excess_mass + 1) * linkage
        of_others = linkage / np.sqrt(np.maximum(valley.ratio, _DEEP))
        return gap, np.select(cases[:2], [of_tiny, of_deep], of_others)

    return rule
