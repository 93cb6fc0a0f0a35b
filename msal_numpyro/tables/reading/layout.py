"""Find the header, and where the data start, in the first rows of a table."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.delimited import Row
from msal_numpyro.tables.reading.spelling import is_number, is_word, shorten

SAMPLE_ROWS = 200
YEARS = range(1900, 2101)


class Layout(NamedTuple):
    width: int
    header: Row | None
    start: int  # index of the first data row


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of fields, among the rows with numbers if there are any."""
    numeric = [cells for cells in rows if any(map(is_number, cells))]
    several = [cells for cells in rows if len(cells) > 1]
    return Counter(map(len, numeric or several or rows)).most_common(1)[0][0]


def filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def fits(cells: list[str], width: int) -> bool:
    """Whether a row has `width` fields, apart from trailing separators."""
    return filled_width(cells) <= width <= len(cells)


def find_layout(rows: list[Row], header: bool | int | None) -> Layout:
    if isinstance(header, int) and not isinstance(header, bool):
        index = next((index for index, row in enumerate(rows) if row.line == header), None)
        if index is None:
            raise InputError(
                f"header={header}, but line {header} is empty or beyond the end. "
                "Give the line of the column names, counted from 1."
            )
        return Layout(_table_width(rows[index:]), rows[index], index + 1)
    width = _table_width(rows)
    if header is False:
        untitled = (index for index, row in enumerate(rows) if not _is_bare_title(row, width))
        return Layout(width, None, next(untitled, 0))
    index = _header_index(rows, width, required=header is True)
    if index is None:
        data = (index for index, row in enumerate(rows) if not _is_comment(row, width))
        return Layout(width, None, next(data))
    for row in rows[:index]:
        if sum(map(is_number, row.cells)) > sum(map(is_word, row.cells)):
            raise InputError(
                f"line {row.line} looks like data ({_show(row)}), but lies above what looks "
                f"like the header. Correct it, or pass header={rows[index].line} to skip it."
            )
    return Layout(width, rows[index], index + 1)


def _table_width(rows: list[Row]) -> int:
    width = usual_width([row.cells for row in rows])
    return max(filled for row in rows if (filled := filled_width(row.cells)) <= width)


def _is_bare_title(row: Row, width: int) -> bool:
    return _is_comment(row, width) or (len(row.cells) == 1 < width and is_word(row.cells[0]))


def _is_comment(row: Row, width: int) -> bool:
    return row.cells[0].startswith("#") and not fits(row.cells, width)


def _header_index(rows: list[Row], width: int, *, required: bool) -> int | None:
    """The header is a row with words where the rows below it have numbers."""
    numeric = _numeric_positions(rows, width)
    first_data = next(
        (
            index
            for index, row in enumerate(rows)
            if fits(row.cells, width) and any(is_number(row.cells[at]) for at in numeric)
        ),
        0,
    )
    candidates = [
        index
        for index, row in enumerate(rows[:first_data])
        if (names := header_names(row, width)) and any(is_word(names[at]) for at in numeric)
    ]
    if candidates:
        return max(candidates, key=lambda index: _header_rank(rows, index, width))
    if required or not numeric:
        return next((index for index, row in enumerate(rows) if header_names(row, width)), 0)
    _confirm_no_header(rows, first_data, width, numeric)
    return None


def _numeric_positions(rows: list[Row], width: int) -> list[int]:
    body = [row.cells for row in rows if fits(row.cells, width) and any(map(is_number, row.cells))]
    return [
        position
        for position, cells in enumerate(zip(*body, strict=False))
        if sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells[1:])))
    ]


def header_names(row: Row, width: int) -> list[str] | None:
    """A name for each column, "" where there is none, or None if the row cannot be a header."""
    names = [cell.strip() for cell in row.cells]
    if names[0] == "#" and len(names) == width + 1:  # as `numpy.savetxt` writes it
        names = names[1:]
    if width > 2 and filled_width(names) == 1:
        return None
    if len(names) == width - 1:  # R leaves out the name of its row names
        return ["", *names]
    return names[:width] if fits(names, width) else None


def _header_rank(rows: list[Row], index: int, width: int) -> tuple[bool, int, bool, bool]:
    """Among equals the first wins, so a doubtful later row is reported and not skipped."""
    row = rows[index]
    names = header_names(row, width) or []
    named = sum(map(bool, names)) + (not names[0])
    comment = row.cells[0].startswith("#") and row.cells[0].strip() != "#"
    set_apart = rows[index + 1].line > row.line + 1
    return fits(row.cells, width), named, not comment, not (set_apart and _leads_block(rows, index))


def _leads_block(rows: list[Row], index: int) -> bool:
    """Whether the next row is all words, as a header is below a title."""
    return all(is_word(cell) for cell in rows[index + 1].cells if cell.strip())


def _confirm_no_header(rows: list[Row], first_data: int, width: int, numeric: list[int]) -> None:
    first = rows[first_data]
    for row in rows[:first_data]:
        if not fits(row.cells, width) and not _is_comment(row, width):
            raise InputError(
                f"line {row.line} has {len(row.cells)} field(s) ({_show(row)}), but line "
                f"{first.line} has {width}. Correct the line or, if it is a title and the table "
                "has no header, pass header=False."
            )
    cells = [first.cells[at].strip() for at in numeric]
    below = [
        row.cells[at] for row in rows[first_data + 1 :] if fits(row.cells, width) for at in numeric
    ]
    if any(map(is_word, cells)) or _are_numeric_names(cells, below):
        raise InputError(
            f"line {first.line} ({_show(first)}) may be a header with numbers as names or a "
            "row of data. Pass header=True or header=False."
        )


def _are_numeric_names(cells: list[str], below: list[str]) -> bool:
    """Whether cells look like names: pandas' 0, 1, 2, years, or an even scale over fractions."""
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    values = [int(cell) for cell in cells]
    steps = {later - earlier for earlier, later in pairwise(values)}
    over_fractions = any("." in cell or "," in cell for cell in below)
    return min(steps) > 0 and (
        values == list(range(len(values)))
        or all(value in YEARS for value in values)
        or (len(values) > 2 and len(steps) == 1 and over_fractions)
    )


def _show(row: Row) -> str:
    return shorten(" | ".join(row.cells))
