"""A table as it was recorded."""

from typing import NamedTuple

import numpy as np


class Observed(NamedTuple):
    """Rows, with NaN where missing; each cell's resolution; each row's known component or -1."""

    x: np.ndarray
    resolution: np.ndarray | None = None
    known: np.ndarray | None = None

    @classmethod
    def between(cls, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> "Observed":
        """The inverse of `ends`."""
        width = np.where(high - low < np.inf, high - low, 0).astype(float)
        return cls(x.astype(float), width if width.any() else None)

    def take(self, rows: slice | np.ndarray) -> "Observed":
        return Observed(*(None if field is None else field[rows] for field in self))  # type: ignore[arg-type]

    def standardised(self, centre: np.ndarray, scale: np.ndarray) -> "Observed":
        resolution = None if self.resolution is None else self.resolution / scale
        return self._replace(x=(self.x - centre) / scale, resolution=resolution)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The interval in which each true value lies."""
        half = np.where(
            np.isnan(self.x), np.inf, 0 if self.resolution is None else self.resolution / 2
        )
        centre = np.nan_to_num(self.x)
        return centre - half, centre + half
