"""The user's own columns, where `cluster` has fitted fewer: some of them, or a projection."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.conversion import Matrix, Table
from msal_numpyro.data.filling import completed_by_regression, deduced
from msal_numpyro.data.standardisation import centre_and_scale, subsample_index
from msal_numpyro.data.transforms import Identity, Log, Transform

# A wide table's columns are made dense this many at a time, which bounds the memory.
_CHUNK = 200


class Projection(NamedTuple):
    """Principal components: the scores are `(x - centre) / scale @ axes`."""

    centre: np.ndarray
    scale: np.ndarray
    axes: np.ndarray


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

    def kept(self, table: Table) -> Table:
        """Return the columns that are fitted, with any missing cells that the others give."""
        is_kept = ~np.isin(self.names, list(self.left_out))
        x = table.values.copy()
        own = self.values[subsample_index(len(self.values))]
        is_evidence = ~is_kept & (centre_and_scale(own)[1] > 0)
        rows = np.isnan(x[:, is_kept]).any(1) & np.isfinite(x[:, is_evidence]).any(1)
        logs = tuple(Log() if lowest > 0 else Identity() for lowest in np.fmin.reduce(own))
        # A total is linear in its parts, and a ratio or a product is linear in their logarithms.
        for functions in ((Identity(),) * len(logs), logs, self.transform.columns):
            view = Transform(self.names, functions)
            found = view.inverse(deduced(view.forward(x[rows]), view.forward(own)))
            is_new = np.isnan(x[rows]) & np.isfinite(self.transform.forward(found))
            x[rows] = np.where(is_new, found, x[rows])
        return table._replace(values=x).of_columns(np.flatnonzero(is_kept).tolist())

    def scaled(self, values: Matrix, centre: np.ndarray, scale: np.ndarray, rank: int) -> Matrix:
        """Return values of all these columns, ready to be projected on `rank` axes.

        They are transformed and scaled. Dense ones are also centred, and have their gaps filled.
        """
        x = self.transformed(values)
        if not isinstance(x, np.ndarray):
            return x.multiply(1 / scale).tocsr()
        x = (x - centre) / scale
        if not np.isnan(x).any():
            return x
        own = self.values[subsample_index(self.values.shape[0])]
        own = self.transform.forward(own if isinstance(own, np.ndarray) else own.toarray())
        return completed_by_regression(x, (own - centre) / scale, rank)

    def scores(self, values: Matrix) -> np.ndarray:
        """Return (n, components): the principal components. A row with no value at all has NaN."""
        assert self.projection is not None
        centre, scale, axes = self.projection
        x = self.scaled(values, centre, scale, axes.shape[1])
        if not isinstance(x, np.ndarray):
            return x @ axes - centre / scale @ axes
        is_blank = isinstance(values, np.ndarray) and np.isnan(values).all(1, keepdims=True)
        return np.where(is_blank, np.nan, x @ axes)
