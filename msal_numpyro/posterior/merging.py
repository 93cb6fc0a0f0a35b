"""Join components that overlap, by Hennig's (2010) directly estimated misclassification."""

import numpy as np

from msal_numpyro.errors import InputError

# Two clusters count as one if this share of the rows of either would be labelled as the other.
# The pieces of one simulated normal, t or log-normal cluster overlap by a quarter or more, and two
# normal clusters four standard deviations apart by about a tenth.
LARGE_OVERLAP = 0.2


def joined_components(
    probabilities: np.ndarray, counts: np.ndarray | None, known: np.ndarray, size: int | None
) -> list[list[int]]:
    """Each cluster's components, heaviest first. Two `known` classes are never joined.

    Without a `size`, joining stops when no overlap is large.
    """
    if size is not None and size < known.sum():
        raise InputError(
            f"The fit has {known.sum()} known classes, which cannot be {size} cluster(s)."
        )
    weight = np.ones(len(probabilities)) if counts is None else counts
    members, shares, known = [[g] for g in range(len(known))], probabilities.copy(), known.copy()
    while len(members) > (size or 1):
        overlap = np.where(np.outer(known, known), -1, _overlaps(shares, weight))
        first, second = sorted(np.unravel_index(overlap.argmax(), overlap.shape))
        if size is None and overlap[first, second] < LARGE_OVERLAP:
            break
        members[first] += members.pop(second)
        shares[:, first] += shares[:, second]
        known[first] |= known[second]
        shares, known = np.delete(shares, second, 1), np.delete(known, second)
    return [sorted(members[k]) for k in np.argsort(-weight @ shares, kind="stable")]


def _overlaps(shares: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each pair, the larger share of one's rows that is labelled as the other; -1 if same."""
    mass, size = shares * weight[:, None], shares.shape[1]
    taken = mass.T @ np.eye(size)[shares.argmax(1)] / np.maximum(mass.sum(0), 1e-300)[:, None]
    return np.where(np.eye(size, dtype=bool), -1, np.maximum(taken, taken.T))
