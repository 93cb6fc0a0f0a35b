"""A table as it was recorded, with its rounded, censored and missing cells."""

from typing import NamedTuple

import numpy as np

from msal_numpyro.data.detection_limits import edge_widths

# Each kind of column that is no measurement has one of these fields, with zeros for a missing cell.
_OF_DISCRETE_COLUMNS = ("indicators",)


class Observed(NamedTuple):
    """The rows of a table, and what is known of each. A field that does not apply is None.

    Attributes:
        x: the values, of shape (n, p), with NaN where missing and the limit where censored.
        resolution: the width of each cell's rounding interval, of shape (n, p). The interval of
            a censored cell ends half of this width inside its limit.
        known: each row's known component, of shape (n,), or -1 where it is unknown.
        censored: of shape (n, p), -1 where the true value lies below x, 1 where above, or else 0.
        counts: how often each row was seen, of shape (n,).
        group: each row's group, such as its sample, numbered from 0, of shape (n,).
        stray: of shape (n,), true for the rows that lie far from all others.
        used: how many copies of each row were fitted, if that was not all of them.
        log_weight: of shape (n, G), the logarithm of each row's own weights, in place of pi.
        offset: of shape (n, G, p), what is added to each component's location in each row.
        predictors: of shape (n, terms), an intercept and the terms on which the weights depend.
        shift: of shape (n, p), how far its batch has moved each row, on the transformed scale.
        indicators: of shape (n, levels), true for each row's level of each categorical column.
        regressors: of shape (n, terms), the terms on which the components' locations depend.
    """

    x: np.ndarray
    resolution: np.ndarray | None = None
    known: np.ndarray | None = None
    censored: np.ndarray | None = None
    counts: np.ndarray | None = None
    group: np.ndarray | None = None
    stray: np.ndarray | None = None
    used: np.ndarray | None = None
    log_weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    predictors: np.ndarray | None = None
    shift: np.ndarray | None = None
    indicators: np.ndarray | None = None
    regressors: np.ndarray | None = None

    @property
    def is_blank(self) -> np.ndarray:
        """(n,): true for a row that has no value in any column."""
        of_kinds = (getattr(self, field) for field in _OF_DISCRETE_COLUMNS)
        has_values = [one.any(1) for one in of_kinds if one is not None]
        return np.isnan(self.x).all(1) & ~np.any(has_values, 0)

    @property
    def copies(self) -> np.ndarray:
        """(n,): how often each row was seen, which without `counts` is once."""
        return np.ones(len(self.x), int) if self.counts is None else self.counts

    @property
    def fitted_copies(self) -> np.ndarray:
        """(n,): how often each row enters the likelihood."""
        return self.copies if self.used is None else self.used

    @property
    def informative_copies(self) -> np.ndarray:
        """(n,): `copies`, but 0 for a row that has neither a value nor a known class."""
        is_blank = self.is_blank
        return self.copies * ~(is_blank if self.known is None else is_blank & (self.known < 0))

    @classmethod
    def between(cls, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> "Observed":
        """Build the rows from the ends of each cell's interval. This is the inverse of `ends`."""
        width = np.where(high - low < np.inf, high - low, 0).astype(float)
        # A missing cell is unbounded on both sides, so its side is 0, as for an exact cell.
        sides = np.isinf(high).astype(np.int8) - np.isinf(low)
        x = np.select([sides < 0, sides > 0], [high, low], x).astype(float)
        return cls(x, width if width.any() else None, None, sides if sides.any() else None)

    def take(self, rows: slice | np.ndarray) -> "Observed":
        """Return some of the rows, chosen by a slice, by positions or by a mask."""
        optional = [None if field is None else field[rows] for field in self[1:]]
        return Observed(self.x[rows], *optional)

    def by_group(self) -> list[np.ndarray]:
        """Return the positions of each group's rows. Rows without groups are one."""
        if self.group is None:
            return [np.arange(len(self.x))]
        ends = np.cumsum(np.bincount(self.group))
        return np.split(np.argsort(self.group, kind="stable"), ends[:-1])

    def with_weights(self, group_pi: np.ndarray | None) -> "Observed":
        """Return the rows with the weights of their groups, given as (groups, G), if any."""
        if group_pi is None or self.group is None:
            return self
        return self._replace(log_weight=np.log(group_pi)[self.group])

    def standardised(self, centre: np.ndarray, scale: np.ndarray) -> "Observed":
        """Return the rows in the units (x - centre) / scale."""
        resolution = None if self.resolution is None else self.resolution / scale
        return self._replace(x=(self.x - centre) / scale, resolution=resolution)

    def uncensored(self) -> np.ndarray:
        """Return x with NaN in its censored cells."""
        return self.x if self.censored is None else np.where(self.censored, np.nan, self.x)

    def with_resolution(
        self, resolution: np.ndarray | None, steps: np.ndarray, anchor: np.ndarray
    ) -> "Observed":
        """Return the rows with their rounding intervals.

        Args:
            resolution: the widths, which broadcast to (n, p), or None to leave the rows exact.
            steps: each column's resolution, of shape (p,), which places the censored cells' ends.
            anchor: any one point of each column's lattice, of shape (p,).
        """
        if resolution is None:
            return self
        if self.censored is not None:
            edges = edge_widths(self.x, self.censored, steps, anchor)
            resolution = np.where(self.censored, edges, resolution)
        return self._replace(resolution=np.broadcast_to(resolution, self.x.shape))

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the interval that holds each true value."""
        half = 0 if self.resolution is None else self.resolution / 2
        missing = np.isnan(self.x)
        sides = 0 if self.censored is None else self.censored
        low = np.where(missing | (sides < 0), -np.inf, self.x - half)
        high = np.where(missing | (sides > 0), np.inf, self.x + half)
        return low, high

    def edges(self) -> np.ndarray:
        """Return x with each censored cell at the finite end of its interval."""
        if self.censored is None or self.resolution is None:
            return self.x
        return self.x - self.censored * self.resolution / 2
