"""Join components that overlap, by Hennig's (2010) directly estimated misclassification."""

import numpy as np

from msal_numpyro.errors import InputError

# Two clusters count as one if this fraction of the rows of either would be labelled as the other.
# The pieces of one simulated normal, t or log-normal cluster overlap by a quarter or more, and two
# normal clusters four standard deviations apart by about a tenth.
LARGE_OVERLAP = 0.2


def joined_components(
    probabilities: np.ndarray, counts: np.ndarray | None, known: np.ndarray, n_clusters: int | None
) -> list[list[int]]:
    """Join the most overlapping pair of clusters, again and again.

    Args:
        probabilities: (n, G), each row's probability of each component.
        counts: (n,), how often each row was seen; None means once.
        known: (G,), true for the known classes. No two of those are joined.
        n_clusters: how many clusters to leave. None stops when no overlap is large.

    Returns:
        The components of each cluster, with the heaviest cluster first.
    """
    if n_clusters is not None and n_clusters < known.sum():
        raise InputError(
            f"The fit has {known.sum()} known classes, which cannot be {n_clusters} cluster(s)."
        )
    counts = np.ones(len(probabilities)) if counts is None else counts
    members = [[g] for g in range(len(known))]
    resp = probabilities.copy()
    while len(members) > (n_clusters or 1):
        is_known = [known[group].any() for group in members]
        overlap = np.where(np.outer(is_known, is_known), -1, _overlaps(resp, counts))
        first, second = sorted(np.unravel_index(overlap.argmax(), overlap.shape))
        if n_clusters is None and overlap[first, second] < LARGE_OVERLAP:
            break
        members[first] += members.pop(second)
        resp[:, first] += resp[:, second]
        resp = np.delete(resp, second, 1)
    return [sorted(members[k]) for k in np.argsort(-counts @ resp, kind="stable")]


def _overlaps(resp: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return, for each pair, the larger fraction of one's rows that is labelled as the other.

    The diagonal is -1, so that a cluster is never paired with itself.
    """
    expected = resp * counts[:, None]
    identity = np.eye(resp.shape[1])
    # Entry (g, h) is the fraction of cluster g's expected rows whose likeliest cluster is h.
    lost = expected.T @ identity[resp.argmax(1)] / np.maximum(expected.sum(0), 1e-300)[:, None]
    return np.where(identity, -1, np.maximum(lost, lost.T))
