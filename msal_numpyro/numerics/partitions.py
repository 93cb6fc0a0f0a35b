"""Quick partitions of the rows in NumPy: k-means, Ward's tree and Gaussian mixtures.

A partition gives each row a label from 0 to G - 1. Most functions make several at once, along a
first axis. `x` is a complete table of shape (n, p).

scikit-learn's `KMeans` takes about a second to import, which is a quarter of a call of `cluster`.
"""

import math

import numpy as np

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
        # A row is chosen in proportion to its squared distance from the nearest centre so far.
        threshold = rng.random((n_starts, 1)) * cumulative[:, -1:]
        centres[:, g] = x[np.sum(cumulative < threshold, 1)]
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
    from scipy.cluster import hierarchy  # This is slow to import, and only a search needs it.

    some = x[:: math.ceil(len(x) / _MAX_TREE_ROWS)]
    labels = hierarchy.fcluster(hierarchy.ward(some), n_components, "maxclust") - 1
    if len(some) == len(x):
        return labels
    means = np.array([some[labels == g].mean(0) for g in np.unique(labels)])
    return nearest_centre(x, means[None])[0]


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
    n_rows, p = x.shape
    identity = np.eye(p)
    columns = np.ascontiguousarray((x - x.mean(0)).T)
    # Both steps are linear in the products of pairs of columns. Taking one column's products at a
    # time makes each step a few large matrix products, for all starts and components at once.
    pairs = [(j, slice(j, j + 1 if diagonal else p)) for j in range(p)]
    for _ in range(_MAX_ITERATIONS):
        counts = resp.sum(-1)[..., None] + 1e-9
        mean = resp @ columns.T / counts
        scatter = np.zeros((*mean.shape, p))
        for j, others in pairs:
            sums = np.tensordot(resp, columns[j] * columns[others], (2, 1))
            scatter[..., others, j] = sums - counts * mean[..., j, None] * mean[..., others]
        scatter += np.tril(scatter, -1).mT
        scatter += pooling * (scatter.sum(1, keepdims=True) / n_rows + 1e-9 * identity)
        covariance = scatter / (counts[..., None] + pooling)
        precision = np.linalg.inv(covariance)
        slope = (precision @ mean[..., None])[..., 0]
        constant = np.linalg.slogdet(covariance).logabsdet + np.sum(slope * mean, -1)
        log_joint = slope @ columns + (np.log(counts) - constant[..., None] / 2)
        # The quadratic term is x' precision x / 2. Each pair of columns is visited once, so only
        # the diagonal is halved.
        precision *= 1 - identity / 2
        for j, others in pairs:
            log_joint -= np.tensordot(precision[..., j, others], columns[j] * columns[others], 1)
        previous = resp
        resp = np.exp(log_joint - log_joint.max(1, keepdims=True))
        resp /= resp.sum(1, keepdims=True)
        if np.abs(resp - previous).sum(1).mean(1).max() < 3e-3:
            break
    return resp.argmax(1)


def cheapest_assignment(cost: np.ndarray) -> np.ndarray:
    """Solve linear assignment problems of shape (count, G, G). Returns each row's column."""
    columns = cost.argmin(-1)
    # Usually no two rows have the same cheapest column, and then no solver is needed.
    for index in np.flatnonzero((np.sort(columns) != np.arange(cost.shape[-1])).any(-1)):
        from scipy.optimize import linear_sum_assignment  # This is slow to import.

        columns[index] = linear_sum_assignment(cost[index])[1]
    return columns


def best_match(labels: np.ndarray, reference: np.ndarray, n_components: int) -> np.ndarray:
    """Return (G,) new labels for the components of `labels`, to agree best with `reference`."""
    return cheapest_assignment(-cross_table(labels, reference, n_components)[None])[0]


def difference(labels: np.ndarray, other: np.ndarray, n_components: int) -> float:
    """Return the largest Jaccard distance from a component to its nearest in the other partition.

    It is 0 if the partitions differ only in their names, and at most 1.
    """
    distance = jaccard_distances(cross_table(labels, other, n_components))
    return float(max(distance.min(0).max(), distance.min(1).max()))


def membership(members: list, n_components: int) -> np.ndarray:
    """Return (G, k): 1 where a component is among a cluster's `members`, and otherwise 0."""
    is_member = np.zeros((n_components, len(members)))
    for k, group in enumerate(members):
        is_member[list(group), k] = 1
    return is_member


def _one_hot(labels: np.ndarray, n_components: int) -> np.ndarray:
    return (labels[:, None] == np.arange(n_components)[:, None]).astype(float)


def cross_table(
    labels: np.ndarray, other: np.ndarray, least_size: int = 1, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return the square table of how many rows have each pair of labels, or of their weights."""
    size = max(labels.max(initial=0) + 1, other.max(initial=0) + 1, least_size)
    return np.bincount(labels * size + other, weights, size**2).reshape(size, size)


def jaccard_distances(in_both: np.ndarray) -> np.ndarray:
    """Return the Jaccard distance of each pair of parts, given their `cross_table`."""
    in_either = in_both.sum(1, keepdims=True) + in_both.sum(0) - in_both
    return (in_either - in_both) / np.maximum(in_either, 1)
