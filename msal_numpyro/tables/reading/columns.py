"""Decide which columns are numbers, and parse them."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading import spelling
from msal_numpyro.tables.reading.delimited import WHITESPACE
from msal_numpyro.tables.reading.grid import ROW_NAME, Grid
from msal_numpyro.tables.reading.numbers import (
    Cells,
    first,
    floats,
    holds_any,
    holds_only,
    integers,
    matches,
)
from msal_numpyro.tables.reading.request import Request

DIGITS, HEAD = b"0123456789", 100
WHOLE = DIGITS + f"+-−{spelling.GROUP_MARKS}".encode()
SPACE = "[ \u00a0\u202f]"
MOST_LABELS = 10  # doses such as 5% and 10% beside "control" are labels


@dataclass(frozen=True)
class NumericColumn:
    name: str
    cells: Cells  # bare numbers, and null where missing
    sides: np.ndarray | None
    values: dict[str, Cells]  # by each decimal mark that explains every cell


def typed_columns(
    grid: Grid, names: list[str], request: Request
) -> tuple[dict[str, Cells], dict[str, np.ndarray]]:
    """Each column as numbers or as text, and which cells are censored on which side."""
    columns, numeric = {name: grid.columns[name] for name in names}, []
    for name in names:
        if columns[name].type == pa.large_string() and name not in grid.texts:
            _reject_swallowed_rows(name, grid)
            if column := _as_numeric(name, grid, request):
                numeric.append(column)
            else:
                columns[name] = pc.utf8_trim_whitespace(columns[name])
    decimal = request.decimal or _detect_decimal(numeric, grid)
    columns |= {column.name: _finished(column, decimal, grid) for column in numeric}
    sides = {name: grid.sides[name] for name in names if name in grid.sides}
    return columns, sides | {c.name: c.sides for c in numeric if c.sides is not None}


def _describe(grid: Grid, name: str, row: int | None) -> str:
    assert row is not None
    cell = spelling.shorten(grid.columns[name][row].as_py().strip())
    return f"column {name!r} has {cell} on {grid.place(row)}"


def _reject_swallowed_rows(name: str, grid: Grid) -> None:
    """Two stray quotes in a column turn the rows between them into one well-formed cell."""
    cells = grid.columns[name]
    if grid.separator is None or len(grid.columns) == 1 or not holds_any(cells, b"\r\n"):
        return
    for at in pc.indices_nonzero(matches(cells, "(?s).*[\r\n].*")).to_pylist():
        cell = cells[at].as_py()
        separators = cell.count(" " if grid.separator == WHITESPACE else grid.separator)
        if separators == len(re.findall("\r\n?|\n", cell)) * (len(grid.columns) - 1):
            raise InputError(
                f"a quote on {grid.place(at)} is closed only on a later line, and what it "
                f"encloses looks like rows ({spelling.shorten(cell)}). Remove the stray quotes "
                f"or, if this is one cell, pass text_columns=[{name!r}]."
            )


def _as_numeric(name: str, grid: Grid, request: Request) -> NumericColumn | None:
    """Return None for a column of text, and refuse one that mixes numbers with stray words."""
    cells, sides, signed = grid.unmarked.get(name, grid.columns[name]), None, False
    missing = request.missing
    unit = None
    marks = spelling.MISSING | {mark.encode().lower().decode() for mark in missing}
    head = [cell for cell in cells[:HEAD].to_pylist() if cell not in missing]
    worded = any(map(spelling.is_word, head))
    if worded and not (holds_any(cells, DIGITS) and first(cells, r"[^\pL]*[0-9].*") is not None):
        return None
    for mark in {cell for cell in head if cell.lower() in marks}:  # quicker than all
        cells = pc.if_else(pc.equal(cells, mark), None, cells)
    values = {} if missing else _by_mark(cells)
    if not values or any(pc.any(pc.is_nan(part)).as_py() for part in values.values()):
        cells = pc.utf8_trim_whitespace(cells)
        if holds_any(cells, b"'"):
            cells = pc.replace_substring_regex(cells, "^'([^']*)'?$", r"\1")
        values = _by_mark(cells := _without(cells, marks))
    if not values:
        cells, sides = _without_bounds(cells)
        cells, signed = _without_unit_sign(cells)
        cells, unit = _without_unit_word(name, cells, grid, request)
        values = _by_mark(cells)
    found = cells if values else cells.filter(matches(cells, spelling.ANY_NUMBER))
    only_bounds = sides is not None and np.count_nonzero(sides) >= len(found) - found.null_count
    if sides is not None and only_bounds and (not values or np.ptp(sides) == 2):
        return None  # classes such as <18, 18-65 and >65
    if _are_identifiers(found, name, request.missing_numbers):
        return None
    if values or (row := first(cells, spelling.ANY_NUMBER, False)) is None:
        if unit:
            request.say(
                f"column {name!r} is read as numbers, without the unit {unit!r} that follows "
                f"each. If it is no measurement, pass text_columns=[{name!r}]."
            )
        return NumericColumn(name, cells, sides, values)
    words = cells.filter(pc.invert(matches(cells, spelling.ANY_NUMBER)))
    finite = found.filter(pc.invert(matches(found, spelling.INFINITY)))
    kinds, undetected = len(finite.unique()), first(words, spelling.NOT_DETECTED, False) is None
    few = len(finite) < len(words) and kinds <= len(words.unique())
    if kinds == 0 or (not undetected and (few or (signed and kinds <= MOST_LABELS))):
        return None
    hint = f" If that line is the header, pass header={grid.place(0)[5:]}." if row == 0 else ""
    raise InputError(
        f"{_describe(grid, name, row)}, which is not a number, though {len(found)} of its "
        f"{len(cells)} cells are. Correct it (a value under a detection limit is written as "
        f"<0.05), pass missing=[{spelling.shorten(cells[row].as_py())}] if it means no value, or "
        f"pass text_columns=[{name!r}] to keep the column as text.{hint}"
    )


def _by_mark(cells: Cells) -> dict[str, Cells]:
    if (whole := integers(cells)) is not None:
        return {".": whole, ",": whole}
    point = floats(cells, ".")
    comma = floats(cells, ",") if holds_any(cells, b".,") else point
    return {mark: values for mark, values in ((".", point), (",", comma)) if values is not None}


def _without(cells: Cells, marks: frozenset[str]) -> Cells:
    """Null for each cell that is one of the marks, in any case."""
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(marks, cells.type)), None, cells)


def _without_bounds(cells: Cells) -> tuple[Cells, np.ndarray | None]:
    below, above = (
        matches(cells, rf"[{signs}][^\pL]*[0-9].*").fill_null(False).to_numpy()
        for signs in ("<≤", ">≥")
    )
    if not (below | above).any():
        return cells, None
    bare = pc.replace_substring_regex(cells, f"^{spelling.BOUND}", "")
    return pc.if_else(below | above, bare, cells), above.astype(np.int8) - below


def _without_unit_sign(cells: Cells) -> tuple[Cells, bool]:
    """Remove a sign such as % or $ if every number has the same one."""
    row = first(cells, f".*{spelling.UNIT_SIGN}.*")
    if row is None or first(cells, spelling.ANY_NUMBER) is not None:
        return cells, False
    sign, space = re.findall(spelling.UNIT_SIGN, cells[row].as_py())[0], "[ \u00a0\u202f]?"
    return pc.replace_substring_regex(cells, f"^(-?)[{sign}]{space}|{space}[{sign}]$", r"\1"), True


def _without_unit_word(
    name: str, cells: Cells, grid: Grid, request: Request
) -> tuple[Cells, str | None]:
    """Remove a unit such as "min" if every number has the same one, and return it too.

    A column of quantities in several units, or among other words, stays text with a warning.
    """
    number = f"(?:{spelling.ANY_NUMBER})"
    sample = cells.drop_null()[:HEAD]
    pattern = f"^{number}{SPACE}?(?P<unit>{spelling.UNIT_WORD})$"
    quantities = sample.filter(pc.invert(matches(sample, number)))
    units = pc.struct_field(pc.extract_regex(quantities, pattern).drop_null(), "unit").to_pylist()
    if not units:
        return cells, None
    suffix = f"{SPACE}?{re.escape(units[0])}"
    if first(cells, f"{number}{suffix}|{spelling.NOT_DETECTED}", False) is None:
        return pc.replace_substring_regex(cells, f"([0-9.]){suffix}$", r"\1"), units[0]
    spaced = f"{number}{SPACE}{spelling.UNIT_WORD}"
    # Without the space, such cells are more often codes, like the wells 1A and 1B.
    if 2 * pc.sum(matches(sample, spaced)).as_py() > len(sample):
        request.say(
            f"{_describe(grid, name, first(cells, number + suffix, False))}, where other cells "
            f"are numbers in {units[0]!r}. The column is not read as numbers unless they all have "
            f"one unit. Correct it, or confirm that it is text with text_columns=[{name!r}]."
        )
    return cells, None


def _are_identifiers(cells: Cells, name: str, missing: list[float]) -> bool:
    """Whole numbers are labels if they name rows, or if a float would lose some of their digits."""
    if cells.null_count == len(cells) or not holds_only(cells, b"0123456789+-"):
        return False
    padded = pc.any(pc.not_equal(cells.filter(pc.starts_with(cells, "0")), "0")).as_py()
    is_long = pc.greater(pc.binary_length(cells), 15)
    long = cells.filter(is_long).to_pylist() if pc.any(is_long).as_py() else []
    long = [cell for cell in long if spelling.as_float(cell) not in missing]
    inexact = (len(cell) > 17 or abs(int(cell)) > spelling.LARGEST_EXACT_INTEGER for cell in long)
    return name.partition(".")[0] == ROW_NAME or padded or any(inexact)


def _detect_decimal(columns: list[NumericColumn], grid: Grid) -> str:
    """One cell such as 0,5 settles the mark for the whole table; 1,234 settles nothing."""
    evidence: dict[str, str] = {}
    for column in columns:
        for decimal, other in spelling.OTHER_MARK.items():
            if other not in column.values and decimal not in evidence:
                row = first(column.cells, spelling.NUMBER[other], False)
                evidence[decimal] = _describe(grid, column.name, row)
    if len(evidence) == 2:
        raise InputError(
            f"decimal points and decimal commas are mixed: {evidence['.']}, but {evidence[',']}. "
            "Use one decimal mark throughout, or name a column that is text in text_columns."
        )
    # Semicolons come from locales in which a point groups thousands.
    doubtful = ".*[.,].*" if grid.separator == ";" else ".*,.*"
    for column in () if evidence else columns:
        differ = column.values["."] is not column.values[","]
        if differ and (row := first(column.cells, doubtful)) is not None:
            raise InputError(
                f"{_describe(grid, column.name, row)}, where the mark may start the decimals or "
                'group thousands. Pass the decimal mark: decimal="." or decimal=",".'
            )
    return next(iter(evidence), ".")


def _finished(column: NumericColumn, decimal: str, grid: Grid) -> Cells:
    name, cells, values = column.name, column.cells, column.values.get(decimal)
    if values is None:
        raise InputError(
            f"{_describe(grid, name, first(cells, spelling.NUMBER[decimal], False))}, which is "
            f'not a number with decimal="{decimal}". Correct the cell, pass '
            f'decimal="{spelling.OTHER_MARK[decimal]}", or pass text_columns=[{name!r}].'
        )
    if values.type == pa.int64():
        return values
    if pc.any(infinite := pc.is_inf(values)).as_py():
        row = first(pc.if_else(infinite, cells, None), spelling.INFINITY, False)
        if row is not None:
            raise InputError(
                f"{_describe(grid, name, row)}, which is too large for float64. "
                f"Correct the cell, or pass text_columns=[{name!r}]."
            )
    whole = not values.null_count and holds_only(
        cells, WHOLE + spelling.OTHER_MARK[decimal].encode()
    )
    exact = whole and pc.max(pc.abs(values)).as_py() <= spelling.LARGEST_EXACT_INTEGER
    return values.cast(pa.int64(), safe=False) if exact else values
