"""Find the header, and where the data start, in the first rows of a table."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import dropwhile, islice, pairwise, takewhile
from typing import NamedTuple

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.io.delimited import Row
from msal_numpyro.io.spelling import NOT_DETECTED, is_number, is_word, shorten

# The layout is judged from this many rows: far more than any title takes, and quick to examine.
SAMPLE_ROWS = 200
# Further columns add time and no evidence.
SAMPLE_COLUMNS = 300
# However wide a table is, this many of its rows are examined, to get past a title and the header.
MIN_SAMPLE_ROWS = 10
# Comments do not count towards the sample, since an instrument may write thousands above the data.
MAX_COMMENT_LINES = 5000
# This allows for TrackMate, which writes three rows of names and units under its header.
MAX_UNIT_ROWS = 3
# If a larger fraction of the rows starts like #1 or #ff0000, the # is part of a code.
MAX_COMMENTED_FRACTION = 0.8
YEARS = range(1900, 2101)
# A small English word, a colon or a final full stop marks a comment as a sentence, not as names.
PROSE = re.compile(r" (and|are|by|for|from|in|is|of|on|the|to|was|were|with) |: |[a-z]{3}\.\s*$")


class Layout(NamedTuple):
    """The number of columns, the header if there is one, and the sampled rows of data below it."""

    width: int
    header: Row | None
    data: list[Row]


def sample_rows(rows: Iterator[Row]) -> list[Row]:
    """Take enough of the first rows to judge by. A very wide row counts as several."""
    sample = []
    count = 0
    for row in islice(rows, SAMPLE_ROWS + MAX_COMMENT_LINES):
        sample.append(row)
        if not row.starts_with_hash:
            weight = 1 + len(row.cells) // SAMPLE_COLUMNS
            count += min(weight, SAMPLE_ROWS // MIN_SAMPLE_ROWS)
        if count >= SAMPLE_ROWS:
            break
    return sample


def without_comments(rows: list[Row]) -> list[Row]:
    """Drop the rows that start with #, unless nearly all do because their first cell is a code."""
    plain = [row for row in rows if not row.starts_with_hash]
    if not plain:
        return rows
    records = [row for row in rows if row.line >= plain[0].line and has_number(row.cells)]
    n_codes = sum(row.starts_with_hash and row.text[1:2].isalnum() for row in records)
    return plain if n_codes <= MAX_COMMENTED_FRACTION * len(records) else rows


def usual_width(rows: list[list[str]]) -> int:
    """Return the commonest number of fields, among the rows with numbers if there are any."""
    typical = list(filter(has_number, rows)) or [cells for cells in rows if len(cells) > 1] or rows
    return Counter(map(len, typical)).most_common(1)[0][0]


def has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def fits(cells: list[str], width: int) -> bool:
    """Return whether a row has `width` fields, apart from trailing separators."""
    return _filled_width(cells) <= width <= len(cells)


def find_layout(rows: list[Row], header: bool | int | None) -> Layout:
    """Work out the layout from the sampled rows and from the caller's `header` argument.

    The data start at the first row with a number in a numeric column. The header is the best of
    the rows above it that has a word in such a column, or else the last comment above it.
    """
    if isinstance(header, int) and not isinstance(header, bool):
        if rows[0].line != header:
            raise InputError(
                Option("header", header), ", but that line is empty. Count lines from 1."
            )
        data = without_comments(rows[1:])
        width = _table_width(data if rows[0].starts_with_hash and data else rows)
        return Layout(width, rows[0], data)
    plain = without_comments(rows)
    width = _table_width(plain)
    if header is False:
        # A single cell of words above a table of several columns is a title.
        data = list(
            dropwhile(lambda row: width > 1 and len(row.cells) == 1 and is_word(row.text), plain)
        )
        return Layout(width, None, data)
    numeric = _numeric_columns(plain, width)
    data_indices = (
        index
        for index, row in enumerate(plain)
        if fits(row.cells, width) and any(is_number(row.cells[column]) for column in numeric)
    )
    start = next(data_indices, 0)
    possible_headers = [
        index
        for index, row in enumerate(plain[:start])
        if (names := header_names(row, width)) and any(is_word(names[column]) for column in numeric)
    ]
    if possible_headers:
        best = max(possible_headers, key=lambda index: _header_rank(plain, index, width))
    elif numeric and (comment := _header_comment(rows, plain[start], width, bool(header))):
        return Layout(width, comment, [row for row in plain if row.line > comment.line])
    elif header or not numeric:
        best = next((index for index, row in enumerate(plain) if header_names(row, width)), 0)
    else:
        _confirm_no_header(plain, start, width, numeric)
        return Layout(width, None, plain)
    for row in plain[:best]:
        if sum(map(is_number, row.cells)) > sum(map(is_word, row.cells)):
            raise InputError(
                f"line {row.line} looks like data ({show(row)}), but lies above what looks "
                "like the header. Correct it, or pass ",
                Option("header", plain[best].line),
                " to skip it.",
            )
    return Layout(width, plain[best], plain[best + 1 :])


def header_names(row: Row, width: int) -> list[str] | None:
    """Return a name or "" for each column, or None if the row cannot be a header."""
    names = [cell.strip() for cell in row.cells]
    # `numpy.savetxt` puts # before the header, whereas in "# of cells" it is part of the name.
    if row.starts_with_hash and not names[0].startswith("# of "):
        first = names[0].lstrip("# ")
        names = [first, *names[1:]] if first else names[1:]
    if width > 2 and _filled_width(names) == 1:  # One cell above a wide table is a title.
        return None
    if len(names) == width - 1 and not row.starts_with_hash:  # R gives its row names no name.
        return ["", *names]
    return names[:width] if fits(names, width) else None


def unit_rows(layout: Layout, missing: list[str]) -> list[Row]:
    """Return the rows between the header and the numbers that hold dashes or words seen only there.

    A word that recurs further down, or that means "not detected", is a value and not a unit.
    """
    rows = list(takewhile(lambda row: not has_number(row.cells), layout.data))
    if not layout.header or not 0 < len(rows) <= MAX_UNIT_ROWS or rows == layout.data:
        return []
    numeric = _numeric_columns(layout.data, layout.width)
    values = {cell.strip() for row in layout.data[len(rows) :] for cell in row.cells} | {*missing}

    def holds_units(row: Row) -> bool:
        words = {row.cells[column].strip() for column in numeric if is_word(row.cells[column])}
        is_dashes = not "".join(row.cells).strip("-–— ")
        return is_dashes or any(not re.fullmatch(NOT_DETECTED, word) for word in words - values)

    units = list(takewhile(lambda row: fits(row.cells, layout.width) and holds_units(row), rows))
    # Several words at the top of a table's only numeric column are too weak a sign of units.
    return units if len(numeric) > 1 or len(units) == 1 else []


def show(row: Row) -> str:
    """Quote the start of a row for a message."""
    return shorten(" | ".join(row.cells[:SAMPLE_COLUMNS]))


def _filled_width(cells: list[str]) -> int:
    """Return the number of cells up to the last that is not blank."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1].strip()), 0)


def _table_width(rows: list[Row]) -> int:
    """Return the usual number of fields, less any last ones that are blank in every row."""
    width = usual_width([row.cells for row in rows])
    return max(filled for row in rows if (filled := _filled_width(row.cells)) <= width)


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    """Return the positions of the columns that have at least as many numbers as words."""
    body = [row.cells for row in rows if fits(row.cells, width) and has_number(row.cells)]
    numeric = (
        position
        for position, cells in enumerate(zip(*body, strict=False))
        if sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells[1:])))
    )
    return list(islice(numeric, SAMPLE_COLUMNS))


def _header_comment(rows: list[Row], first_data: Row, width: int, is_required: bool) -> Row | None:
    """Return the last comment with words above the data, if it names each column.

    Unless the caller says that there is a header, it must also hold no number and be no sentence.
    """
    for row in reversed(rows[: rows.index(first_data)]):
        has_word = re.search(r"(^|[#\s,;])[^\W\d]", row.text)
        if row.starts_with_hash and has_word:
            names = header_names(row, width)
            is_prose = PROSE.search(row.text) and not re.search("[,;|\t]", row.text)
            return row if names and (is_required or not (is_prose or has_number(names))) else None
    return None


def _header_rank(rows: list[Row], index: int, width: int) -> tuple[bool, int, bool]:
    """Rank a possible header: it should fit the table, name many columns, and not be a title.

    A title is a row that an empty line sets apart from a further row of words.
    """
    row, below = rows[index : index + 2]
    names = header_names(row, width) or []
    n_named = sum(map(bool, names)) + (not names[0])  # A column of row names needs no name.
    is_title = below.line > row.line + 1 and all(map(is_word, filter(str.strip, below.cells)))
    return fits(row.cells, width), n_named, not is_title


def _confirm_no_header(rows: list[Row], start: int, width: int, numeric: list[int]) -> None:
    """Refuse a table that seems to have no header, if its first rows may be something else."""
    first = rows[start]
    for row in rows[:start]:
        if not fits(row.cells, width):
            raise InputError(
                f"line {row.line} has {len(row.cells)} field(s) ({show(row)}), but line "
                f"{first.line} has {width}. Correct the line or, if it is a title and the table "
                "has no header, pass ",
                Option("header", False),
                ".",
            )
    cells = [first.cells[column].strip() for column in numeric]
    later_rows = (row.cells for row in rows[start + 1 :] if fits(row.cells, width))
    below = [row[column] for row in later_rows for column in numeric]
    if any(map(is_word, cells)) or _are_numeric_names(cells, below):
        raise InputError(
            f"line {first.line} ({show(first)}) may be a header with numbers as names or a "
            "row of data. Pass ",
            Option("header", True),
            " or ",
            Option("header", False),
            ".",
        )


def _are_numeric_names(cells: list[str], below: list[str]) -> bool:
    """Return whether rising whole numbers look like the names of columns.

    They do if they are pandas' 0, 1, 2, if they are years, or if they are evenly spaced, as
    wavelengths are, above cells with decimals.
    """
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    values = [int(cell) for cell in cells]
    steps = {later - earlier for earlier, later in pairwise(values)}
    has_decimals_below = any("." in cell or "," in cell for cell in below)
    return min(steps) > 0 and (
        values == list(range(len(values)))
        or all(value in YEARS for value in values)
        or (len(values) > 2 and len(steps) == 1 and has_decimals_below)
    )
