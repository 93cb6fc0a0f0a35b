"""Gather rows into named columns of text, refusing any row that does not fit."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, dropwhile, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.errors import InputError
from msal_numpyro.tables.limits import check_limits
from msal_numpyro.tables.reading import layout, workbook
from msal_numpyro.tables.reading.delimited import Row, split_columns
from msal_numpyro.tables.reading.request import Request
from msal_numpyro.tables.reading.spelling import is_number, shorten

ROW_NAME, BLANK = "row_name", "blank"
CHUNK_ROWS = 50_000  # Arrow holds text in a fraction of the memory of Python strings
DATE = re.compile(r"\s*[0-9]{1,4}[-/.:]\w{1,3}[-/.:][0-9]{2}")


@dataclass(frozen=True)
class Grid:
    columns: dict[str, pa.ChunkedArray]  # text, or numbers if the format declares them
    lines: np.ndarray | None = None  # of each row, in a format that has lines
    separator: str | None = None
    texts: frozenset[str] = frozenset()  # the columns that the format declares as text
    omitted: dict[str, str] = field(default_factory=dict)  # read only on request, and why
    unmarked: dict[str, pa.ChunkedArray] = field(default_factory=dict)  # see `workbook.py`
    sides: dict[str, np.ndarray] = field(default_factory=dict)  # -1 or 1 where censored
    dead: frozenset[str] = frozenset()  # channels of a cytometer that recorded no signal

    def without(self, lines: list[int]) -> "Grid":
        if not lines or self.lines is None:
            return self
        kept = ~np.isin(self.lines, lines)
        columns, unmarked = (
            {name: cells.filter(kept) for name, cells in group.items()}
            for group in (self.columns, self.unmarked)
        )
        return replace(self, columns=columns, unmarked=unmarked, lines=self.lines[kept])

    def place(self, row: int) -> str:
        return f"row {row} (counted from 0)" if self.lines is None else f"line {self.lines[row]}"


def collect_grid(
    rows: Iterator[Row], request: Request, text: bytes = b"", separator: str | None = None
) -> Grid:
    """`text` and `separator` are those from which the rows are split, if they are."""
    first_line = request.header or 1
    head = layout.head(dropwhile(lambda row: row.line < first_line, rows))
    if not head:
        raise InputError(
            f"the file is empty{f' from header={first_line} on' * (first_line > 1)}. "
            "Give a table with at least one row of data."
        )
    width, header, data = found = layout.find_layout(head, request.header)
    if not data:
        raise InputError(
            f"there are no data rows below the header on line {head[-1].line}. "
            "Add some or, if that line is data, pass header=False."
        )
    if (numbers := sum(map(is_number, data[-1].cells))) > request.widest:
        check_limits(1, numbers, 1)
    if header is None:  # a last column may be blank, or blank only so far
        width = max(width, min(len(row.cells) for row in data))
    names = _names(header, data, width, request) if header else None

    rest = None
    if separator and (following := next(rows, None)):
        rest = _regular_rest(text, separator, following, width)
        rows = chain([following], rows) if rest is None else iter(())
    body: Iterable[Row] = _data_rows(head, rows, found, request)
    stored = [] if separator else (body := list(body))
    columns, lines = gather(body, width, rest)
    positions, margins = _place_names(names, columns, is_sheet=not separator)
    respelled = [Row(row.line, [*map(workbook.without_decimal_mark, row.cells)]) for row in stored]
    unmarked = gather(respelled, width, None)[0] if stored else []
    return Grid(
        {name: columns[at] for name, at in positions.items()},
        lines,
        separator,
        omitted=dict.fromkeys(margins, BLANK),
        unmarked={name: unmarked[at] for name, at in positions.items() if stored},
    )


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return column.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:  # lists, structs and bytes that are not UTF-8
        texts = ["" if value is None else str(value) for value in column.to_pylist()]
        return pa.chunked_array([texts], pa.large_string())


def distinct(names: list[str]) -> list[str]:
    """A second `Units` becomes `Units.1`, as in pandas."""
    taken, seen, found = set(names), set(), []
    for name in names:
        if name and name in seen:
            name = next(
                new for n in range(1, len(taken) + 1) if (new := f"{name}.{n}") not in taken
            )
        taken.add(name)
        seen.add(name)
        found.append(name)
    return found


def _names(header: Row, data: list[Row], width: int, request: Request) -> list[str]:
    names = layout.header_names(header, width) or [name.strip() for name in _fitted(header, width)]
    sample = [row.cells for row in data if layout.fits(row.cells, width)]
    if len(header.cells) < width and sample:
        _confirm_row_names([cells[0] for cells in sample], header, width, request)
    counts = Counter(filter(None, names))
    for at, name in enumerate(names):
        if counts[name] > 1 and any(is_number(cells[at]) for cells in sample):
            raise InputError(
                f"the column name {shorten(name)} is a duplicate: it occurs {counts[name]} times. "
                "Give each column its own name or, if the table has no header, pass header=False."
            )
    return names


def _confirm_row_names(first: list[str], header: Row, width: int, request: Request) -> None:
    """A header that has merely lost a name would put the others over the wrong columns."""
    short = f"the header on line {header.line} has {width - 1} name(s) for {width} columns"
    cure = "add the missing name or, if the line is a title, delete it or pass header=False."
    fractions = all(re.fullmatch(r"\s*-?[0-9]*[.,][0-9]+\s*", cell) for cell in first)
    dated = all(map(DATE.match, first)) and re.search("(?i)dat[eu]|time|day", header.cells[0])
    if fractions or dated or (len(set(first)) < len(first) and "".join(first).strip()):
        raise InputError(f"{short}, and the first column does not look like row names: {cure}")
    if not header.text.startswith('"') and "".join(first).strip():  # R quotes its names
        request.say(f"{short}, so the first is taken as row names. If that is wrong, {cure}")


def _place_names(
    names: list[str] | None, columns: list[pa.ChunkedArray], is_sheet: bool
) -> tuple[dict[str, int], list[str]]:
    """Each name's position, and the names of blank margins."""
    used = [at for at, cells in enumerate(columns) if (names and names[at]) or not _is_blank(cells)]
    if not used or not len(columns[0]):
        raise InputError("no row of data is left. Give a table with at least one.")
    if names is None:  # position is all that names a column, so a blank one keeps its place
        positions = {f"x{at + 1}": at for at in range(len(columns))}
        inside = range(used[0] * is_sheet, used[-1] + 1)
        return positions, [name for name, at in positions.items() if at not in inside]
    # pandas writes each unnamed level of an index as an unnamed column before the named ones.
    n_levels = next((n for n, at in enumerate(used) if names[at]), 1)
    filled = [names[at] or (f"x{n}" if n > n_levels else ROW_NAME) for n, at in enumerate(used, 1)]
    return dict(zip(distinct(filled), used, strict=True)), []


def _data_rows(
    head: list[Row], later: Iterator[Row], found: layout.Layout, request: Request
) -> Iterator[Row]:
    """All below the header but units and comments."""
    data = {row.line for row in found.data}
    if units := [row.line for row in layout.unit_rows(found, request.missing)]:
        data -= {*request.skip(units, f"units or further names (header={units[-1]} takes these)")}
    top = found.header.line if found.header else 0
    first = (row for row in head if row.line in data or (row.hashed and row.line > top))
    hashes_are_data, records = any(row.hashed for row in found.data), []
    for row in chain(first, later):
        if hashes_are_data or not row.hashed or row.line in request.keep_lines:
            yield row
        elif layout.fits(row.cells, found.width) and (
            row.text[1:2].isalnum() or any(map(is_number, row.cells))
        ):
            records.append(row.line)
    request.skip(records, "commented out with #")


def _regular_rest(
    text: bytes, separator: str, first: Row, width: int
) -> tuple[list[pa.ChunkedArray], np.ndarray] | None:
    columns = split_columns(text, separator, first)
    if columns is None or len(columns) < width or not all(map(_is_blank, columns[width:])):
        return None
    lines = first.line + np.arange(len(columns[0]))
    empty = np.ones(len(lines), bool)
    for cells in columns:
        empty &= (pc.binary_length(cells).to_numpy() == 0) | pc.utf8_is_space(cells).to_numpy()
        if not empty.any():
            return columns[:width], lines
    return [cells.filter(~empty) for cells in columns[:width]], lines[~empty]


def gather(
    rows: Iterable[Row], width: int, rest: tuple[list[pa.ChunkedArray], np.ndarray] | None
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines, rows = [], iter(rows)
    while True:
        cells: list[str] = []
        for row in islice(rows, CHUNK_ROWS):
            cells += row.cells if len(row.cells) == width else _fitted(row, width)
            lines.append(row.line)
        if not cells:
            break
        for at in range(width):
            chunks[at].append(pa.array(cells[at::width], pa.large_string()))
    if rest:
        chunks = [first + later.chunks for first, later in zip(chunks, rest[0], strict=True)]
    columns = [pa.chunked_array(parts, pa.large_string()) for parts in chunks]
    return columns, np.append(lines, rest[1]) if rest else np.array(lines)


def _fitted(row: Row, width: int) -> list[str]:
    if not layout.fits(row.cells, width):
        raise InputError(
            f"line {row.line} has {len(row.cells)} field(s) ({layout.show(row)}), "
            f"but the table has {width}. Correct or delete the line, quote any text that holds "
            "the separator, or pass separator= if the fields are split in the wrong places."
        )
    return row.cells[:width]


def _is_blank(column: pa.ChunkedArray) -> bool:
    return not any(
        pc.max(pc.binary_length(pc.utf8_trim_whitespace(c))).as_py() for c in column.chunks
    )
