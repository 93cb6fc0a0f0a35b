"""Draws of the clusters' weights, means and quartiles, from the rows that they hold.

Each imputation of the labels gives some draws, as Rubin's (1981) Bayesian bootstrap of its rows
would. Together they hold the error of sampling, the doubt about single rows, and the disagreement
between runs. In an imputation in which a cluster has no value of a column, its draws are NaN.
"""

import numpy as np

# With this many draws, each end of a 95% interval has about 25 beyond it.
_DRAWS = 1000


def weight_draws(imputations: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return (imputations, draws, k), under Jeffreys's prior."""
    counts = np.array([np.bincount(labels, minlength=n_clusters) for labels in imputations])
    shape = len(counts), _draws_of_each(imputations), n_clusters
    gammas = np.random.default_rng(0).gamma(counts[:, None] + 0.5, size=shape)
    return gammas / gammas.sum(-1, keepdims=True)


def mean_draws(x: np.ndarray, imputations: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return (imputations, draws, k, p), by the normal approximation."""
    shape = len(imputations), _draws_of_each(imputations), n_clusters, x.shape[1]
    draws = np.random.default_rng(0).normal(size=shape)
    for number, k in np.ndindex(len(imputations), n_clusters):
        values = np.ma.masked_invalid(x[imputations[number] == k])
        error = values.std(0) / np.ma.sqrt(values.count(0))
        draws[number, :, k] = np.ma.filled(values.mean(0) + error * draws[number, :, k], np.nan)
    return draws


def quartile_draws(x: np.ndarray, imputations: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return (3, draws, k, p): draws of the three quartiles."""
    n_draws = _draws_of_each(imputations)
    rng = np.random.default_rng(0)
    draws = np.full((3, len(imputations), n_draws, n_clusters, x.shape[1]), np.nan)
    for number, k in np.ndindex(len(imputations), n_clusters):
        # Missing cells are sorted to the end. One more row of them stands for an empty cluster.
        ordered = np.sort(np.vstack([x[imputations[number] == k], np.full(x.shape[1], np.nan)]), 0)
        counts = np.count_nonzero(~np.isnan(ordered), 0)
        # The fractions of a sample that lie between the true quartiles are Dirichlet distributed.
        gammas = rng.gamma((counts + 1) / 4, size=(4, n_draws, len(counts))).cumsum(0)
        last = np.maximum(counts - 1, 0)
        rank = np.clip(gammas[:3] / gammas[3] * (counts + 1) - 1, 0, last)
        below = ordered[rank.astype(int), np.arange(len(counts))]
        above = ordered[np.ceil(rank).astype(int), np.arange(len(counts))]
        draws[:, number, :, k] = below + rank % 1 * (above - below)
    return draws.reshape(3, -1, *draws.shape[3:])


def _draws_of_each(imputations: np.ndarray) -> int:
    return _DRAWS // len(imputations) + 1
