"""Split delimited text into rows of cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msal_numpyro.errors import InputError

WHITESPACE = "whitespace"


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(text: str, separator: str, *, strict: bool = True) -> Iterator[Row]:
    """Yield the rows that are not empty, each with the line on which it starts."""
    aligned = separator == WHITESPACE
    if not aligned:
        text = _unpad_quoted_fields(text, separator)
    lines: Iterable[str] = io.StringIO(text, newline="")
    if aligned:
        lines = (_tabs_as_spaces(line.strip()) + "\n" for line in lines)
    delimiter = " " if aligned else separator
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=aligned, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"line {line} has a quote that is not closed at the end of its field, or an "
                f"overlong field ({error}). Close or remove the quote; inside a quoted field, "
                'write a quote as "".'
            ) from None


def _tabs_as_spaces(line: str) -> str:
    """Except inside a quoted field."""
    if '"' not in line:
        return line.replace("\t", " ")
    return re.sub(r'(?<!\S)("(?:[^"]|"")*+")|\t', lambda found: found[1] or " ", line)


def _unpad_quoted_fields(text: str, separator: str) -> str:
    """Remove spaces outside quotes; `skipinitialspace` would also alter unquoted text."""
    if separator == " " or (' "' not in text and '" ' not in text):
        return text
    inside_field = f"[^{re.escape(separator)}\r\n]"
    quoted = '"[^"]*+(?:""[^"]*+)*+"'
    return re.sub(f"(?<!{inside_field}) *+({quoted}) *+(?!{inside_field})", r"\1", text)
