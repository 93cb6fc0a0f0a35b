"""Decide which columns of text hold numbers, and parse them."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Message, Option
from msal_numpyro.io import spelling
from msal_numpyro.io.delimited import WHITESPACE
from msal_numpyro.io.grid import ROW_NAME, Grid
from msal_numpyro.io.numbers import (
    Cells,
    first_match,
    first_mismatch,
    holds_any,
    holds_only,
    matches,
    parse_floats,
    parse_integers,
)
from msal_numpyro.io.request import Request

DIGITS = b"0123456789"
# The space before a unit may be an ordinary one or one of two that do not break a line.
SPACE = "[ \u00a0\u202f]"
# This many cells are enough for a first look at a column, and few enough to go through in Python.
SAMPLE_CELLS = 100
# Beside a word such as "control", up to this many values such as 5% and 10% are taken for the
# names of doses. The number is a judgement.
MAX_DOSE_LEVELS = 10


@dataclass(frozen=True)
class NumericColumn:
    """A column of numbers, before the table's decimal mark is known."""

    name: str
    # The text of each number, without its unit or its < or >. A missing value is null.
    cells: Cells
    # This is -1 for a cell such as <0.05, 1 for one such as >90, and 0 for an exact value.
    sides: np.ndarray | None
    # The parsed numbers, under each decimal mark with which every cell is a number.
    values: dict[str, Cells]


def typed_columns(
    grid: Grid, names: list[str], request: Request
) -> tuple[dict[str, Cells], dict[str, np.ndarray]]:
    """Return each column as numbers or as text, and the sides on which cells are censored."""
    columns = {name: grid.columns[name] for name in names}
    numeric = []
    for name in names:
        if columns[name].type == pa.large_string() and name not in grid.texts:
            _reject_rows_inside_a_cell(name, grid)
            if column := _as_numeric(name, grid, request):
                numeric.append(column)
            else:
                columns[name] = pc.utf8_trim_whitespace(columns[name])
    decimal = request.decimal or _detect_decimal_mark(numeric, grid)
    columns |= {column.name: _checked_values(column, decimal, grid) for column in numeric}
    sides = {name: grid.sides[name] for name in names if name in grid.sides}
    sides |= {column.name: column.sides for column in numeric if column.sides is not None}
    return columns, sides


def _describe_cell(grid: Grid, name: str, row: int | None) -> str:
    assert row is not None
    cell = spelling.shorten(grid.columns[name][row].as_py().strip())
    return f"column {name!r} has {cell} on {grid.place(row)}"


def _reject_rows_inside_a_cell(name: str, grid: Grid) -> None:
    """Refuse a cell that holds whole rows, as the text between two stray quotes does."""
    cells = grid.columns[name]
    if grid.separator is None or len(grid.columns) == 1 or not holds_any(cells, b"\r\n"):
        return
    for row in pc.indices_nonzero(matches(cells, "(?s).*[\r\n].*")).to_pylist():
        cell = cells[row].as_py()
        n_separators = cell.count(" " if grid.separator == WHITESPACE else grid.separator)
        if n_separators == len(re.findall("\r\n?|\n", cell)) * (len(grid.columns) - 1):
            raise InputError(
                f"a quote on {grid.place(row)} is closed only on a later line, and what it "
                f"encloses looks like rows ({spelling.shorten(cell)}). Remove the stray quotes "
                "or, if this is one cell, pass ",
                Option("text_columns", [name]),
                ".",
            )


def _as_numeric(name: str, grid: Grid, request: Request) -> NumericColumn | None:
    """Return None for a column of text, and refuse one that mixes numbers with stray words."""
    cells = grid.without_decimal_marks.get(name, grid.columns[name])
    missing = request.missing_marks
    sample = [cell for cell in cells[:SAMPLE_CELLS].to_pylist() if cell not in missing]
    if any(map(spelling.is_word, sample)) and not _may_hold_a_number(cells):
        return None
    cells, values = _without_missing(cells, sample, missing)
    sides = None
    unit = None
    has_unit_sign = False
    if not values:
        cells, sides = _without_inequalities(cells)
        cells, has_unit_sign = _without_unit_sign(cells)
        cells, unit = _without_unit_word(name, cells, grid, request)
        values = _parse_with_each_mark(cells)
    numbers = cells if values else cells.filter(matches(cells, spelling.ANY_NUMBER))
    # A column such as <18, 18-65 and >65 has no exact value, and names classes.
    if sides is not None:
        has_no_exact_value = np.count_nonzero(sides) >= len(numbers) - numbers.null_count
        has_both_sides = sides.min() < 0 < sides.max()
        if has_no_exact_value and (not values or has_both_sides):
            return None
    if _are_identifiers(numbers, name, request.missing_numbers):
        return None
    row = None if values else first_mismatch(cells, spelling.ANY_NUMBER)
    if row is None:  # No cell is a stray word.
        if unit:
            request.say(
                f"column {name!r} is read as numbers, without the unit {unit!r} that follows "
                "each. If it is no measurement, pass ",
                Option("text_columns", [name]),
                ".",
            )
        return NumericColumn(name, cells, sides, values)
    if _are_labels(cells, numbers, has_unit_sign):
        return None
    hint = ""
    if row == 0 and grid.lines is not None:
        header = Option("header", int(grid.lines[0]))
        hint = Message(" If that line is the header, pass ", header, ".")
    mark = cells[row].as_py()
    raise InputError(
        f"{_describe_cell(grid, name, row)}, which is not a number, though {len(numbers)} of its "
        f"{len(cells)} cells are. Correct it (a value under a detection limit is written as "
        "<0.05), pass ",
        Option("missing", [mark], f"[{spelling.shorten(mark)}]"),
        " if it means no value, or pass ",
        Option("text_columns", [name]),
        " to keep the column as text.",
        hint,
    )


def _may_hold_a_number(cells: Cells) -> bool:
    """Return whether any cell has a digit before its first letter."""
    return holds_any(cells, DIGITS) and first_match(cells, r"[^\pL]*[0-9].*") is not None


def _without_missing(
    cells: Cells, sample: list[str], missing: list[str]
) -> tuple[Cells, dict[str, Cells]]:
    """Put null for missing values. Return the cells, and their values if the rest are numbers."""
    # Arrow lowers the case of ASCII letters only, as `bytes.lower` does.
    marks = spelling.MISSING | {mark.encode().lower().decode() for mark in missing}
    # Usually the first cells show every mark in use, and removing just those is much quicker.
    for mark in {cell for cell in sample if cell.lower() in marks}:
        cells = pc.if_else(pc.equal(cells, mark), None, cells)
    values = {} if missing else _parse_with_each_mark(cells)
    if values and not any(pc.any(pc.is_nan(parsed)).as_py() for parsed in values.values()):
        return cells, values
    cells = pc.utf8_trim_whitespace(cells)
    if holds_any(cells, b"'"):  # Spreadsheets put an apostrophe before a number typed as text.
        cells = pc.replace_substring_regex(cells, "^'([^']*)'?$", r"\1")
    cells = pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(marks, cells.type)), None, cells)
    return cells, _parse_with_each_mark(cells)


def _parse_with_each_mark(cells: Cells) -> dict[str, Cells]:
    """Return the values under each decimal mark with which every cell is a number."""
    if (integers := parse_integers(cells)) is not None:
        return {".": integers, ",": integers}
    point = parse_floats(cells, ".")
    comma = parse_floats(cells, ",") if holds_any(cells, b".,") else point
    return {mark: values for mark, values in ((".", point), (",", comma)) if values is not None}


def _without_inequalities(cells: Cells) -> tuple[Cells, np.ndarray | None]:
    """Turn <0.05 into 0.05, and return the side on which each cell is censored, if any is."""
    below, above = (
        matches(cells, rf"[{signs}][^\pL]*[0-9].*").fill_null(False).to_numpy()
        for signs in ("<≤", ">≥")
    )
    if not (below | above).any():
        return cells, None
    detection_limits = pc.replace_substring_regex(cells, f"^{spelling.INEQUALITY}", "")
    return pc.if_else(below | above, detection_limits, cells), above.astype(np.int8) - below


def _without_unit_sign(cells: Cells) -> tuple[Cells, bool]:
    """Remove a sign such as % or $ if every number has one, and return whether it was removed."""
    row = first_match(cells, f".*{spelling.UNIT_SIGN}.*")
    if row is None or first_match(cells, spelling.ANY_NUMBER) is not None:
        return cells, False
    sign = re.findall(spelling.UNIT_SIGN, cells[row].as_py())[0]
    pattern = f"^(-?)[{sign}]{SPACE}?|{SPACE}?[{sign}]$"
    return pc.replace_substring_regex(cells, pattern, r"\1"), True


def _without_unit_word(
    name: str, cells: Cells, grid: Grid, request: Request
) -> tuple[Cells, str | None]:
    """Remove a unit such as "min" if every number has the same one, and return it too.

    A column of quantities in several units, or among other words, stays text with a warning.
    """
    number = f"(?:{spelling.ANY_NUMBER})"
    sample = cells.drop_null()[:SAMPLE_CELLS]
    pattern = f"^{number}{SPACE}?(?P<unit>{spelling.UNIT_WORD})$"
    quantities = sample.filter(pc.invert(matches(sample, number)))
    units = pc.struct_field(pc.extract_regex(quantities, pattern).drop_null(), "unit").to_pylist()
    if not units:
        return cells, None
    suffix = f"{SPACE}?{re.escape(units[0])}"
    if (row := first_mismatch(cells, f"{number}{suffix}|{spelling.NOT_DETECTED}")) is None:
        return pc.replace_substring_regex(cells, f"([0-9.]){suffix}$", r"\1"), units[0]
    # Without a space before the letters, such cells are more often codes, like wells 1A and 1B.
    if 2 * pc.sum(matches(sample, number + SPACE + spelling.UNIT_WORD)).as_py() > len(sample):
        request.say(
            f"{_describe_cell(grid, name, row)}, where other cells are numbers in {units[0]!r}. "
            "The column is not read as numbers unless they all have one unit. Correct it, or "
            "confirm that it is text with ",
            Option("text_columns", [name]),
            ".",
        )
    return cells, None


def _are_identifiers(cells: Cells, name: str, missing: list[float]) -> bool:
    """Return whether whole numbers name rows, have leading zeros, or are too long for a float."""
    if cells.null_count == len(cells) or not holds_only(cells, DIGITS + b"+-"):
        return False
    has_leading_zeros = pc.any(pc.not_equal(cells.filter(pc.starts_with(cells, "0")), "0")).as_py()
    # A float holds every integer of 15 digits, some of 16, and none longer than a sign and 16.
    is_long = pc.greater(pc.binary_length(cells), 15)
    long_cells = cells.filter(is_long).to_pylist() if pc.any(is_long).as_py() else []
    loses_digits = (
        len(cell) > 17 or abs(int(cell)) > spelling.MAX_EXACT_INTEGER
        for cell in long_cells
        if spelling.as_float(cell) not in missing
    )
    return name.partition(".")[0] == ROW_NAME or has_leading_zeros or any(loses_digits)


def _are_labels(cells: Cells, numbers: Cells, has_unit_sign: bool) -> bool:
    """Return whether a mix of words and numbers is text, and not measurements with stray words."""
    words = cells.filter(pc.invert(matches(cells, spelling.ANY_NUMBER)))
    finite = numbers.filter(pc.invert(matches(numbers, spelling.INFINITY)))
    n_distinct = len(finite.unique())
    if n_distinct and first_mismatch(words, spelling.NOT_DETECTED) is None:
        return False
    is_mostly_words = len(finite) < len(words) and n_distinct <= len(words.unique())
    return not n_distinct or is_mostly_words or (has_unit_sign and n_distinct <= MAX_DOSE_LEVELS)


def _detect_decimal_mark(columns: list[NumericColumn], grid: Grid) -> str:
    """Return the table's decimal mark. One cell such as 0,5 settles it; 1,234 settles nothing."""
    # A cell that is no number under one mark is evidence for the other.
    evidence: dict[str, str] = {}
    for column in columns:
        for decimal, other in spelling.OTHER_MARK.items():
            if other not in column.values and decimal not in evidence:
                row = first_mismatch(column.cells, spelling.NUMBER[other])
                evidence[decimal] = _describe_cell(grid, column.name, row)
    if len(evidence) == 2:
        raise InputError(
            f"decimal points and decimal commas are mixed: {evidence['.']}, but {evidence[',']}. "
            "Use one decimal mark throughout, or name a column that is text in ",
            Option("text_columns"),
            ".",
        )
    if evidence:
        return next(iter(evidence))
    # Semicolons come from locales in which a point groups thousands, so there 1.234 is ambiguous.
    ambiguous = ".*[.,].*" if grid.separator == ";" else ".*,.*"
    for column in columns:
        # A column without points or commas holds the very same values under both marks.
        mark_matters = column.values["."] is not column.values[","]
        if mark_matters and (row := first_match(column.cells, ambiguous)) is not None:
            raise InputError(
                f"{_describe_cell(grid, column.name, row)}, where the mark may start the decimals "
                "or group thousands. Pass the decimal mark: ",
                Option("decimal", "."),
                " or ",
                Option("decimal", ","),
                ".",
            )
    return "."


def _checked_values(column: NumericColumn, decimal: str, grid: Grid) -> Cells:
    """Return the column under this decimal mark, as int64 if it is written as whole numbers."""
    name = column.name
    other_mark = spelling.OTHER_MARK[decimal]
    if (values := column.values.get(decimal)) is None:
        row = first_mismatch(column.cells, spelling.NUMBER[decimal])
        raise InputError(
            f"{_describe_cell(grid, name, row)}, which is not a number with ",
            Option("decimal", decimal),
            ". Correct the cell, pass ",
            Option("decimal", other_mark),
            ", or pass ",
            Option("text_columns", [name]),
            ".",
        )
    if values.type == pa.int64():
        return values
    is_infinite = pc.is_inf(values)
    if pc.any(is_infinite).as_py():
        row = first_mismatch(pc.if_else(is_infinite, column.cells, None), spelling.INFINITY)
        if row is not None:
            raise InputError(
                f"{_describe_cell(grid, name, row)}, which is too large for float64. "
                "Correct the cell, or pass ",
                Option("text_columns", [name]),
                ".",
            )
    integer_characters = DIGITS + f"+-−{spelling.GROUP_MARKS}{other_mark}".encode()
    is_integer = not values.null_count and holds_only(column.cells, integer_characters)
    is_exact = is_integer and pc.max(pc.abs(values)).as_py() <= spelling.MAX_EXACT_INTEGER
    return values.cast(pa.int64(), safe=False) if is_exact else values
