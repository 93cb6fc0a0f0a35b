"""Recognise the kind of file, pass it to its reader, and make the frame."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading import arff, fcs
from msal_numpyro.tables.reading.censoring import hand_over
from msal_numpyro.tables.reading.columns import typed_columns
from msal_numpyro.tables.reading.decoding import as_utf8
from msal_numpyro.tables.reading.delimited import split_rows
from msal_numpyro.tables.reading.footers import without_footers
from msal_numpyro.tables.reading.grid import BLANK, Grid, as_text, collect_grid
from msal_numpyro.tables.reading.missing import without_marks
from msal_numpyro.tables.reading.parquet import parquet_grid
from msal_numpyro.tables.reading.request import Request, listed
from msal_numpyro.tables.reading.separators import choose_separator
from msal_numpyro.tables.reading.source import STANDARD_INPUT, ZIP, read_content
from msal_numpyro.tables.reading.workbook import sheet_rows


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | int | None = None,
    sheet: str | int | None = None,
    text_columns: Iterable[str] = (),
    missing: Iterable[str | float] = (),
    keep_lines: Iterable[int] = (),
    compensate: bool = False,
    arcsinh: float | None = None,
) -> pd.DataFrame:
    """Read a delimited text, xlsx, Parquet, ARFF or FCS file into int64, float64 and text columns.

    Whatever is left as None is worked out from the content of the file. A `DataWarning` tells of
    each guess that changes the table, and of censored cells, such as `<0.05`, and how to fit them.

    Args:
        path: The file, which may be compressed, or "-" for standard input.
        encoding: The codec of a text file that is neither Unicode nor Windows-1252.
        separator: One character, or "whitespace" for runs of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        header: Whether the table has a header, or the header's line number, counted from 1.
        sheet: A worksheet's name, or its position counted from 0.
        text_columns: Names of columns to keep as text, exactly as written.
        missing: Further marks of a missing value, such as -999 or "n.d.".
        keep_lines: Lines that are data, though they look like units, comments or statistics.
        compensate: Apply an FCS file's spillover matrix.
        arcsinh: A cofactor. An FCS file's channels, scatter aside, become arcsinh(x / cofactor).

    Raises:
        InputError: The file is unreadable, malformed or ambiguous, or an argument is invalid.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, but got a {type(path).__name__}.")
    texts = listed("text_columns", text_columns, str)
    layout = encoding, separator, decimal, header, sheet
    file = TableFile(Request(os.fspath(path), *layout, missing, keep_lines, compensate, arcsinh))
    omitted = {name: why for name, why in file.grid.omitted.items() if name not in texts}
    names = [name for name in file.grid.columns if name not in omitted]
    if unknown := [name for name in texts if name not in names]:
        raise InputError(f"text_columns has {unknown[0]!r}, which is not one of {names}.")
    frame, sides = file.frame(names, texts)
    if left_out := [name for name, why in omitted.items() if why != BLANK]:
        file.request.say(f"left out time and event numbers. To keep them: text_columns={left_out}.")
    if dead := [name for name in names if name in file.grid.dead and name not in texts]:
        file.request.say(
            f"the channels {dead} are dead: nearly every event is saturated or has the same "
            f"value. Fit without them: frame.drop(columns={dead})."
        )
    if sides := {name: side for name, side in sides.items() if name not in dead}:
        told, call = file.censored(sides), hand_over(frame, sides)
        file.request.say(f"{told} The frame holds the limits as values: call fit({call}).")
    return frame


class TableFile:
    """A file that has been read once, from which frames of any of its columns can be made."""

    def __init__(self, request: Request) -> None:
        path, self._sample = request.name, None
        self.request = replace(request, name="standard input" if path == STANDARD_INPUT else path)
        with self._naming_the_file():
            content = read_content(path)
            if fcs.SIGNATURE.match(content):
                request.allow_only("an FCS file", ())
                self._sample = fcs.Sample(content, self.request)
            else:
                self.grid = _grid(content, self.request)
        self.treat()

    def treat(self, **settings: Any) -> None:
        """Change `missing`, `compensate` or `arcsinh`, none of which needs the file again."""
        self.request = request = replace(self.request, **settings)
        with self._naming_the_file():
            if self._sample:
                self.grid = self._sample.grid(request.compensate, request.arcsinh)
            elif request.compensate or request.arcsinh:
                raise InputError("compensate=True and arcsinh= apply only to an FCS file.")

    def frame(
        self, names: list[str], texts: Iterable[str] = ()
    ) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """These columns, and for those with censored cells -1, 0 or 1 for each row."""
        grid, request = self.grid, self.request
        cells = {name: as_text(grid.columns[name]) for name in texts}
        with self._naming_the_file():
            typed, sides = typed_columns(grid, [n for n in names if n not in cells], request)
        columns = {}
        for name in names:
            column = cells[name] if name in cells else typed[name]
            if column.type == pa.large_string():
                columns[name] = column.to_pandas()
            else:
                values = np.require(column.to_numpy(), requirements="W")
                columns[name] = without_marks(name, values, grid, request)
        frame = pd.DataFrame(columns, copy=False)
        treatment = {
            "missing": request.missing,
            "compensate": request.compensate,
            "arcsinh": request.arcsinh and float(request.arcsinh),
        }
        if reading := {name: value for name, value in treatment.items() if value}:
            frame.attrs["reading"] = reading
        return frame, sides

    def censored(self, sides: dict[str, np.ndarray]) -> str:
        """A sentence on how many cells are censored, with an example."""
        counts = ", ".join(f"{np.count_nonzero(s):,} in {name!r}" for name, s in sides.items())
        if self._sample:
            return f"saturated events are censored at the channel's range: {counts}."
        name, side = next(iter(sides.items()))
        row = int(np.flatnonzero(side)[0])
        example = f"{self.grid.columns[name][row].as_py()!r} on {self.grid.place(row)}"
        return f"cells such as {example} are censored at their limits: {counts}."

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.request.name}: {error}") from error.__cause__


def _grid(content: bytes, request: Request) -> Grid:
    if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        request.allow_only("a Parquet file", ())
        return parquet_grid(content)
    if content.startswith(ZIP):
        request.allow_only("a workbook", ("decimal", "header", "sheet"))
        return without_footers(collect_grid(sheet_rows(content, request), request), request)
    request.allow_only("a text file", ("encoding", "separator", "decimal", "header"))
    text = as_utf8(content, request.encoding, request.say)
    if arff.SIGNATURE.match(text):
        request.allow_only("an ARFF file", ("encoding", "decimal"))
        return arff.arff_grid(text)
    text, separator = choose_separator(text, request.separator, request.decimal)
    grid = collect_grid(split_rows(text, separator), request, text, separator)
    return without_footers(grid, request)
