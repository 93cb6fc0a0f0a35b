"""Categorical columns: which they are, their levels, and the indicators that stand for them.

A row has one indicator for each level of each column. Those of a missing cell are all false.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data import measurements
from msal_numpyro.data.capacity import check_memory
from msal_numpyro.data.conversion import Table, as_frame, as_table, column_number
from msal_numpyro.data.frame_labels import FrameLabels
from msal_numpyro.data.known_labels import Label, in_order, plain_label
from msal_numpyro.data.name_matching import near_match, positions_among, simplified
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import Option

# Each level is a parameter of each component, and no table tells more of them than this.
_MAX_LEVELS = 1000
# Nearly every measurement shows a third value within this many rows, which spares a full pass.
_FIRST_ROWS = 64


class CategoricalColumn(NamedTuple):
    """One column.

    Attributes:
        label: its label in the user's frame, of which `name` is the text.
        position: its place among all the fitted columns, the measurements included.
    """

    label: Label
    levels: tuple[Label, ...]
    position: int

    @property
    def name(self) -> str:
        return str(self.label)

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
        # Another program may write the same category as 1.0 for 1, or as true for True.
        positions = [
            at
            if at >= 0 or (near := near_match(one, self.levels)) is None
            else self.levels.index(near)
            for one, at in zip(given, positions_among(given, self.levels), strict=True)
        ]
        if new := [one for one, at in zip(given, positions, strict=True) if at < 0 and one != ""]:
            text = f"Column {self.name!r} has the categories {new!s:.200}, which were not fitted. "
            warn(DataWarning(f"{text}They count as missing. It had {list(self.levels)!s:.200}."))
        return np.array([*positions, -1])[codes]

    def values(self, codes: np.ndarray) -> Any:
        """Invert `codes`. Text comes as a pandas categorical, and numbers as they were."""
        values = pd.Categorical.from_codes(codes, pd.Index(self.levels))
        return values if any(isinstance(one, str) for one in self.levels) else np.asarray(values)


Columns = tuple[CategoricalColumn, ...]


def indicators_of(columns: Columns, values: Iterable[Any]) -> np.ndarray | None:
    """Return (n, levels), given the cells of each column; or None if there are no columns."""
    return from_codes(columns, list(map(CategoricalColumn.codes, columns, values)))


def from_codes(columns: Columns, codes: Sequence[np.ndarray]) -> np.ndarray | None:
    """Return the indicators, given the codes of each column."""
    pairs = zip(columns, codes, strict=True)
    blocks = [one[..., None] == np.arange(len(column.levels)) for column, one in pairs]
    return np.concatenate(blocks, -1) if blocks else None


def split_levels(columns: Columns, of_levels: np.ndarray) -> list[np.ndarray]:
    """Split an array's last axis, of all the levels, into a block for each column."""
    return np.split(of_levels, np.cumsum([len(one.levels) for one in columns])[:-1], -1)


def to_codes(columns: Columns, indicators: np.ndarray) -> list[np.ndarray]:
    """Invert `from_codes`."""
    return [one @ np.arange(1, one.shape[-1] + 1) - 1 for one in split_levels(columns, indicators)]


def with_categories(measured: Any, columns: Columns, values: Iterable[Any]) -> Any:
    """Put these values of the columns in their places, in a frame or an array of measurements."""
    if not columns:
        return measured
    frame = pd.DataFrame(measured)
    for column, one in zip(columns, values, strict=True):
        frame.insert(min(column.position, frame.shape[1]), column.label, one, True)
    return frame if isinstance(measured, pd.DataFrame) else frame.to_numpy()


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
    frame = frame.copy(deep=False) if frame is not None else _numbered(measured)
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
        if column.nunique() == 2 and _count(column, counts) >= 2 * 2:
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


def of_new_rows(
    columns: Columns, data: object, n_measured: int, named: bool, layer: str | None
) -> tuple[object, np.ndarray | None]:
    """Return new rows without the categorical columns, and the indicators of those."""
    if not columns:
        return data, None
    if isinstance(data, pd.Series):  # This is one row of a frame.
        data = data.to_frame().T.infer_objects()
    frame = as_frame(data)
    if measurements.is_anndata(data):
        frame = data.obs
        if variables := [one.name for one in columns if one.name in data.var_names]:
            frame = frame.assign(**measurements.taken_from(data, layer, variables))  # type: ignore[arg-type]
    if frame is not None and named:
        frame = frame.rename(columns=str)
        if absent := [one.name for one in columns if one.name not in frame]:
            raise InputError(f"The new data lacks the fitted columns {absent!s:.300}.")
        return data, indicators_of(columns, [frame[one.name] for one in columns])
    whole = _numbered([data] if np.ndim(data) == 1 else data) if frame is None else frame  # type: ignore[arg-type]
    if whole.shape[1] != (width := n_measured + len(columns)):
        raise InputError(f"The fit has {width} columns, but the new data has {whole.shape[1]}.")
    positions = [one.position for one in columns]
    rest = whole.iloc[:, np.setdiff1d(range(width), positions)]
    indicators = indicators_of(columns, [whole.iloc[:, j] for j in positions])
    return rest.to_numpy() if frame is None else rest, indicators


def of_measurements(given: Any, names: tuple[str, ...], kept: tuple[str, ...]) -> Any:
    """Restate an argument that goes by the columns `names`, for only those that are `kept`."""
    if isinstance(given, list | tuple | np.ndarray) and np.shape(given) == (len(names),):
        return [one for name, one in zip(names, given, strict=True) if name in kept]
    if not isinstance(given, Mapping):
        return given
    by_name = {
        names[column_number(key, names, "a dict by column")]
        if isinstance(key, Integral)
        else key: value
        for key, value in given.items()
    }
    return {key: value for key, value in by_name.items() if key in kept or key not in names}


def _numbered(data: Any) -> pd.DataFrame:
    """Return a table that has no names as a frame, with the names that `as_table` would give."""
    frame = pd.DataFrame(data)
    # An array that has any text holds its numbers as objects or as text too.
    if getattr(data, "dtype", np.dtype(object)).kind in "US":
        frame = frame.apply(lambda one: pd.to_numeric(one, "coerce").astype(object).fillna(one))
    return frame.infer_objects().set_axis([f"x{j + 1}" for j in range(frame.shape[1])], axis=1)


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
