"""The user's own columns, where `cluster` has fitted fewer: some of them, or a projection."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.conversion import Matrix, Table
from msal_numpyro.data.imputation import Relation, completed_by_ppca
from msal_numpyro.data.transforms import Transform

# A score is missing if its row has under this fraction as much of that axis as of the average one.
# Imputed scores would then be nearly equal, and their rows would seem a cluster.
_MIN_SEEN = 0.25
# A wide table's columns are made dense this many at a time, which bounds the memory.
_CHUNK = 200


class Projection(NamedTuple):
    """Principal components: the scores are `(x - centre) / scale @ axes`.

    Missing cells are first imputed by `completed_by_ppca`, which describes `signal_to_noise`.
    """

    centre: np.ndarray
    scale: np.ndarray
    axes: np.ndarray
    signal_to_noise: np.ndarray

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """Return dense rows centred, scaled and complete."""
        return completed_by_ppca((x - self.centre) / self.scale, self.axes, self.signal_to_noise)

    def scores(self, x: Matrix) -> np.ndarray:
        """Return (n, components), with NaN where a row lacks the columns that make a component."""
        if not isinstance(x, np.ndarray):
            weights = self.axes / self.scale[:, None]
            return x @ weights - self.centre @ weights
        seen = ~np.isnan(x) @ self.axes**2
        is_known = seen > _MIN_SEEN * seen.mean(1, keepdims=True)
        return np.where(is_known, self.standardised(x) @ self.axes, np.nan)


class Source(NamedTuple):
    """A table's columns as the user gave them.

    Attributes:
        values: in the user's units.
        names, named: as in `Table`.
        left_out: the reason for leaving out each column that was not fitted.
        relations: those by which other columns give them.
    """

    values: Matrix
    names: tuple[str, ...]
    named: bool
    transform: Transform
    left_out: dict[str, str] = {}  # noqa: RUF012
    projection: Projection | None = None
    relations: tuple[Relation, ...] = ()

    def kept(self, table: Table, names: Sequence[str]) -> Table:
        """Return the fitted ones of these named columns, with any cells that the others give."""
        x = table.values.copy()
        for relation in self.relations:
            related = relation.transform.names
            if set(related) <= set(names):
                used = list(map(names.index, related))
                found = relation.completed(x[:, used])
                # Rounding may leave a part just under 0, which has no logarithm.
                functions = self.transform.of_columns(list(map(self.names.index, related)))
                x[:, used] = np.where(np.isfinite(functions.forward(found)), found, x[:, used])
        kept = [j for j, name in enumerate(names) if name not in self.left_out]
        return table._replace(values=x).of_columns(kept)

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
