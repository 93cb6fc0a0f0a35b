"""Categorical columns: which they are, their levels, and the indicators that stand for them.

A row has one indicator for each level of each column. Those of a missing cell are all false.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data import measurements
from msal_numpyro.data.capacity import check_memory
from msal_numpyro.data.conversion import Table, as_frame, as_table
from msal_numpyro.data.discrete_columns import numbered
from msal_numpyro.data.frame_labels import FrameLabels
from msal_numpyro.data.known_labels import Label, in_order, plain_label
from msal_numpyro.data.name_matching import near_match, positions_among, simplified, storable
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import Option

# Each level is a parameter of each component, and no table tells more of them than this.
_MAX_LEVELS = 1000
# Nearly every measurement shows a third value within this many rows, which spares a full pass.
_FIRST_ROWS = 64
# With fewer cells, two values would be refused as identifiers, so the column stays a measurement.
_MIN_CELLS_OF_TWO_VALUES = 4


class CategoricalColumn(NamedTuple):
    """A `DiscreteColumn` whose codes are the positions of its levels."""

    label: Label
    levels: tuple[Label, ...]
    position: int

    @property
    def name(self) -> str:
        return str(self.label)

    @property
    def legend(self) -> dict[str, Any]:
        return {"categories": list(map(storable, self.levels))}

    @classmethod
    def of(cls, values: pd.Series, position: int) -> "CategoricalColumn":
        """Find the levels that occur, sorted or in a categorical's own order."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            distinct = values.cat.remove_unused_categories().cat.categories
            levels = list(dict.fromkeys(map(_level, np.asarray(distinct))))
        else:
            levels = in_order(set(map(_level, values.dropna().unique())))
        label = int(values.name) if isinstance(values.name, int | np.integer) else str(values.name)
        return cls(label, tuple(level for level in levels if level != ""), position)

    def codes(self, values: Any) -> np.ndarray:
        """Return each cell's position among the levels, or -1. A new level counts as missing."""
        codes, distinct = pd.factorize(values)
        given = list(map(_level, np.asarray(distinct)))
        positions = positions_among(given, self.levels)
        for j, one in enumerate(given):
            # Another program may write 1.0 for 1, or true for True. But texts that differ in their
            # case may be different categories, as the genotypes "AA" and "aa" are.
            near = near_match(one, self.levels) if positions[j] < 0 else None
            if near is not None and not (isinstance(one, str) and isinstance(near, str)):
                positions[j] = self.levels.index(near)
        if new := [one for one, at in zip(given, positions, strict=True) if at < 0 and one != ""]:
            text = f"Column {self.name!r} has the categories {new!s:.200}, which were not fitted. "
            warn(DataWarning(f"{text}They count as missing. It had {list(self.levels)!s:.200}."))
        return np.array([*positions, -1])[codes]

    def values(self, codes: np.ndarray) -> Any:
        """Invert `codes`. Text comes as a pandas categorical, and numbers as they were."""
        values = pd.Categorical.from_codes(codes, pd.Index(self.levels))
        return values if any(isinstance(one, str) for one in self.levels) else np.asarray(values)


Columns = tuple[CategoricalColumn, ...]


def indicators_of(columns: Columns, cells: Iterable[Any]) -> np.ndarray | None:
    """Return (n, levels), given the cells of each column; or None if there are no columns."""
    pairs = zip(columns, cells, strict=True)
    blocks = [one.codes(values)[:, None] == np.arange(len(one.levels)) for one, values in pairs]
    return np.hstack(blocks) if blocks else None


def split_levels(columns: Columns, of_levels: np.ndarray) -> list[np.ndarray]:
    """Split an array's last axis, of all the levels, into a block for each column."""
    return np.split(of_levels, np.cumsum([len(one.levels) for one in columns])[:-1], -1)


def named_in(given: object) -> list:
    """Return the columns that `categorical=` names."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None or isinstance(given, bool) else [given]


def stated_columns(data: object, measured: object, given: object) -> tuple[object, dict]:
    """Take out the columns that `categorical=` names, which may hold text.

    Args:
        data, measured: the user's object, and its columns that are to be fitted.
        given: the argument.

    Returns:
        The table with numbers in their places, and their own values by position.
    """
    if not (wanted := named_in(given)):
        return measured, {}
    if isinstance(given, pd.DataFrame) or hasattr(measured, "toarray") or type(measured) is Table:
        raise InputError(Option("categorical"), " must name columns of a table that is not sparse.")
    frame = as_frame(measured)
    has_names = frame is not None
    frame = frame.copy(deep=False) if frame is not None else numbered(measured)
    # A column that `variables` has left out, or one of an AnnData's `obs`, joins the others.
    for name in (one for one in wanted if isinstance(one, str) and one not in frame):
        if (column := measurements.named_column(data, name)) is not None:
            frame[name] = column.array
    positions = measurements.positions_of(wanted, frame.columns, "categorical")
    values = {j: frame.iloc[:, j] for j in positions}
    for j, column in values.items():
        frame.isetitem(j, pd.factorize(column)[0])
    if has_names:
        return frame, values
    return as_table(frame)._replace(named=False, frame_labels=FrameLabels()), values


def two_valued(measured: object, table: Table, counts: np.ndarray | None) -> dict[int, pd.Series]:
    """Return, by position, each column that has just two values and at least four cells."""
    frame = as_frame(measured)
    found = {}
    for j in np.flatnonzero(_has_two_values(table.values[:_FIRST_ROWS])).tolist():
        column = pd.Series(table.values[:, j], name=table.names[j])
        if column.nunique() == 2 and _count(column, counts) >= _MIN_CELLS_OF_TWO_VALUES:
            found[j] = column if frame is None else frame.iloc[:, j]
    return found


def taken_apart(
    table: Table, values: Mapping[int, pd.Series], counts: np.ndarray | None
) -> tuple[Table, Columns, np.ndarray | None]:
    """Return the measurements, and the other columns with their indicators, given their values."""
    if not values:
        return table, (), None
    if len(values) == len(table.names):
        raise InputError(
            "At least one measurement is needed, but every column is categorical: it was named "
            "so, or has only two values. To fit those with two as measurements, pass ",
            Option("categorical", False),
            ".",
        )
    columns = [CategoricalColumn.of(values[j], j) for j in sorted(values)]
    for column in columns:
        _check(column, _count(values[column.position], counts))
    n_levels = sum(len(one.levels) for one in columns)
    if n_levels > _MAX_LEVELS:
        raise InputError(f"The columns have {n_levels:,} categories; the limit is {_MAX_LEVELS:,}.")
    check_memory(len(table.values) * n_levels / 2, "The categories", "Use fewer rows.")
    indicators = indicators_of(tuple(columns), [values[one.position] for one in columns])
    measured = table.of_columns([j for j in range(len(table.names)) if j not in values])
    return measured, tuple(columns), indicators


def _level(value: object) -> Label:
    # A float32 is the same level as the float64 that prints like it.
    level = plain_label(float(str(value)) if isinstance(value, np.float32) else value)
    return unicodedata.normalize("NFC", level).strip() if isinstance(level, str) else level


def _has_two_values(x: np.ndarray) -> np.ndarray:
    """Return (p,): whether each column has at most two values."""
    lowest = np.fmin.reduce(x, initial=np.inf)
    return ~((x > lowest) & (x < np.fmax.reduce(x, initial=-np.inf))).any(0)


def _count(values: pd.Series, counts: np.ndarray | None) -> int:
    """Return how many rows have a value, allowing for any counts."""
    return int(np.sum(values.notna().to_numpy() * (1 if counts is None else counts)))


def _check(column: CategoricalColumn, n_rows: int) -> None:
    """Refuse an empty column or one of identifiers, and warn of one that is unevenly typed."""
    name = column.name
    if not column.levels:
        raise InputError(f"Column {name!r} is empty. Leave it out of the table.")
    if 2 * len(column.levels) > n_rows:
        raise InputError(
            f"Column {name!r} has {len(column.levels):,} categories in {n_rows:,} rows, so it "
            "looks like identifiers or measurements. Leave it out of ",
            Option("categorical"),
            ".",
        )
    plain = {level: str(simplified(level)).rstrip(".") for level in column.levels}
    spellings = Counter(plain.values())
    if alike := [level for level in column.levels if spellings[plain[level]] > 1]:
        text = f"Column {name!r} has categories that differ only in how they are typed: {alike}. "
        warn(DataWarning(f"{text}They were kept apart. If they mean the same, spell them alike."))
