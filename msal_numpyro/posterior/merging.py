"""Join a mixture's components into clusters, a pair at a time."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.messages import Option
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.posterior.diagnostics import MIN_ROWS
from msal_numpyro.posterior.valleys import Valley, Valleys

METHODS = ("overlap", "valley")
# Two clusters count as one if this fraction of the rows of either would be labelled as the other.
# The pieces of one simulated normal, t or log-normal cluster overlap by a quarter or more, and two
# normal clusters four standard deviations apart by about a tenth.
LARGE_OVERLAP = 0.2
# A dip to at least this fraction of the lower peak is no valley. Two equal normal clusters dip so
# far when they are three standard deviations apart.
SHALLOW = 0.75
# Each sample's populations lie a little differently, so pooling many samples fills the valleys
# between them. Nearly any dip that is left then counts.
SHALLOW_IF_POOLED = 0.95
# With the number of clusters given, a dip must go below this fraction to keep a pair apart. Any
# value from 0.3 to 0.6 does about as well on gated cytometry samples.
DEEP = 1 / 3
# Clusters that mislabel fewer of each other's rows differ in a way that the projection hides, as
# a tight one does in front of a diffuse one.
_MIN_OVERLAP = 0.01


class Merging(NamedTuple):
    """How to join components.

    Attributes:
        n_clusters, method: as in `Result.merge`. Without a method, none are joined.
        keeps_two: whether the last two clusters stay apart unless they also overlap much. More
            than one component was chosen, and classes often differ without a valley.
        shallow: with no number of clusters given, a dip to at least this fraction of the lower
            peak is no valley. None stands for `SHALLOW`.
        is_named: whether the user has since named the clusters, and perhaps joined some.
    """

    n_clusters: int | None
    method: str | None
    keeps_two: bool = False
    shallow: float | None = None
    is_named: bool = False


def joined_components(
    params: Parameters,
    expected: np.ndarray,
    known: np.ndarray,
    merging: Merging,
    common_unit: bool = False,
) -> list[list[int]]:
    """Join the pair of clusters that has the best claim to be one, again and again.

    Args:
        params: the mixture.
        expected: (n, G), each row's probability of each component, times the row's count.
        known: (G,), true for the known classes. No two of those are joined.
        merging: the rule. The method "overlap" is Hennig's (2010), by estimated misclassification.
        common_unit: as in `Valleys`.

    Returns:
        The components of each cluster, with the heaviest cluster first.
    """
    n_clusters, method, keeps_two, shallow, _ = merging
    shallow = DEEP if n_clusters else shallow or SHALLOW
    if n_clusters is not None and not known.sum() <= n_clusters <= len(known):
        is_few = n_clusters < known.sum()
        there = f"{known.sum()} known classes" if is_few else f"only {len(known)} component(s)"
        raise InputError(Option("n_clusters"), f" is {n_clusters}, but there are {there}.")
    members: list[tuple[int, ...]] = [(g,) for g in range(len(known))]
    valleys = Valleys(params, expected.sum(0), common_unit)
    expected = expected.copy()
    while method and len(members) > max(n_clusters or 1, known.sum()):
        is_known = np.array([known[list(group)].any() for group in members])
        is_tiny = (expected.sum(0) < MIN_ROWS) & ~is_known
        pairs = np.array(list(combinations(range(len(members)), 2)))
        pairs = pairs[~is_known[pairs].all(1)]
        overlap = overlaps(expected)[*pairs.T]
        claim = overlap - LARGE_OVERLAP
        if method == "valley":
            valley = valleys.between([(members[first], members[second]) for first, second in pairs])
            claim = _claim(valley, overlap, is_tiny[pairs].any(1), shallow)
        is_last = keeps_two and len(members) == 2 and not is_tiny.any()
        if n_clusters is None and (claim.max() < 0 or (is_last and overlap[0] < LARGE_OVERLAP)):
            break
        first, second = pairs[claim.argmax()]
        members[first] += members.pop(second)
        expected[:, first] += expected[:, second]
        expected = np.delete(expected, second, 1)
    return [sorted(members[k]) for k in np.argsort(-expected.sum(0), kind="stable")]


def overlaps(expected: np.ndarray) -> np.ndarray:
    """Return, for each pair, the larger fraction of one's rows that is labelled as the other."""
    # Entry (g, h) is the fraction of cluster g's expected rows whose likeliest cluster is h.
    lost = expected.T @ np.eye(expected.shape[1])[expected.argmax(1)]
    lost /= np.maximum(expected.sum(0), 1e-300)[:, None]
    return np.maximum(lost, lost.T)


def _claim(valley: Valley, overlap: np.ndarray, is_tiny: np.ndarray, shallow: float) -> np.ndarray:
    """Return a number that is positive if a pair is one cluster, and larger if it should go first.

    1. A row or two are no cluster. They go first, to one that is near and overlaps them.
    2. Pairs that overlap with no valley go next, the nearest first. So if more clusters are asked
       for than valleys divide, it is the outlying parts that stay apart.
    3. If fewer are asked for, near pairs with little excess mass go last. One row is added to it
       for the pairs that have none at all.
    """
    is_one = (valley.ratio >= shallow) & (overlap >= _MIN_OVERLAP)
    claims = [1 + overlap + 1 / (1 + valley.distance), 1 / (1 + valley.linkage)]
    return np.select([is_tiny, is_one], claims, -(valley.excess_mass + 1) * valley.linkage)
