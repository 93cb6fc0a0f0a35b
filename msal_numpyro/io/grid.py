"""Gather rows into named columns of text, refusing any row that does not fit."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, dropwhile, islice
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.data.capacity import MAX_COLUMNS, MAX_WIDE_COLUMNS, check_limits
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Message, Option, RowNumber
from msal_numpyro.io import layout, workbook
from msal_numpyro.io.delimited import Row, split_columns
from msal_numpyro.io.numbers import Cells
from msal_numpyro.io.request import Request
from msal_numpyro.io.spelling import is_number, shorten

ROW_NAME = "row_name"
# This is the reason for omitting an empty column at the edge of a table that has no header.
BLANK = "blank"
# Rows go to Arrow in chunks, because it holds text in a fraction of the memory of Python strings.
CHUNK_ROWS = 50_000
DATE = re.compile(r"\s*[0-9]{1,4}[-/.:]\w{1,3}[-/.:][0-9]{2}")

# A block is the columns of some rows, with the line of the file on which each row starts.
Block: TypeAlias = tuple[list[Cells], np.ndarray]


@dataclass(frozen=True)
class Grid:
    """The named columns of a file, before any text is parsed as numbers.

    Attributes:
        columns: The cells of each column: text, or numbers if the format stores numbers.
        lines: The line on which each row starts, in a format that has lines.
        separator: What separates the fields, in a text file.
        texts: The columns that the format declares to be text.
        omitted: The columns that are read only on request, each with the reason.
        without_decimal_marks: A workbook's columns, with a stored 1.25 written as 125e-2, so that
            only numbers typed as text bear on the decimal mark.
        sides: For a cytometer's channels, -1 or 1 where an event is censored below or above.
        dead: A cytometer's channels that recorded no signal.
        units: What any rows of units below the header say of each column.
    """

    columns: dict[str, Cells]
    lines: np.ndarray | None = None
    separator: str | None = None
    texts: frozenset[str] = frozenset()
    omitted: dict[str, str] = field(default_factory=dict)
    without_decimal_marks: dict[str, Cells] = field(default_factory=dict)
    sides: dict[str, np.ndarray] = field(default_factory=dict)
    dead: frozenset[str] = frozenset()
    units: dict[str, str] = field(default_factory=dict)

    def without(self, lines: list[int]) -> "Grid":
        """Return the grid without the rows on these lines."""
        if not lines or self.lines is None:
            return self
        is_kept = ~np.isin(self.lines, lines)

        def kept(columns: dict[str, Cells]) -> dict[str, Cells]:
            return {name: cells.filter(is_kept) for name, cells in columns.items()}

        return replace(
            self,
            columns=kept(self.columns),
            without_decimal_marks=kept(self.without_decimal_marks),
            lines=self.lines[is_kept],
        )

    def renamed(self, names: dict[str, str]) -> "Grid":
        """Return a cytometer's grid, with these new names for some of its channels."""

        def of(by_name: dict) -> dict:
            return {names.get(name, name): value for name, value in by_name.items()}

        dead = frozenset(names.get(name, name) for name in self.dead)
        return Grid(of(self.columns), omitted=of(self.omitted), sides=of(self.sides), dead=dead)

    def place(self, row: int) -> str:
        """Say where a row is in the file, for a message."""
        return str(RowNumber(row)) if self.lines is None else f"line {self.lines[row]}"


def collect_grid(
    rows: Iterator[Row], request: Request, text: bytes = b"", separator: str | None = None
) -> Grid:
    """Find the header among the rows, and gather the rows below it into columns.

    For a text file, pass the `text` and `separator` from which the rows come, so that Arrow can
    split all but the first rows at once. Without them, the rows are taken to be a workbook's.
    """
    first_line = request.header or 1
    sample = layout.sample_rows(dropwhile(lambda row: row.line < first_line, rows))
    if not sample:
        where = Message(" from ", Option("header", first_line), " on") if first_line > 1 else ""
        raise InputError(
            "the file is empty", where, ". Give a table with at least one row of data."
        )
    table_layout = layout.find_layout(sample, request.header)
    width, header, data = table_layout
    if not data:
        raise InputError(
            f"there are no data rows below the header on line {sample[-1].line}. "
            "Add some or, if that line is data, pass ",
            Option("header", False),
            ".",
        )
    if (n_numbers := sum(map(is_number, data[-1].cells))) > request.max_numbers_in_row:
        check_limits(
            1, n_numbers, 1, MAX_WIDE_COLUMNS if n_numbers > MAX_WIDE_COLUMNS else MAX_COLUMNS
        )
    if header is None:  # A last column that is blank in the sample may have values further down.
        width = max(width, min(len(row.cells) for row in data))
    names = _names(header, data, width, request) if header else None

    # Arrow splits the rows after the sample if it can. Otherwise they are split one by one.
    rest = None
    if separator and (next_row := next(rows, None)):
        rest = _split_at_once(text, separator, next_row, width)
        rows = chain([next_row], rows) if rest is None else iter(())
    body: Iterable[Row] = _data_rows(sample, rows, table_layout, request)
    respelled: list[Cells] = []
    if not separator:
        body = list(body)
        copies = (Row(row.line, [*map(workbook.without_decimal_mark, row.cells)]) for row in body)
        respelled, _ = gather(copies, width)
    columns, lines = gather(body, width, rest)
    positions, blank_edges = _place_names(names, columns, is_sheet=not separator)
    unit_rows = layout.unit_rows(table_layout, request.missing_marks)
    return Grid(
        {name: columns[position] for name, position in positions.items()},
        lines,
        separator,
        omitted=dict.fromkeys(blank_edges, BLANK),
        without_decimal_marks={
            name: respelled[position] for name, position in positions.items() if respelled
        },
        units={
            name: "".join(cell.strip() for row in unit_rows for cell in row.cells[j : j + 1])
            for name, j in positions.items()
        },
    )


def gather(rows: Iterable[Row], width: int, rest: Block | None = None) -> Block:
    """Turn rows into `width` columns, followed by the block `rest` if there is one."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines = []
    rows = iter(rows)
    while True:
        cells: list[str] = []
        for row in islice(rows, CHUNK_ROWS):
            cells += row.cells if len(row.cells) == width else _trimmed(row, width)
            lines.append(row.line)
        if not cells:
            break
        for position in range(width):
            chunks[position].append(pa.array(cells[position::width], pa.large_string()))
    if rest:
        chunks = [first + later.chunks for first, later in zip(chunks, rest[0], strict=True)]
    columns = [pa.chunked_array(parts, pa.large_string()) for parts in chunks]
    return columns, np.append(lines, rest[1]) if rest else np.array(lines)


def as_text(column: Cells) -> Cells:
    """Return a column of any type as text, with "" for null."""
    try:
        return column.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:  # Arrow cannot cast lists, structs or bytes that are not UTF-8.
        texts = ["" if value is None else str(value) for value in column.to_pylist()]
        return pa.chunked_array([texts], pa.large_string())


def distinct(names: list[str]) -> list[str]:
    """Number the repeats of a name, so that a second `Units` becomes `Units.1`, as in pandas."""
    taken = set(names)
    seen = set()
    renamed = []
    for name in names:
        if name and name in seen:
            numbered = (f"{name}.{n}" for n in range(1, len(taken) + 1))
            name = next(new for new in numbered if new not in taken)
        taken.add(name)
        seen.add(name)
        renamed.append(name)
    return renamed


def _names(header: Row, data: list[Row], width: int, request: Request) -> list[str]:
    """Return the header's name for each column. Only columns of text may have the same name."""
    names = layout.header_names(header, width) or [name.strip() for name in _trimmed(header, width)]
    sample = [row.cells for row in data if layout.fits(row.cells, width)]
    if len(header.cells) < width and sample:
        _confirm_row_names([cells[0] for cells in sample], header, width, request)
    counts = Counter(filter(None, names))
    for position, name in enumerate(names):
        if counts[name] > 1 and any(is_number(cells[position]) for cells in sample):
            raise InputError(
                f"the column name {shorten(name)} is a duplicate: it occurs {counts[name]} times. "
                "Give each column its own name or, if the table has no header, pass ",
                Option("header", False),
                ".",
            )
    return names


def _confirm_row_names(cells: list[str], header: Row, width: int, request: Request) -> None:
    """Check that a header is one name short because the first column's `cells` are row names.

    If it has merely lost a name, the others would land on the wrong columns.
    """
    problem = f"the header on line {header.line} has {width - 1} name(s) for {width} columns"
    advice = Message(
        "add the missing name or, if the line is a title, delete it or pass ",
        Option("header", False),
        ".",
    )
    are_fractions = all(re.fullmatch(r"\s*-?[0-9]*[.,][0-9]+\s*", cell) for cell in cells)
    are_dates = all(map(DATE.match, cells)) and re.search("(?i)dat[eu]|time|day", header.cells[0])
    has_content = bool("".join(cells).strip())
    if are_fractions or are_dates or (has_content and len(set(cells)) < len(cells)):
        raise InputError(f"{problem}, and the first column does not look like row names: ", advice)
    # R quotes its names, and a file from R needs no warning.
    if has_content and not header.text.startswith('"'):
        request.say(f"{problem}, so the first is taken as row names. If that is wrong, ", advice)


def _place_names(
    names: list[str] | None, columns: list[Cells], is_sheet: bool
) -> tuple[dict[str, int], list[str]]:
    """Return each column's position by name, and the names of blank columns at the edges."""
    used = [j for j, cells in enumerate(columns) if (names and names[j]) or not _is_blank(cells)]
    if not used or not len(columns[0]):
        raise InputError("no row of data is left. Give a table with at least one.")
    if names is None:  # Position is all that names a column, so a blank one keeps its place.
        positions = {f"x{j + 1}": j for j in range(len(columns))}
        inside = range(used[0] if is_sheet else 0, used[-1] + 1)
        return positions, [name for name, j in positions.items() if j not in inside]
    # pandas writes each unnamed level of an index as an unnamed column before the named ones.
    n_levels = next((n for n, j in enumerate(used) if names[j]), 1)
    filled = [names[j] or (f"x{n}" if n > n_levels else ROW_NAME) for n, j in enumerate(used, 1)]
    return dict(zip(distinct(filled), used, strict=True)), []


def _data_rows(
    sample: list[Row], later: Iterator[Row], table_layout: layout.Layout, request: Request
) -> Iterator[Row]:
    """Yield the rows below the header, without units and comments, and warn of those skipped."""
    width, header, data = table_layout
    data_lines = {row.line for row in data}
    units = [row.line for row in layout.unit_rows(table_layout, request.missing_marks)]
    if units and request.may_have_units:
        reason = Message("units or further names (", Option("header", units[-1]), " takes these)")
        data_lines -= set(request.skip(units, reason))
    header_line = header.line if header else 0
    first_rows = (
        row
        for row in sample
        if row.line in data_lines or (row.starts_with_hash and row.line > header_line)
    )
    hashes_are_data = any(row.starts_with_hash for row in data)
    commented_out = []
    for row in chain(first_rows, later):
        if hashes_are_data or not row.starts_with_hash or row.line in request.keep_lines:
            yield row
        elif layout.fits(row.cells, width) and (
            row.text[1:2].isalnum() or layout.has_number(row.cells)
        ):
            commented_out.append(row.line)
    request.skip(commented_out, "commented out with #")


def _split_at_once(text: bytes, separator: str, first: Row, width: int) -> Block | None:
    """Return the rows from `first` on that are not empty, or None if Arrow cannot split them."""
    columns = split_columns(text, separator, first)
    if columns is None or len(columns) < width or not all(map(_is_blank, columns[width:])):
        return None
    lines = first.line + np.arange(len(columns[0]))
    is_empty = np.ones(len(lines), bool)
    for cells in columns:
        is_empty &= (pc.binary_length(cells).to_numpy() == 0) | pc.utf8_is_space(cells).to_numpy()
        if not is_empty.any():
            return columns[:width], lines
    return [cells.filter(~is_empty) for cells in columns[:width]], lines[~is_empty]


def _trimmed(row: Row, width: int) -> list[str]:
    """Return a row's cells without trailing separators, and refuse a row of another width."""
    if not layout.fits(row.cells, width):
        raise InputError(
            f"line {row.line} has {len(row.cells)} field(s) ({layout.show(row)}), "
            f"but the table has {width}. Correct or delete the line, quote any text that holds "
            "the separator, or pass ",
            Option("separator", written=""),
            " if the fields are split in the wrong places.",
        )
    return row.cells[:width]


def _is_blank(column: Cells) -> bool:
    lengths = (pc.binary_length(pc.utf8_trim_whitespace(chunk)) for chunk in column.chunks)
    return not any(pc.max(chunk).as_py() for chunk in lengths)
