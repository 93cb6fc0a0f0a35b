"""Quick partitions of the rows in NumPy, many at once: k-means, Ward's tree, Gaussian mixtures."""

import numpy as np
from scipy.cluster import hierarchy
from scipy.optimize import linear_sum_assignment

_ITERATIONS = 15
_MOST_IN_A_TREE = 1000


def seed_centres(x: np.ndarray, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, size, p): centres by k-means++."""
    centres = np.empty((count, size, x.shape[1]))
    nearest = np.ones((count, len(x)))
    lengths = np.sum(x * x, 1)
    for g in range(size):
        reached = np.cumsum(nearest, 1)
        centres[:, g] = x[np.sum(reached < rng.random((count, 1)) * reached[:, -1:], 1)]
        distance = lengths - 2 * centres[:, g] @ x.T + np.sum(centres[:, g] ** 2, 1)[:, None]
        nearest = np.maximum(np.minimum(nearest, distance) if g else distance, 0)
    return centres


def nearest_centre(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(count, n): each row's nearest centre in each set."""
    return np.argmin(np.sum(centres**2, -1)[:, None] - 2 * x @ centres.mT, -1)


def k_means(x: np.ndarray, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, n): partitions by Lloyd's algorithm."""
    centres = seed_centres(x, size, count, rng)
    labels = nearest_centre(x, centres)
    for _ in range(_ITERATIONS):
        member = (labels[:, None] == np.arange(size)[:, None]).astype(float)
        rows = member.sum(-1, keepdims=True)
        centres = np.where(rows > 0, member @ x / np.maximum(rows, 1), centres)
        labels, before = nearest_centre(x, centres), labels
        if np.mean(labels != before) < 1e-3:
            break
    return labels


def ward(x: np.ndarray, size: int) -> np.ndarray:
    """(n,): Ward's tree, cut at `size`. Of many rows it takes some, and the rest follow."""
    some = x[:: -(-len(x) // _MOST_IN_A_TREE)]
    labels = hierarchy.fcluster(hierarchy.ward(some), size, "maxclust") - 1
    if len(some) == len(x):
        return labels
    return nearest_centre(x, np.array([[some[labels == g].mean(0) for g in np.unique(labels)]]))[0]


def gaussian_mixture(
    x: np.ndarray, labels: np.ndarray, size: int, pooling: float, diagonal: bool = False
) -> np.ndarray:
    """(count, n): the partitions after a few EM steps.

    Each covariance has `pooling` rows' worth of the common one, so a large number ties them.
    """
    member = (labels[:, None] == np.arange(size)[:, None]).astype(float)
    identity = np.eye(x.shape[1])
    for _ in range(_ITERATIONS):
        rows = member.sum(-1)[..., None] + 1e-9
        gap = x.T - (member @ x / rows)[..., None]
        scatter = (gap * member[:, :, None]) @ gap.mT * (identity if diagonal else 1)
        scatter += pooling * (scatter.sum(1, keepdims=True) / len(x) + 1e-9 * identity)
        root = np.linalg.cholesky(scatter / (rows[..., None] + pooling))
        log_root_det = np.log(np.diagonal(root, 0, -2, -1)).sum(-1, keepdims=True)
        score = np.log(rows) - log_root_det - np.sum((np.linalg.inv(root) @ gap) ** 2, -2) / 2
        member, before = np.exp(score - score.max(1, keepdims=True)), member
        member /= member.sum(1, keepdims=True)
        if np.abs(member - before).sum(1).mean(1).max() < 3e-3:
            break
    return member.argmax(1)


def best_match(labels: np.ndarray, reference: np.ndarray, size: int) -> np.ndarray:
    """The new name of each of `labels`' components that agrees best with `reference`."""
    table = np.bincount(labels * size + reference, minlength=size * size).reshape(size, size)
    return linear_sum_assignment(table, maximize=True)[1]


def difference(labels: np.ndarray, other: np.ndarray, size: int) -> float:
    """How far two partitions differ in their worst-matched component, from 0 to 1 (Jaccard)."""
    member, matched = (
        z == np.arange(size)[:, None] for z in (other, best_match(labels, other, size)[labels])
    )
    return float(np.max((member ^ matched).sum(1) / np.maximum((member | matched).sum(1), 1)))
