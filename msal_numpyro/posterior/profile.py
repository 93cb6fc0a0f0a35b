"""The table of each cluster's weight, and of its median and spread in each column."""

import warnings

import numpy as np
import pandas as pd

from msal_numpyro.posterior.consensus import Consensus
from msal_numpyro.posterior.partition import Partition


def profile_table(partition: Partition, prob: float) -> pd.DataFrame:
    """Return the means of the draws, with their equal-tailed intervals if there are several."""
    weights, (lower, median, upper) = partition.profile_draws
    columns = partition.fit.table.names
    rows = [("weight", "")] + [(name, one) for name in ("median", "spread") for one in columns]
    parts = [_estimates(draws, prob) for draws in (weights[..., None], median, upper - lower)]
    if isinstance(partition, Consensus):
        rows.append(("stability", ""))
        parts.append(np.tile(partition.cluster_stability[:, None], (3, 1, 1)))
    keys = [(cluster, *row) for cluster in partition.index for row in rows]
    index = pd.MultiIndex.from_tuples(keys, names=[partition.noun, "statistic", "column"])
    values = np.concatenate(parts, -1).reshape(3, -1).T
    table = pd.DataFrame(values, index, ["estimate", "lower", "upper"])
    return table if len(median) > 1 else table[["estimate"]]


def medians(partition: Partition) -> np.ndarray:
    """Return (k, p): the estimate of each cluster's median in each column."""
    return _estimates(partition.profile_draws[1][1], 0)[0]


def _estimates(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return the mean and the ends of the interval, over the draws that are not NaN."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        ends = np.nanquantile(draws, [(1 - prob) / 2, (1 + prob) / 2], 0)
        return np.array([np.nanmean(draws, 0), *ends])
