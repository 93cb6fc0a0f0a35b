"""Recognise the kind of file, pass it to its reader, and make the frame."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.io import arff
from msal_numpyro.io.censored_cells import attach_limits
from msal_numpyro.io.column_types import typed_columns
from msal_numpyro.io.decoding import as_utf8
from msal_numpyro.io.delimited import split_rows
from msal_numpyro.io.fcs import sample
from msal_numpyro.io.fcs.spillover import of_user
from msal_numpyro.io.footers import without_footers
from msal_numpyro.io.grid import BLANK, Grid, as_text, collect_grid
from msal_numpyro.io.missing_codes import mask_missing_codes
from msal_numpyro.io.parquet import parquet_grid
from msal_numpyro.io.request import Request, listed
from msal_numpyro.io.separators import choose_separator
from msal_numpyro.io.several_files import check_units, stacked, stacked_sides
from msal_numpyro.io.unpacking import STANDARD_INPUT, ZIP_SIGNATURE, read_content
from msal_numpyro.io.workbook import sheet_rows


def read_table(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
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
    spillover: pd.DataFrame | str | os.PathLike[str] | None = None,
    arcsinh: float | Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Read a delimited text, xlsx, Parquet, ARFF or FCS file into int64, float64 and text columns.

    Whatever is left as None is worked out from the content of the file. A `DataWarning` reports
    each guess that changes the table. Another reports censored cells, such as `<0.05`, and gives
    the call that treats them as censored.

    Args:
        path: The file, which may be compressed, or "-" for standard input. A list of files gives
            their rows in turn, with a last column `sample` that has each file's name.
        encoding: The codec of a text file that is neither Unicode nor Windows-1252.
        separator: One character, or "whitespace" for runs of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        header: Whether the table has a header, or the header's line number, counted from 1.
        sheet: A worksheet's name, or its position counted from 0.
        text_columns: Names of columns to keep as text, exactly as written.
        missing: Further marks of a missing value, such as -999 or "n.d.".
        keep_lines: Lines that are data, though they look like units, comments or statistics.
        compensate: Apply an FCS file's spillover matrix.
        spillover: A matrix to apply in its place, as a frame or a file. It has a column for each
            detector, named as the channel is, and a row for each dye.
        arcsinh: A cofactor. An FCS file's channels, scatter aside, become arcsinh(x / cofactor).
            A dict gives a cofactor to each marker or detector that it names, and to no other.

    Returns:
        A data frame with a row for each row of data, or each event, in the file's order. A missing
        number is NaN, and a censored cell holds its detection limit. If each column needs only one
        limit on a side, `frame.attrs["limits"]` holds them in the form that `fit` takes.

    Raises:
        InputError: The file is unreadable, malformed or ambiguous, or an argument is invalid.

    Examples:
        >>> import pathlib, tempfile
        >>> import msal_numpyro as msal
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "wells.csv")
        ...     _ = path.write_text("well;depth;lead\\nA;12;0,25\\nB;30;-999\\n")
        ...     frame = msal.read_table(path, missing=[-999])
        >>> frame
          well  depth  lead
        0    A     12  0.25
        1    B     30   NaN
    """
    is_several = isinstance(path, Iterable) and not isinstance(path, str | bytes | io.IOBase)
    paths: list = list(path) if is_several else [path]  # type: ignore[arg-type]
    if not paths or not all(isinstance(one, str | os.PathLike) for one in paths):
        raise InputError(f"path must be a file's name, or a list of them; got {path!r:.60}.")
    paths = list(map(os.fspath, paths))
    texts = listed("text_columns", text_columns, str)
    request = Request(
        paths[0],
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header=header,
        sheet=sheet,
        missing=missing,
        keep_lines=keep_lines,
        compensate=compensate,
        spillover=read_spillover(spillover),
        arcsinh=arcsinh,
    )
    files = [TableFile(replace(request, name=name)) for name in paths]
    frames, sides = zip(*(_frame_of(file, texts) for file in files), strict=True)
    frame = stacked(frames, paths) if is_several else frames[0]
    numeric = [name for name in frames[0] if any(one[name].dtype.kind in "if" for one in frames)]
    check_units([file.grid for file in files], paths, numeric)
    if any(sides):
        arguments = attach_limits(frame, stacked_sides(sides, frames))
        for file, of_file in zip(files, sides, strict=True):
            if of_file:
                file.request.say(
                    f"{file.describe_censoring(of_file)} The frame holds the limits as values, and "
                    f"cluster takes them as fit does: call fit({arguments})."
                )
    return frame


def read_spillover(given: object) -> dict[str, dict[str, float]] | None:
    """Return the argument `spillover` as a `Request` holds it."""
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        file = TableFile(Request(os.fspath(given), header=True, may_have_units=False))
        given = file.frame(list(file.grid.columns))[0]
    return of_user(given if isinstance(given, pd.DataFrame) else pd.DataFrame())


def _frame_of(file: "TableFile", texts: list[str]) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    omitted = {name: why for name, why in file.grid.omitted.items() if name not in texts}
    names = [name for name in file.grid.columns if name not in omitted]
    if unknown := [name for name in texts if name not in names]:
        raise InputError(f"text_columns has {unknown[0]!r}, which is not one of {names}.")
    frame, sides = file.frame(names, texts)
    if left_out := [name for name, why in omitted.items() if why != BLANK]:
        kinds = " and ".join(dict.fromkeys(omitted[name] for name in left_out))
        file.request.say(f"left out {kinds}. To keep them: text_columns={left_out}.")
    if dead := [name for name in names if name in file.grid.dead and name not in texts]:
        file.request.say(
            f"the channels {dead} are dead: nearly every event is saturated or has the same "
            f"value. Fit without them: frame.drop(columns={dead})."
        )
    return frame, {name: side for name, side in sides.items() if name not in dead}


class TableFile:
    """A file that has been read once, from which frames of any of its columns can be made."""

    def __init__(self, request: Request) -> None:
        path = request.name
        self.sample: sample.Sample | None = None
        self.request = replace(request, name="standard input" if path == STANDARD_INPUT else path)
        with self._naming_the_file():
            content = read_content(path)
            if sample.SIGNATURE.match(content):
                request.allow_only("an FCS file", ())
                self.sample = sample.Sample(content, self.request)
            else:
                self.grid = _grid(content, self.request)
        self.set_treatment()

    @property
    def detectors(self) -> dict[str, str]:
        """The column of each of a cytometer's detectors."""
        return (
            dict(zip(self.sample.detectors, self.sample.names, strict=True)) if self.sample else {}
        )

    def set_treatment(self, **arguments: Any) -> None:
        """Set those arguments of `read_table` that can change without reading the file again."""
        self.request = replace(self.request, **arguments)
        with self._naming_the_file():
            if self.sample:
                self.grid = self.sample.grid(self.request)
            elif given := sorted(self.request.treatment.keys() - {"missing"}):
                raise InputError(Option(given[0]), " applies only to an FCS file.")

    def frame(
        self, names: list[str], texts: Iterable[str] = ()
    ) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """Return these columns, and the side on which each cell is censored, where any is.

        The columns in `texts` stay as they were written. A side is -1 below, 1 above, or else 0.
        """
        grid = self.grid
        request = self.request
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
                columns[name] = mask_missing_codes(name, values, grid, request)
        frame = pd.DataFrame(columns, copy=False)
        # A fit keeps these, so that `msal predict` can treat new rows in the same way.
        if request.treatment:
            frame.attrs["reading"] = request.treatment
        return frame, sides

    def describe_censoring(self, sides: dict[str, np.ndarray]) -> str:
        """Return a sentence on how many cells are censored, with an example."""
        counts = ", ".join(f"{np.count_nonzero(sides[name]):,} in {name!r}" for name in sides)
        if self.sample:
            return f"saturated events are censored at the channel's range: {counts}."
        name, side = next(iter(sides.items()))
        row = int(np.flatnonzero(side)[0])
        example = f"{self.grid.columns[name][row].as_py()!r} on {self.grid.place(row)}"
        return f"cells such as {example} are censored at their limits: {counts}."

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        """Put the file's name before the message of any `InputError`."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.request.name}: ", error) from error.__cause__


def _grid(content: bytes, request: Request) -> Grid:
    """Read a file of any format but FCS. Its content decides the format, and never its name."""
    # Text may start with PAR1 too, so Parquet must also have the usual next byte, or end in PAR1.
    if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        request.allow_only("a Parquet file", ())
        return parquet_grid(content)
    if content.startswith(ZIP_SIGNATURE):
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
