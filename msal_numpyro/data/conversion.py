"""Turn whatever the user passes into a float64 matrix with named columns."""

import os
from collections import Counter
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from msal_numpyro.data.frame_labels import FrameLabels
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option, RowNumber

# An array of shape (n, p), or one of SciPy's sparse matrices. No one type covers both.
Matrix: TypeAlias = Any


class Table(NamedTuple):
    """A table of numbers.

    Attributes:
        values: of shape (n, p), with NaN in the missing cells.
        names: the columns' names, which are x1, x2 and so on if the data had none.
        named: whether the names are the user's own.
        frame_labels: the index and columns of the user's frame, with which to label results.
    """

    values: np.ndarray
    names: tuple[str, ...]
    named: bool
    frame_labels: FrameLabels = FrameLabels()

    def of_columns(self, positions: list[int]) -> "Table":
        """Return some of the columns."""
        rows, columns = self.frame_labels
        labels = FrameLabels(rows, None if columns is None else columns[positions])
        names = tuple(self.names[j] for j in positions)
        return Table(self.values[:, positions], names, self.named, labels)


def as_table(data: object, *, allow_no_rows: bool = False) -> Table:
    """Copy the data into a `Table`, refusing text, infinite values and empty tables.

    `allow_no_rows` is for one of several processes, whose part of a table may be empty.
    """
    if isinstance(data, Table):
        return data
    frame = as_frame(data)
    if frame is None:
        values = _as_matrix(data)
        names = tuple(f"x{j + 1}" for j in range(values.shape[1]))
    else:
        names = _names(frame)
        values = np.empty(frame.shape)
        for j, name in enumerate(names):
            values[:, j] = _numbers(frame.iloc[:, j], name)
    if not names or not (len(values) or allow_no_rows):
        raise InputError(f"data is empty: it has {len(values)} rows and {len(names)} columns.")
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise InputError(
            f"Column {names[column]!r} has an infinite value ",
            RowNumber(int(row), within=True),
            ". Correct it, or make it NaN to treat it as missing.",
        )
    if frame is None:
        index = data.index if isinstance(data, pd.Series) else None
        return Table(values, names, False, FrameLabels(index))
    return Table(values, names, True, FrameLabels(frame.index, frame.columns))


def sparse_table(matrix: Matrix, labels: FrameLabels) -> Table:
    """Return a `Table` whose values stay a sparse matrix."""
    if not np.isfinite((matrix := matrix.tocsr()).data).all():
        raise InputError("A sparse matrix cannot have missing or infinite cells.")
    if labels.columns is None:
        return Table(matrix, tuple(f"x{j + 1}" for j in range(matrix.shape[1])), False)
    return Table(matrix, _names(pd.DataFrame(columns=labels.columns)), True, labels)


def matching(data: object, names: tuple[str, ...], named: bool) -> Table:
    """Return new rows in the fitted columns: by name if both have names, or else by position."""
    if isinstance(data, pd.Series) and len(names) > 1:  # This is one row of a frame.
        data = data.to_frame().T.infer_objects()
    if (frame := as_frame(data)) is not None and named:
        present = pd.Index([str(name) for name in frame.columns])
        if absent := pd.Index(names).difference(present, sort=False).tolist():
            raise InputError(
                f"The new data lacks the fitted columns {absent!s:.300}; it has "
                f"{present.tolist()!s:.300}."
            )
        wanted = frame.loc[:, present.isin(names)]
        return as_table(wanted.iloc[:, pd.Index(_names(wanted)).get_indexer(pd.Index(names))])
    table = as_table(data)
    if table.values.shape == (len(names), 1) and len(names) > 1 and np.ndim(data) == 1:  # type: ignore[arg-type]
        # A flat list with one value for each column is one row.
        return Table(table.values.T, names, False)
    if (width := table.values.shape[1]) != len(names):
        raise InputError(f"The fit has {len(names)} columns, but the new data has {width}.")
    return table


def column_number(feature: object, names: tuple[str, ...], argument: str) -> int:
    """Return the position of a column that `argument` gives by name or by position."""
    if str(feature) in names:
        return names.index(str(feature))
    if isinstance(feature, int | np.integer) and 0 <= feature < len(names):
        return int(feature)
    raise InputError(f"{argument} has {feature!r}, which is not among the columns {names!s:.300}.")


def as_frame(data: object) -> pd.DataFrame | None:
    """Return the data as a pandas frame if its columns have names, or else None."""
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library in ("polars", "pyarrow") and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    is_structured_array = getattr(getattr(data, "dtype", None), "names", None)
    if isinstance(data, Mapping) or is_structured_array:
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"data's columns do not form a table: {error}.") from None
    if (
        isinstance(data, list | tuple)
        and data
        and all(isinstance(row, pd.Series | Mapping) for row in data)
    ):
        # Each item is a row, whose cells are matched to the columns by their labels.
        return pd.DataFrame([pd.Series(row) for row in data]).infer_objects()
    if isinstance(data, pd.Series):
        return data.to_frame() if data.name not in (None, "") else None
    return data if isinstance(data, pd.DataFrame) else None


def _names(frame: pd.DataFrame) -> tuple[str, ...]:
    """Return the columns' names as text, refusing any that repeats."""
    names = tuple(str(name) for name in frame.columns)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The column names {repeated} occur more than once. Rename them.")
    return names


def _as_matrix(data: object) -> np.ndarray:
    """Convert data without column names to float64, of shape (n, p)."""
    if isinstance(data, str | bytes | os.PathLike):
        raise InputError(f"data must be a table, but got {data!r}. Read a file with read_table.")
    if hasattr(data, "toarray"):
        raise InputError("data is a sparse matrix. Pass data.toarray().")
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError("data's rows have different lengths; each needs every column.") from None
    if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
        # NumPy has turned every cell into text. Keep their types, so that the error names the
        # cell that really is text.
        array = np.asarray(data, object)
    if array.ndim not in (1, 2):
        got = f"shape {array.shape}" if array.ndim else f"a {type(data).__name__}"
        raise InputError(f"data must have shape (rows, columns) or (rows,), but got {got}.")
    array = array[:, None] if array.ndim == 1 else array
    if array.dtype.kind in "fiub":
        values = array.astype(float, order="C")
    else:
        values = np.empty(array.shape)
        for j, column in enumerate(array.T):
            values[:, j] = _numbers(pd.Series(column), f"x{j + 1}")
    if isinstance(data, np.ma.MaskedArray):
        values[np.ma.getmaskarray(data).reshape(values.shape)] = np.nan
    return values


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    """Convert one column to float64, refusing text, dates and categories."""
    if column.dtype.kind not in "fiub":
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        for row, (value, missing) in enumerate(zip(column, column.isna(), strict=True)):
            if not missing and (categorical or not isinstance(value, Real | Decimal | np.bool_)):
                kind = "text" if isinstance(value, str) else f"{column.dtype} values"
                raise InputError(
                    f"Column {name!r} is not numeric: it holds {kind}, such as {value!r} ",
                    RowNumber(row, within=True),
                    ". To cluster by its categories, name it in ",
                    Option("categorical", written=""),
                    ". Otherwise leave it out or convert it. If it names samples, pass it as ",
                    Option("groups", written=""),
                    "; if known classes, as ",
                    Option("labels", written=""),
                    ".",
                )
        column = column.astype(object).where(column.notna(), np.nan)
    return column.to_numpy(float, na_value=np.nan)
