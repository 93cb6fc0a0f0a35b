"""The clusters' weights, means and quartiles, from the rows that they label.

The intervals hold the error of sampling those rows, and take their labels as right. A cluster that
has no value of a column has NaN there.
"""

import numpy as np
from scipy import special

from msal_numpyro.numerics.order_statistics import SortedColumns

# With this many draws, each end of a 95% interval has about 25 beyond it.
_DRAWS = 1000


def weights(counts: np.ndarray, prob: float) -> np.ndarray:
    """Return (3, k): each cluster's share of the rows, and the ends of Jeffreys's interval."""
    share = counts / counts.sum()
    levels = np.array([[1 - prob], [1 + prob]]) / 2
    lower, upper = special.betaincinv(counts + 0.5, counts.sum() - counts + 0.5, levels)
    return np.array([share, np.minimum(lower, share), np.maximum(upper, share)])


def medians_and_spreads(
    x: np.ndarray, labels: np.ndarray, n_clusters: int, prob: float
) -> np.ndarray:
    """Return (3, 2, k, p): the estimate and the interval, of the median and of the IQR."""
    # The fraction of a sample below a true quantile is binomial.
    levels = np.array([0.25, 0.5, 0.75])[:, None, None]
    errors = special.ndtri((1 + prob) / 2) * np.sqrt(levels * (1 - levels)) * [[0], [-1], [1]]
    found = np.full((3, 2, n_clusters, x.shape[1]), np.nan)
    for k in np.unique(labels):
        columns = SortedColumns.of(x[labels == k])
        first, median, third = columns.quantiles(
            levels + errors / np.sqrt(np.maximum(columns.counts, 1))
        )
        # The two quartiles' errors have a correlation of a third, and are combined as by Zou and
        # Donner (2008). The range is least when the third is low and the first is high.
        of_third = third - third[0]
        of_first = first[[0, 2, 1]] - first[0]
        margins = np.sqrt(of_third**2 + of_first**2 - 2 / 3 * np.abs(of_third * of_first))
        spread = np.maximum(third[0] - first[0] + margins * [[0], [-1], [1]], 0)
        found[:, :, k] = np.stack([median, spread], 1)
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
