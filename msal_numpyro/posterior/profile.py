"""The table of each cluster's weight, and of its median and spread in each column."""

import numpy as np
import pandas as pd

from msal_numpyro.posterior.partition import Partition


def profile_table(partition: Partition, prob: float) -> pd.DataFrame:
    """Return the means of the draws, with their equal-tailed intervals if there are several."""
    weights, (lower, median, upper) = partition.profile_draws
    columns = partition.fit.table.names
    rows = [
        ("weight", ""),
        *((name, column) for name in ("median", "spread") for column in columns),
    ]
    keys = [(cluster, *row) for cluster in partition.index for row in rows]
    index = pd.MultiIndex.from_tuples(keys, names=[partition.noun, "statistic", "column"])
    parts = weights[..., None], median, upper - lower
    table = {"estimate": np.hstack([draws.mean(0) for draws in parts]).ravel()}
    if len(median) > 1:
        for name, level in (("lower", (1 - prob) / 2), ("upper", (1 + prob) / 2)):
            table[name] = np.hstack([np.quantile(draws, level, 0) for draws in parts]).ravel()
    return pd.DataFrame(table, index)
