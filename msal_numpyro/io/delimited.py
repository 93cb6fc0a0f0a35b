"""Split delimited text into cells: row by row, or all at once where the rows are regular.

Arrow's splitter is strict, and does not say on which line a row starts, so Python's must read the
first rows and any irregular file. But it alone would take up to five times as long: 2.3 s in place
of 0.5 s for half a million rows of eleven columns, one of them quoted.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from msal_numpyro.errors import InputError
from msal_numpyro.io.numbers import holds_any

WHITESPACE = "whitespace"
# Decoded text never holds a NUL, so as a separator it leaves each line whole.
ONE_COLUMN = "\0"
# A # may start a comment, unless it is an error such as #N/A or #DIV/0!, or a column named "#".
HASH = re.compile(r"\s*#(?!N/?A\b|[A-Z/0]+[!?]|[,;|\t]+[^,;|\s])")
# This is a quoted field, which doubles any quote inside it and may go on past the line's end.
QUOTED = '"[^"]*+(?:""[^"]*+)*+(?:"|\\Z)'


class Row(NamedTuple):
    """A row's cells, with the number and the text of the line on which it starts."""

    line: int
    cells: list[str]
    text: str = ""

    @property
    def starts_with_hash(self) -> bool:
        return "#" in self.text and HASH.match(self.text) is not None


def split_rows(text: bytes, separator: str, strict: bool = True) -> Iterator[Row]:
    """Yield the rows that are not empty, each with the line on which it starts.

    A badly quoted field is an error if `strict`. Otherwise it is tolerated or ends the rows, which
    suits a trial of a separator that may be wrong.
    """
    lines = enumerate(io.TextIOWrapper(io.BytesIO(text), "utf-8", newline=""), 1)
    for number, line in lines:
        if '"' not in line:
            cells = (
                line.split() if separator == WHITESPACE else line.rstrip("\r\n").split(separator)
            )
        else:
            is_comment = HASH.match(line) is not None  # A comment's quotes need not be in pairs.
            more = iter(()) if is_comment else (later for _, later in lines)
            try:
                cells = _split_quoted(line, more, separator, strict and not is_comment)
            except csv.Error as error:
                if not strict:
                    return
                raise InputError(
                    f"line {number} has a quote that is not closed at the end of its field, or an "
                    f"overlong field ({error}). Close or remove the quote; inside a quoted field, "
                    'write a quote as "".'
                ) from None
        if any(map(str.strip, cells)):
            yield Row(number, cells, line)


def _split_quoted(line: str, more: Iterator[str], separator: str, strict: bool) -> list[str]:
    """Split a line that has quotes, taking `more` lines while a quoted field stays open."""
    aligned = separator == WHITESPACE
    if aligned:
        # Turn the tabs outside quoted fields into spaces, since `csv` takes only one delimiter.
        line = re.sub(rf"(?<!\S)({QUOTED})|\t", lambda found: found[1] or " ", line.strip()) + "\n"
        separator = " "
    elif separator != " " and (' "' in line or '" ' in line):
        # Remove the spaces around quoted fields only; `skipinitialspace` would alter other text.
        inside = f"[^{re.escape(separator)}\r\n]"
        line = re.sub(f"(?<!{inside}) *+({QUOTED}) *+(?!{inside})", r"\1", line)
    lines = chain([line], more)
    return next(csv.reader(lines, delimiter=separator, skipinitialspace=aligned, strict=strict))


def split_columns(text: bytes, separator: str, first: Row) -> list[pa.ChunkedArray] | None:
    """Split the text from the row `first` on into columns with Arrow, which is fast but strict.

    Return None unless each line is one row as wide as `first`, and none is a comment.
    """
    line_ends = re.finditer(rb"\r\n?|\n", text)
    end_of_previous_line = next(islice(line_ends, first.line - 2, None))
    start = end_of_previous_line.end()
    has_quotes = text.find(b'"', start) >= 0
    if text.find(b"#", start) >= 0 and re.compile(rb"[\r\n][ \t]*#").search(text, start - 1):
        return None
    body = pa.py_buffer(text)[start:]
    if separator == WHITESPACE:
        separator = " "
        squeezed = _single_spaces(np.frombuffer(body, np.uint8))
        if has_quotes and not squeezed.equals(body):
            return None
        body = squeezed
    if not separator.isascii():
        return None
    separator = separator.replace(ONE_COLUMN, "\x1f")  # Arrow does not accept a NUL.
    if has_quotes and not _quotes_enclose_fields(np.frombuffer(body, np.uint8), separator):
        return None
    names = [str(position) for position in range(len(first.cells))]
    types = dict.fromkeys(names, pa.large_string())
    try:
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, block_size=max(2**20, 2**12 * len(names))),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
        ).columns
    except pa.ArrowInvalid:
        return None
    return None if has_quotes and any(holds_any(cells, b"\r\n") for cells in columns) else columns


def _quotes_enclose_fields(text: np.ndarray, separator: str) -> bool:
    """Return whether each quote is at the edge of a field. Arrow would let others pass unseen."""
    quotes = np.flatnonzero(text == ord('"'))
    # Quotes open and close in turn. Take the byte before each opening one and after each closing.
    neighbours = text.take(np.r_[quotes[::2] - 1, quotes[1::2] + 1], mode="clip")
    misplaced = neighbours.tobytes().translate(None, f'{separator}"\r\n'.encode())
    return len(quotes) % 2 == 0 and not misplaced


def _single_spaces(text: np.ndarray) -> pa.Buffer:
    """Leave one space between fields, and none at the ends of a line."""
    is_blank = (text == ord(" ")) | (text == ord("\t"))
    precedes_blank_or_end = np.append(text[1:] <= ord(" "), True)
    kept = text[~(is_blank & precedes_blank_or_end)].tobytes().replace(b"\t", b" ")
    return pa.py_buffer(kept.replace(b"\n ", b"\n").replace(b"\r ", b"\r").lstrip(b" "))
