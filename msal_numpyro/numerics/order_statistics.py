"""Quantiles of many columns with missing cells. NumPy's `nanquantile` loops over the columns."""

from typing import NamedTuple

import numpy as np


class SortedColumns(NamedTuple):
    """The columns of at least one row, each sorted with NaN last, and their numbers of values."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "SortedColumns":
        """Sort the columns of x, (n, p)."""
        values = np.sort(x, 0).astype(float, copy=False)
        return cls(values, np.count_nonzero(~np.isnan(values), 0))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles at levels of shape (..., p) or (..., 1), cut to lie in [0, 1]."""
        rank = np.clip(levels, 0, 1) * np.maximum(self.counts - 1, 0)
        columns = np.arange(len(self.counts))
        below = self.values[rank.astype(int), columns]
        above = self.values[np.ceil(rank).astype(int), columns]
        return below + rank % 1 * (above - below)
