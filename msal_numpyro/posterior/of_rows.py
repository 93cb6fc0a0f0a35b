"""Draws of the clusters' weights, means and quartiles, from the rows that they hold.

Each imputation of the labels gives some draws, as Rubin's (1981) Bayesian bootstrap of its rows
would. Together they hold the error of sampling, the doubt about single rows, and the disagreement
between runs. A cluster that has no value of a column has NaN there.
"""

import numpy as np

# With this many draws, each end of a 95% interval has about 25 beyond it.
_DRAWS = 1000
_QUARTILES = np.array([0.25, 0.5, 0.75])[:, None, None]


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
    # The fraction of a sample below a true quantile has the error of a Brownian bridge.
    steps = np.random.default_rng(0).normal(0, 0.5, (4, _DRAWS, 1))
    bridge = np.cumsum(steps - steps.mean(0), 0)[:3]
    draws = np.full((3, _DRAWS, n_clusters, x.shape[1]), np.nan)
    for k in range(n_clusters):
        having = [labels for labels in imputations if (labels == k).any()]
        for number, labels in enumerate(having):
            share = np.s_[:, number :: len(having)]
            ordered = np.sort(x[labels == k], 0)  # Missing cells go to the end.
            counts = np.maximum(np.count_nonzero(~np.isnan(ordered), 0), 1)
            rank = _QUARTILES * (counts - 1) + np.sqrt(counts) * bridge[share]
            rank = np.sort(np.clip(rank, 0, counts - 1), 0)
            below = ordered[rank.astype(int), np.arange(len(counts))]
            above = ordered[np.ceil(rank).astype(int), np.arange(len(counts))]
            draws[*share, k] = below + rank % 1 * (above - below)
    return draws


def _draws_of_each(imputations: np.ndarray) -> int:
    return _DRAWS // len(imputations) + 1
