"""Quick partitions of the rows in NumPy: k-means, Ward's tree and Gaussian mixtures.

A partition gives each row a label from 0 to G - 1. Most functions make several at once, along a
first axis. `x` is a complete table of shape (n, p).
"""

import numpy as np
from scipy.cluster import hierarchy
from scipy.optimize import linear_sum_assignment

# These partitions only start a sampler, which finishes the job, so they need not converge.
_MAX_ITERATIONS = 15
# Ward's tree takes time and memory in proportion to the square of its rows.
_MAX_TREE_ROWS = 1000


def seed_centres(
    x: np.ndarray, n_components: int, n_starts: int, rng: np.random.Generator
) -> np.ndarray:
    """Return (n_starts, G, p) centres, chosen among the rows by k-means++."""
    centres = np.empty((n_starts, n_components, x.shape[1]))
    to_nearest = np.ones((n_starts, len(x)))
    lengths = np.sum(x * x, 1)
    for g in range(n_components):
        cumulative = np.cumsum(to_nearest, 1)
        centres[:, g] = x[np.sum(cumulative < rng.random((n_starts, 1)) * cumulative[:, -1:], 1)]
        distance = lengths - 2 * centres[:, g] @ x.T + np.sum(centres[:, g] ** 2, 1)[:, None]
        to_nearest = np.maximum(np.minimum(to_nearest, distance) if g else distance, 0)
    return centres


def nearest_centre(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return (n_starts, n) labels: each row's nearest centre in each of the sets of centres."""
    return np.argmin(np.sum(centres**2, -1)[:, None] - 2 * x @ centres.mT, -1)


def k_means(
    x: np.ndarray, n_components: int, n_starts: int, rng: np.random.Generator
) -> np.ndarray:
    """Return (n_starts, n) labels, by Lloyd's algorithm from k-means++ centres."""
    centres = seed_centres(x, n_components, n_starts, rng)
    labels = nearest_centre(x, centres)
    for _ in range(_MAX_ITERATIONS):
        is_member = _one_hot(labels, n_components)
        counts = is_member.sum(-1, keepdims=True)
        centres = np.where(counts > 0, is_member @ x / np.maximum(counts, 1), centres)
        previous = labels
        labels = nearest_centre(x, centres)
        if np.mean(labels != previous) < 1e-3:
            break
    return labels


def ward(x: np.ndarray, n_components: int) -> np.ndarray:
    """Return (n,) labels from Ward's tree.

    A long table's tree is built on evenly spaced rows, and each row then joins the nearest mean.
    """
    some = x[:: -(-len(x) // _MAX_TREE_ROWS)]
    labels = hierarchy.fcluster(hierarchy.ward(some), n_components, "maxclust") - 1
    if len(some) == len(x):
        return labels
    return nearest_centre(x, np.array([[some[labels == g].mean(0) for g in np.unique(labels)]]))[0]


def gaussian_mixture(
    x: np.ndarray, labels: np.ndarray, n_components: int, pooling: float, diagonal: bool = False
) -> np.ndarray:
    """Improve partitions by a few EM steps of a Gaussian mixture.

    Args:
        labels: (n_starts, n), the partitions to start from.
        pooling: how many rows' worth of the common covariance each component's covariance gets.
            A very large number ties the covariances.
        diagonal: whether the covariances are diagonal.

    Returns:
        (n_starts, n) labels.
    """
    resp = _one_hot(labels, n_components)
    identity = np.eye(x.shape[1])
    for _ in range(_MAX_ITERATIONS):
        counts = resp.sum(-1)[..., None] + 1e-9
        gap = x.T - (resp @ x / counts)[..., None]
        scatter = (gap * resp[:, :, None]) @ gap.mT * (identity if diagonal else 1)
        scatter += pooling * (scatter.sum(1, keepdims=True) / len(x) + 1e-9 * identity)
        root = np.linalg.cholesky(scatter / (counts[..., None] + pooling))
        log_root_det = np.log(np.diagonal(root, 0, -2, -1)).sum(-1, keepdims=True)
        log_joint = np.log(counts) - log_root_det - np.sum((np.linalg.inv(root) @ gap) ** 2, -2) / 2
        previous = resp
        resp = np.exp(log_joint - log_joint.max(1, keepdims=True))
        resp /= resp.sum(1, keepdims=True)
        if np.abs(resp - previous).sum(1).mean(1).max() < 3e-3:
            break
    return resp.argmax(1)


def best_match(labels: np.ndarray, reference: np.ndarray, n_components: int) -> np.ndarray:
    """Return (G,) new labels for the components of `labels`, to agree best with `reference`."""
    return linear_sum_assignment(_cross_table(labels, reference, n_components), maximize=True)[1]


def difference(labels: np.ndarray, other: np.ndarray, n_components: int) -> float:
    """Return the largest Jaccard distance between two partitions' matched components, in [0, 1]."""
    table = _cross_table(labels, other, n_components)
    rows, columns = linear_sum_assignment(table, maximize=True)
    in_both = table[rows, columns]
    in_either = table.sum(1) + table.sum(0)[columns] - in_both
    return float(np.max((in_either - in_both) / np.maximum(in_either, 1)))


def _one_hot(labels: np.ndarray, n_components: int) -> np.ndarray:
    return (labels[:, None] == np.arange(n_components)[:, None]).astype(float)


def _cross_table(labels: np.ndarray, other: np.ndarray, n_components: int) -> np.ndarray:
    counts = np.bincount(labels * n_components + other, minlength=n_components**2)
    return counts.reshape(n_components, n_components)
