"""The clusters' weights, means and quartiles, from the rows that they label.

The intervals hold the error of sampling those rows, and take their labels as right. A cluster that
has no value of a column has NaN there.
"""

import numpy as np
from scipy import special

# With this many draws, each end of a 95% interval has about 25 beyond it.
_DRAWS = 1000


def weights(labels: np.ndarray, n_clusters: int, prob: float) -> np.ndarray:
    """Return (3, k): each cluster's share of the rows, and the ends of Jeffreys's interval."""
    counts = np.bincount(labels, minlength=n_clusters)
    share = counts / len(labels)
    levels = np.array([[1 - prob], [1 + prob]]) / 2
    lower, upper = special.betaincinv(counts + 0.5, len(labels) - counts + 0.5, levels)
    return np.array([share, np.minimum(lower, share), np.maximum(upper, share)])


def medians_and_spreads(
    x: np.ndarray, labels: np.ndarray, n_clusters: int, prob: float
) -> np.ndarray:
    """Return (3, 2, k, p): the estimate and the interval, of the median and of the IQR."""
    # The fraction of a sample below a true quantile has the error of a Brownian bridge. The first
    # draw has no error, and so gives the rows' own quartiles.
    steps = np.random.default_rng(0).normal(0, 0.5, (4, _DRAWS, 1))
    steps[:, 0] = 0
    bridge = np.cumsum(steps - steps.mean(0), 0)[:3]
    found = np.full((3, 2, n_clusters, x.shape[1]), np.nan)
    for k in np.unique(labels):
        ordered = np.sort(x[labels == k], 0).astype(float)  # Missing cells go to the end.
        counts = np.maximum(np.count_nonzero(~np.isnan(ordered), 0), 1)
        rank = np.array([0.25, 0.5, 0.75])[:, None, None] * (counts - 1) + np.sqrt(counts) * bridge
        rank = np.sort(np.clip(rank, 0, counts - 1), 0)
        below = ordered[rank.astype(int), np.arange(len(counts))]
        above = ordered[np.ceil(rank).astype(int), np.arange(len(counts))]
        lower, median, upper = below + rank % 1 * (above - below)
        values = np.array([median, upper - lower])
        found[0, :, k] = values[:, 0]
        found[1:, :, k] = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], 1)
    return found


def draws(
    x: np.ndarray, labels: np.ndarray, n_clusters: int, n_chains: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return independent draws of the weights and means, (chains, draws, k) and (..., k, p).

    The weights have Jeffreys's prior, and the means are drawn by the normal approximation.
    """
    rng = np.random.default_rng(0)
    shape = n_chains, _DRAWS // n_chains + 1
    shares = rng.dirichlet(np.bincount(labels, minlength=n_clusters) + 0.5, shape)
    means = rng.normal(size=(*shape, n_clusters, x.shape[1]))
    for k in range(n_clusters):
        values = np.ma.masked_invalid(x[labels == k])
        error = values.std(0) / np.ma.sqrt(values.count(0))
        means[..., k, :] = np.ma.filled(values.mean(0) + error * means[..., k, :], np.nan)
    return shares, means
