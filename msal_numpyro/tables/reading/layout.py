"""Find the header, and where the data start, in the first rows of a table."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.delimited import Row
from msal_numpyro.tables.reading.spelling import NOT_DETECTED, is_number, is_word, shorten

SAMPLE_ROWS, SAMPLE_COLUMNS, MOST_COMMENTS, MOST_UNIT_ROWS = 200, 300, 5000, 3
YEARS = range(1900, 2101)
PROSE = re.compile(r" (and|are|by|for|from|in|is|of|on|the|to|was|were|with) |: |[a-z]{3}\.\s*$")


class Layout(NamedTuple):
    width: int
    header: Row | None
    data: list[Row]  # those of the first rows that are below the header and are no comments


def head(rows: Iterator[Row]) -> list[Row]:
    """Enough rows to judge by, and fewer of a very wide table."""
    found, count = [], 0
    for row in islice(rows, SAMPLE_ROWS + MOST_COMMENTS):
        found.append(row)
        count += 0 if row.hashed else min(1 + len(row.cells) // SAMPLE_COLUMNS, 20)
        if count >= SAMPLE_ROWS:
            break
    return found


def uncommented(rows: list[Row]) -> list[Row]:
    """All of them if nearly every record starts with a hash, as #1 and #ff0000 do."""
    plain = [row for row in rows if not row.hashed]
    below = [row for row in rows if plain and row.line >= plain[0].line and _has_number(row.cells)]
    codes = sum(row.hashed and row.text[1:2].isalnum() for row in below)
    return plain if plain and codes <= 0.8 * len(below) else rows


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of fields, among the rows with numbers if there are any."""
    several = [cells for cells in rows if len(cells) > 1]
    return Counter(map(len, list(filter(_has_number, rows)) or several or rows)).most_common(1)[0][
        0
    ]


def filled_width(cells: list[str]) -> int:
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)


def fits(cells: list[str], width: int) -> bool:
    """Whether a row has `width` fields, apart from trailing separators."""
    return filled_width(cells) <= width <= len(cells)


def find_layout(rows: list[Row], header: bool | int | None) -> Layout:
    if isinstance(header, int) and not isinstance(header, bool):
        if rows[0].line != header:
            raise InputError(f"header={header}, but that line is empty. Count lines from 1.")
        data = uncommented(rows[1:])
        return Layout(_table_width(data if rows[0].hashed and data else rows), rows[0], data)
    plain = uncommented(rows)
    width = _table_width(plain)
    numeric = _numeric_positions(plain, width)
    starts = (
        at
        for at, row in enumerate(plain)
        if fits(row.cells, width) and any(is_number(row.cells[j]) for j in numeric)
    )
    start = next(starts, 0)
    if header is False:
        titles = takewhile(lambda row: len(row.cells) == 1 < width and is_word(row.text), plain)
        return Layout(width, None, plain[len(list(titles)) :])
    candidates = [
        at
        for at, row in enumerate(plain[:start])
        if (names := header_names(row, width)) and any(is_word(names[j]) for j in numeric)
    ]
    if candidates:
        index = max(candidates, key=lambda at: _header_rank(plain, at, width))
    elif numeric and (comment := _header_comment(rows, plain[start], width, header)):
        return Layout(width, comment, [row for row in plain if row.line > comment.line])
    elif header or not numeric:
        index = next((at for at, row in enumerate(plain) if header_names(row, width)), 0)
    else:
        _confirm_no_header(plain, start, width, numeric)
        return Layout(width, None, plain)
    for row in plain[:index]:
        if sum(map(is_number, row.cells)) > sum(map(is_word, row.cells)):
            raise InputError(
                f"line {row.line} looks like data ({show(row)}), but lies above what looks "
                f"like the header. Correct it, or pass header={plain[index].line} to skip it."
            )
    return Layout(width, plain[index], plain[index + 1 :])


def header_names(row: Row, width: int) -> list[str] | None:
    """A name for each column, "" where there is none, or None if the row cannot be a header."""
    names = [cell.strip() for cell in row.cells]
    if row.hashed and not names[0].startswith("# of "):  # as `numpy.savetxt` writes it
        names[:1] = filter(None, [names[0].lstrip("# ")])
    if width > 2 and filled_width(names) == 1:
        return None
    if len(names) == width - 1 and not row.hashed:  # R leaves out the name of its row names
        return ["", *names]
    return names[:width] if fits(names, width) else None


def unit_rows(layout: Layout, missing: list[str]) -> list[Row]:
    """Rows under the header with dashes, or with words that never recur, above the numbers."""
    rows = list(takewhile(lambda row: not _has_number(row.cells), layout.data))
    if not layout.header or not 0 < len(rows) <= MOST_UNIT_ROWS or rows == layout.data:
        return []
    numeric = _numeric_positions(layout.data, layout.width)
    values = {cell.strip() for row in layout.data[len(rows) :] for cell in row.cells} | {*missing}

    def holds_units(row: Row) -> bool:
        words = {row.cells[at].strip() for at in numeric if is_word(row.cells[at])} - values
        dashes = not "".join(row.cells).strip("-–— ")
        return dashes or any(not re.fullmatch(NOT_DETECTED, word) for word in words)

    units = list(takewhile(lambda row: fits(row.cells, layout.width) and holds_units(row), rows))
    return units if len(numeric) > 1 or len(units) == 1 else []


def show(row: Row) -> str:
    return shorten(" | ".join(row.cells[:SAMPLE_COLUMNS]))


def _has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _table_width(rows: list[Row]) -> int:
    width = usual_width([row.cells for row in rows])
    return max(filled for row in rows if (filled := filled_width(row.cells)) <= width)


def _numeric_positions(rows: list[Row], width: int) -> list[int]:
    body = [row.cells for row in rows if fits(row.cells, width) and _has_number(row.cells)]
    numeric = (
        position
        for position, cells in enumerate(zip(*body, strict=False))
        if sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells[1:])))
    )
    return list(islice(numeric, SAMPLE_COLUMNS))


def _header_comment(rows: list[Row], first: Row, width: int, required: int | None) -> Row | None:
    """The last worded comment above the data, if it names each column and is no sentence."""
    for row in reversed(rows[: rows.index(first)]):
        if row.hashed and re.search(r"(^|[#\s,;])[^\W\d]", row.text):
            names = header_names(row, width)
            prose = PROSE.search(row.text) and not re.search("[,;|\t]", row.text)
            return row if names and (required or not (prose or _has_number(names))) else None
    return None


def _header_rank(rows: list[Row], index: int, width: int) -> tuple[bool, int, bool]:
    """Among equals the first wins, unless it is a title: set apart from a row of words."""
    row, below = rows[index : index + 2]
    names = header_names(row, width) or []
    title = below.line > row.line + 1 and all(map(is_word, filter(str.strip, below.cells)))
    return fits(row.cells, width), sum(map(bool, names)) + (not names[0]), not title


def _confirm_no_header(rows: list[Row], start: int, width: int, numeric: list[int]) -> None:
    first = rows[start]
    for row in rows[:start]:
        if not fits(row.cells, width):
            raise InputError(
                f"line {row.line} has {len(row.cells)} field(s) ({show(row)}), but line "
                f"{first.line} has {width}. Correct the line or, if it is a title and the table "
                "has no header, pass header=False."
            )
    cells = [first.cells[at].strip() for at in numeric]
    below = [row.cells[at] for row in rows[start + 1 :] if fits(row.cells, width) for at in numeric]
    if any(map(is_word, cells)) or _are_numeric_names(cells, below):
        raise InputError(
            f"line {first.line} ({show(first)}) may be a header with numbers as names or a "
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
