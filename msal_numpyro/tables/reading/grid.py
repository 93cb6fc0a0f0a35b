"""Gather rows into named columns of text, refusing any row that does not fit."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.delimited import Row
from msal_numpyro.tables.reading.layout import SAMPLE_ROWS, find_layout, fits, header_names
from msal_numpyro.tables.reading.spelling import StoredNumber, shorten

ROW_NAME = "row_name"
CHUNK_ROWS = 50_000  # Arrow holds text in a fraction of the memory of Python strings


@dataclass(frozen=True)
class Grid:
    columns: dict[str, pa.Array]
    stored_numbers: dict[str, np.ndarray]  # which cells a workbook holds as numbers
    lines: np.ndarray
    width: int
    separator: str | None  # None for a workbook


def collect_grid(rows: Iterator[Row], header: bool | int | None, separator: str | None) -> Grid:
    head = list(islice(rows, min(SAMPLE_ROWS + (header or 0), 2**31)))
    if not head:
        raise InputError("the file is empty. Give a table with at least one row of data.")
    width, header_row, start = find_layout(head, header)
    if start == len(head):
        raise InputError(
            f"there are no data rows below the header on line {head[-1].line}. "
            "Add some or, if that line is data, pass header=False."
        )
    names = header_names(header_row, width) if header_row else [""] * width
    if names is None:
        assert header_row is not None
        names = [cell.strip() for cell in _fitted(header_row, width)]

    body = chain(head[start:], rows)
    chunks, line_chunks, stored = [], [], []
    while True:
        cells: list[str] = []
        lines = []
        for row in islice(body, CHUNK_ROWS):
            cells += row.cells if len(row.cells) == width else _fitted(row, width)
            lines.append(row.line)
        if not lines:
            break
        chunks.append([pa.array(cells[at::width], pa.large_string()) for at in range(width)])
        line_chunks.append(np.array(lines))
        if separator is None:
            stored += [isinstance(cell, StoredNumber) for cell in cells]

    columns = [pa.concat_arrays(parts) for parts in zip(*chunks, strict=True)]
    if header_row and len(header_row.cells) < width:
        _confirm_row_names(columns[0], header_row, width)
    kept = [at for at in range(width) if names[at] or not _is_blank(columns[at])]
    if header_row and not names[kept[0]]:
        names[kept[0]] = ROW_NAME
    names = [names[at] or f"x{number}" for number, at in enumerate(kept, 1)]
    check_unique(names)
    return Grid(
        {name: columns[at] for name, at in zip(names, kept, strict=True)},
        {name: np.array(stored[at::width]) for name, at in zip(names, kept, strict=True) if stored},
        np.concatenate(line_chunks),
        width,
        separator,
    )


def check_unique(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"the column name {shorten(name)} is a duplicate: it occurs {count} times. "
                "Give each column its own name or, if the table has no header, pass header=False."
            )


def check_text_columns(text_columns: list[str], names: list[str]) -> None:
    for name in text_columns:
        if name not in names:
            raise InputError(
                f"text_columns has {name!r}, which is not a column. Choose from {names}."
            )


def _fitted(row: Row, width: int) -> list[str]:
    if not fits(row.cells, width):
        raise InputError(
            f"line {row.line} has {len(row.cells)} field(s) ({shorten(' | '.join(row.cells))}), "
            f"but the table has {width}. Correct or delete the line, quote any text that holds "
            "the separator, or pass separator= if the fields are split in the wrong places."
        )
    return row.cells[:width]


def _is_blank(column: pa.Array) -> bool:
    return not pc.any(pc.match_substring_regex(column, r"\S")).as_py()


def _confirm_row_names(column: pa.Array, header: Row, width: int) -> None:
    """A header that has merely lost a name would put the others over the wrong columns."""
    fractions = pc.match_substring_regex(column, r"^\s*-?[0-9]*[.,][0-9]+\s*$")
    repeats = len(column.unique()) < len(column) and not _is_blank(column)
    if repeats or pc.all(fractions).as_py():
        raise InputError(
            f"the header on line {header.line} has {width - 1} name(s) for {width} columns, and "
            "the first column does not look like row names. Add the missing name or, if the "
            "line is a title, delete it or pass header=False."
        )
