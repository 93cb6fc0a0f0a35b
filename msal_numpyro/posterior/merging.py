"""Join a fit's components into clusters, a pair at a time."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.posterior.diagnostics import MIN_ROWS
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.valleys import DEEP, SHALLOW

# Two clusters count as one if this fraction of the rows of either would be labelled as the other.
# The pieces of one simulated normal, t or log-normal cluster overlap by a quarter or more, and two
# normal clusters four standard deviations apart by about a tenth.
LARGE_OVERLAP = 0.2

# A rule takes two clusters, as tuples of components, and their overlap. It returns whether they
# are really one cluster, and a number that is larger the sooner they should be joined.
Rule = Callable[[tuple[int, ...], tuple[int, ...], float], tuple[bool, float]]


METHODS = ("overlap", "valley")
# The number of clusters is a close call if it changes when a valley's threshold moves this far.
_CLOSE_CALL = 0.1


class Merging(NamedTuple):
    """How to join a fit's components.

    Attributes:
        n_clusters, method: as in `Result.merge`. Without a method, none are joined.
        keeps_two: whether the last two clusters stay apart unless they also overlap much. The
            fit chose more than one component, and classes often differ without a valley.
    """

    n_clusters: int | None
    method: str | None
    keeps_two: bool = False

    def members_of(self, fit: Fitted) -> list[list[int]]:
        """Return the components of each cluster, with the heaviest cluster first."""
        if self.n_clusters is not None and self.n_clusters > fit.n_components:
            raise InputError(
                f"n_clusters is {self.n_clusters}, but there are only {fit.n_components} "
                "component(s)."
            )
        if self.method is None:
            return [[g] for g in range(fit.n_components)]
        rule: Rule = by_overlap
        if self.method == "valley":
            rule = partial(fit._valley_rule, shallow=DEEP if self.n_clusters else SHALLOW)
        members = _joined(fit, self.n_clusters, rule)
        if self.keeps_two and self.n_clusters is None and len(members) == 1 < fit.n_components:
            two = _joined(fit, 2, rule)
            resp = np.stack([fit._memberships[..., group].sum((1, 2)) for group in two], 1)
            copies = fit._observed.copies
            if overlaps(resp, copies)[0, 1] < LARGE_OVERLAP and min(copies @ resp) >= MIN_ROWS:
                return two
        return members

    def close_numbers(self, fit: Fitted) -> list[int]:
        """Return the numbers of clusters under a looser and a stricter idea of a valley."""
        if self.method != "valley":
            return []
        rule = fit._valley_rule
        thresholds = SHALLOW - _CLOSE_CALL, SHALLOW + _CLOSE_CALL
        return [len(_joined(fit, None, partial(rule, shallow=shallow))) for shallow in thresholds]


def _joined(fit: Fitted, n_clusters: int | None, rule: Rule) -> list[list[int]]:
    # The rows that were not fitted would add nothing but time.
    counts = fit._observed.fitted_copies[fit._observed.fitted_copies > 0]
    probabilities = fit._pooled_probabilities
    return joined_components(probabilities, counts, fit._known_components, n_clusters, rule)


def by_overlap(_first: object, _second: object, overlap: float) -> tuple[bool, float]:
    """The rule of Hennig (2010), by directly estimated misclassification."""
    return overlap >= LARGE_OVERLAP, overlap


def joined_components(
    probabilities: np.ndarray,
    counts: np.ndarray | None,
    known: np.ndarray,
    n_clusters: int | None,
    rule: Rule = by_overlap,
) -> list[list[int]]:
    """Join the pair of clusters that the rule puts first, again and again.

    Args:
        probabilities: (n, G), each row's probability of each component.
        counts: (n,), how often each row was seen; None means once.
        known: (G,), true for the known classes. No two of those are joined.
        n_clusters: how many clusters to leave. None stops when no pair is really one cluster.
        rule: what judges a pair.

    Returns:
        The components of each cluster, with the heaviest cluster first.
    """
    if n_clusters is not None and n_clusters < known.sum():
        raise InputError(
            f"The fit has {known.sum()} known classes, which cannot be {n_clusters} cluster(s)."
        )
    counts = np.ones(len(probabilities)) if counts is None else counts
    members: list[tuple[int, ...]] = [(g,) for g in range(len(known))]
    resp = probabilities.copy()
    while len(members) > max(n_clusters or 1, known.sum()):
        overlap = overlaps(resp, counts)
        is_known = [known[list(group)].any() for group in members]
        verdicts = {
            (first, second): rule(members[first], members[second], overlap[first, second])
            for first, second in zip(*np.triu_indices(len(members), 1), strict=True)
            if not (is_known[first] and is_known[second])
        }
        first, second = max(verdicts, key=verdicts.__getitem__)
        if n_clusters is None and not verdicts[first, second][0]:
            break
        members[first] += members.pop(second)
        resp[:, first] += resp[:, second]
        resp = np.delete(resp, second, 1)
    return [sorted(members[k]) for k in np.argsort(-counts @ resp, kind="stable")]


def overlaps(resp: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return, for each pair, the larger fraction of one's rows that is labelled as the other."""
    expected = resp * counts[:, None]
    # Entry (g, h) is the fraction of cluster g's expected rows whose likeliest cluster is h.
    lost = expected.T @ np.eye(resp.shape[1])[resp.argmax(1)]
    lost /= np.maximum(expected.sum(0), 1e-300)[:, None]
    return np.maximum(lost, lost.T)
