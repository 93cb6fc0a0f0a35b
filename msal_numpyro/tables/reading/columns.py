"""Decide which columns are numbers, and parse them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading import spelling
from msal_numpyro.tables.reading.delimited import WHITESPACE
from msal_numpyro.tables.reading.grid import ROW_NAME, Grid, check_text_columns

INTEGER = "[+-]?[0-9]+"
SUMMARY = re.compile(r"\s*(grand )?(totals?|sum|summe|gesamt|mean|average)\W*$", re.IGNORECASE)


@dataclass(frozen=True)
class NumericColumn:
    name: str
    cells: pa.Array
    lines: np.ndarray
    missing: np.ndarray
    stored: np.ndarray
    valid: dict[str, np.ndarray]  # for each decimal mark, the cells that it can explain

    def first(self, chosen: np.ndarray) -> str:
        """Describe the first chosen cell for a message."""
        at = int(chosen.argmax())
        cell = spelling.shorten(self.cells[at].as_py())
        return f"column {self.name!r} has {cell} on line {self.lines[at]}"


def typed_frame(grid: Grid, decimal: str | None, text_columns: list[str]) -> pd.DataFrame:
    check_text_columns(text_columns, list(grid.columns))
    columns = dict(grid.columns)
    numeric = []
    for name, cells in grid.columns.items():
        if name not in text_columns:
            _reject_swallowed_rows(name, grid)
            columns[name] = pc.utf8_trim_whitespace(cells)
            if column := _as_numeric(name, columns[name], grid):
                numeric.append(column)
    decimal = decimal or _detect_decimal(numeric, grid.separator)
    columns.update({column.name: _parse(column, decimal) for column in numeric})
    frame = pd.DataFrame({name: cells.to_pandas() for name, cells in columns.items()})
    _reject_total_row(frame[[column.name for column in numeric]], grid)
    return frame


def _reject_total_row(numbers: pd.DataFrame, grid: Grid) -> None:
    """A last row that is called a total, and is one, would be fitted as a wild outlier."""
    if len(numbers) < 4 or not any(
        SUMMARY.match(cells[-1].as_py()) for cells in grid.columns.values()
    ):
        return
    body, last = numbers[:-1].astype(float), numbers.iloc[-1].dropna()
    if len(last) and any(
        np.allclose(last, how[last.index], 0.01) for how in (body.sum(), body.mean())
    ):
        raise InputError(f"line {grid.lines[-1]} is a total or mean of the rows above. Delete it.")


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def _contains(cells: pa.Array, characters: str) -> np.ndarray:
    return pc.match_substring_regex(cells, f"[{characters}]").to_numpy(zero_copy_only=False)


def _reject_swallowed_rows(name: str, grid: Grid) -> None:
    """Two stray quotes in a column turn the rows between them into one well-formed cell."""
    if grid.separator is None or grid.width == 1:
        return
    cells = grid.columns[name]
    for at in np.flatnonzero(_contains(cells, "\r\n")):
        cell = cells[int(at)].as_py().replace("\r\n", "\n").replace("\r", "\n")
        separators = cell.count(" " if grid.separator == WHITESPACE else grid.separator)
        if separators == cell.count("\n") * (grid.width - 1):
            raise InputError(
                f"a quote on line {grid.lines[at]} is closed only on a later line, and what it "
                f"encloses looks like rows ({spelling.shorten(cell)}). Remove the stray quotes "
                f"or, if this is one cell, pass text_columns=[{name!r}]."
            )


def _as_numeric(name: str, cells: pa.Array, grid: Grid) -> NumericColumn | None:
    """Return None for a column of text, and refuse one that mixes numbers with stray words."""
    if _contains(cells, "'").any():
        cells = pc.replace_substring_regex(cells, "^'([^']*)'?$", r"\1")
    spellings = pa.array(sorted(spelling.MISSING), cells.type)
    missing = pc.is_in(pc.ascii_lower(cells), spellings).to_numpy(zero_copy_only=False)
    stored = grid.stored_numbers.get(name, np.zeros(len(cells), bool))
    valid = {
        decimal: missing | stored | _matches(cells, pattern)
        for decimal, pattern in spelling.NUMBER.items()
    }
    words = ~(valid["."] | valid[","])
    numbers = cells.filter(~words & ~missing)
    if _are_identifiers(numbers, name):
        return None
    column = NumericColumn(name, cells, grid.lines, missing, stored, valid)
    if not words.any():
        return column
    finite = numbers.filter(~_matches(numbers, spelling.INFINITY))
    if len(finite) < words.sum() and (
        len(finite) == 0 or len(finite.unique()) <= len(cells.filter(words).unique())
    ):
        return None
    header_hint = f" If that line is the header, pass header={grid.lines[0]}." if words[0] else ""
    raise InputError(
        f"{column.first(words)}, which is not a number, though {len(numbers)} of its "
        f"{len(cells)} cells are. Correct or empty the cell, or pass text_columns=[{name!r}] "
        f"to keep the column as text.{header_hint}"
    )


def _are_identifiers(numbers: pa.Array, name: str) -> bool:
    """Whole numbers are labels if they name rows, or if a float would lose some of their digits."""
    if len(numbers) == 0 or not _matches(numbers, INTEGER).all():
        return False
    long = numbers.filter(_matches(numbers, "[+-]?[0-9]{16,}")).to_pylist()
    return (
        name == ROW_NAME
        or bool(_matches(numbers, "0[0-9]+").any())
        or any(len(cell) > 17 or abs(int(cell)) > spelling.LARGEST_EXACT_INTEGER for cell in long)
    )


def _detect_decimal(columns: list[NumericColumn], separator: str | None) -> str:
    """One cell such as 0,5 settles the mark for the whole table; 1,234 settles nothing."""
    evidence: dict[str, str] = {}
    for column in columns:
        for decimal, other in spelling.OTHER_MARK.items():
            if (decisive := ~column.valid[other]).any():
                evidence.setdefault(decimal, column.first(decisive))
    if len(evidence) == 2:
        raise InputError(
            f"decimal points and decimal commas are mixed: {evidence['.']}, but {evidence[',']}. "
            "Use one decimal mark throughout, or name a column that is text in text_columns."
        )
    if evidence:
        return next(iter(evidence))
    # Semicolons come from locales in which a point groups thousands.
    doubtful_marks = ".," if separator == ";" else ","
    for column in columns:
        doubtful = _contains(column.cells, doubtful_marks) & ~column.missing & ~column.stored
        if doubtful.any():
            raise InputError(
                f"{column.first(doubtful)}, where the mark may start the decimals or group "
                'thousands. Pass the decimal mark: decimal="." or decimal=",".'
            )
    return "."


def _parse(column: NumericColumn, decimal: str) -> pa.Array:
    if not column.valid[decimal].all():
        raise InputError(
            f"{column.first(~column.valid[decimal])}, which is not a number with "
            f'decimal="{decimal}". Correct the cell, pass '
            f'decimal="{spelling.OTHER_MARK[decimal]}", or pass text_columns=[{column.name!r}].'
        )
    cells = column.cells
    group_marks = spelling.OTHER_MARK[decimal] + spelling.GROUP_MARKS
    if _contains(cells, f"{group_marks},−").any():
        plain = pc.replace_substring_regex(cells, f"[{group_marks}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
        cells = pc.if_else(column.stored, cells, plain)
    values = pc.if_else(column.missing, "nan", cells).cast(pa.float64())
    magnitudes = np.abs(values.to_numpy())
    if np.isinf(magnitudes).any():
        overflows = np.isinf(magnitudes) & ~_matches(cells, spelling.INFINITY)
        if overflows.any():
            raise InputError(
                f"{column.first(overflows)}, which is too large for float64. "
                f"Correct the cell, or pass text_columns=[{column.name!r}]."
            )
    exact = magnitudes.max() <= spelling.LARGEST_EXACT_INTEGER
    return values.cast(pa.int64()) if exact and _matches(cells, INTEGER).all() else values
