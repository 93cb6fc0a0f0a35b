"""The user's own columns, where `cluster` has fitted fewer: some of them, or a projection."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.conversion import Matrix
from msal_numpyro.data.transforms import Transform

# A row that has less of an axis than this is shrunk towards the centre, and not extrapolated.
_MIN_SEEN = 0.5
# A wide table's columns are made dense this many at a time, which bounds the memory.
_CHUNK = 200


class Projection(NamedTuple):
    """Principal components: the scores are `(x - centre) / scale @ axes`."""

    centre: np.ndarray
    scale: np.ndarray
    axes: np.ndarray

    def scores(self, x: Matrix) -> np.ndarray:
        """Return (n, components). A row with no value at all has NaN."""
        weights = self.axes / self.scale[:, None]
        if not isinstance(x, np.ndarray):
            return x @ weights - self.centre @ weights
        # Missing cells would shrink a score, so it is divided by the part of its axis that is seen.
        seen = ~np.isnan(x) @ self.axes**2
        return (
            np.nan_to_num(x - self.centre)
            @ weights
            / np.where(seen > 0, np.maximum(seen, _MIN_SEEN), np.nan)
        )


class Source(NamedTuple):
    """A table's columns as the user gave them.

    Attributes:
        values: in the user's units.
        names, named: as in `Table`.
        left_out: the reason for leaving out each column that was not fitted.
    """

    values: Matrix
    names: tuple[str, ...]
    named: bool
    transform: Transform
    left_out: dict[str, str] = {}  # noqa: RUF012
    projection: Projection | None = None

    def columns(self, positions: Sequence[int]) -> "Source":
        """Return some of the columns, which are dense."""
        values = self.values[:, positions]
        values = values if isinstance(values, np.ndarray) else values.toarray()
        transform = self.transform.of_columns(positions)
        return Source(values, transform.names, self.named, transform)

    def in_chunks(self, positions: Sequence[int] | None = None) -> Iterator["Source"]:
        """Return some columns, or all of them, a few at a time."""
        # A sparse matrix gives up its columns far sooner in this layout.
        is_dense = isinstance(self.values, np.ndarray)
        source = self if is_dense else self._replace(values=self.values.tocsc())
        positions = list(range(len(self.names)) if positions is None else positions)
        return (source.columns(positions[j : j + _CHUNK]) for j in range(0, len(positions), _CHUNK))

    def transformed(self, values: Matrix) -> Matrix:
        """Return values of all these columns on their transformed scale."""
        # A matrix can stay sparse only under one function for all columns, which keeps 0 as it is.
        if not isinstance(values, np.ndarray) and not self.transform.keeps_sparse:
            values = values.toarray()
        if isinstance(values, np.ndarray):
            self.transform.check(values)
            return self.transform.forward(values)
        values = values.astype(float)
        values.data = self.transform.columns[0].forward(values.data)
        return values
