"""A table as it was recorded."""

from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.tables.censoring import edge_widths


class Observed(NamedTuple):
    """Rows, with NaN where missing.

    - **resolution** - each cell's; the finite end of a censored cell is half of it inside x.
    - **known** - each row's known component, or -1.
    - **censored** - -1 where the true value lies below x, 1 where above, and otherwise 0.
    - **counts** - how often each row was seen.
    """

    x: np.ndarray
    resolution: np.ndarray | None = None
    known: np.ndarray | None = None
    censored: np.ndarray | None = None
    counts: np.ndarray | None = None

    @classmethod
    def between(cls, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> "Observed":
        """The inverse of `ends`."""
        width = np.where(high - low < np.inf, high - low, 0).astype(float)
        sides = np.isinf(high).astype(np.int8) - np.isinf(low)
        x = np.select([sides < 0, sides > 0], [high, low], x).astype(float)
        return cls(x, width if width.any() else None, None, sides if sides.any() else None)

    def take(self, rows: slice | np.ndarray) -> "Observed":
        fields: list[Any] = [None if field is None else field[rows] for field in self]
        return Observed(*fields)

    def standardised(self, centre: np.ndarray, scale: np.ndarray) -> "Observed":
        resolution = None if self.resolution is None else self.resolution / scale
        return self._replace(x=(self.x - centre) / scale, resolution=resolution)

    def uncensored(self) -> np.ndarray:
        """x, with its censored cells missing."""
        return self.x if self.censored is None else np.where(self.censored, np.nan, self.x)

    def with_resolution(
        self, resolution: np.ndarray | None, steps: np.ndarray, anchor: np.ndarray
    ) -> "Observed":
        """With a resolution that broadcasts to x; `anchor` lies on the lattice of these `steps`."""
        if resolution is None:
            return self
        if self.censored is not None:
            edges = edge_widths(self.x, self.censored, steps, anchor)
            resolution = np.where(self.censored, edges, resolution)
        return self._replace(resolution=np.broadcast_to(resolution, self.x.shape))

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The interval in which each true value lies."""
        half = 0 if self.resolution is None else self.resolution / 2
        missing, sides = np.isnan(self.x), 0 if self.censored is None else self.censored
        low = np.where(missing | (sides < 0), -np.inf, self.x - half)
        return low, np.where(missing | (sides > 0), np.inf, self.x + half)

    def edges(self) -> np.ndarray:
        """x, with each censored cell at the finite end of its interval."""
        if self.censored is None or self.resolution is None:
            return self.x
        return self.x - self.censored * self.resolution / 2
