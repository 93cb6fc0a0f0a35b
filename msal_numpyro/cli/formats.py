"""Write a table in the format that its file's suffix names, without turning text into formulas."""

import bz2
import gzip
import lzma
import sys
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.errors import InputError
from msal_numpyro.io.spelling import is_number
from msal_numpyro.runtime.files import replacing

_COMPRESSIONS: dict[str, Callable[..., TextIO]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
_SUPPORTED = {".csv", ".tsv", ".tab", ".xlsx", ".parquet", ".pq"}
# A file with one of these suffixes would mislead if it held CSV, so the name is refused.
_UNSUPPORTED = {
    *(".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".docx", ".html", ".xml", ".pdf", ".png"),
    *(".json", ".jsonl", ".arff", ".fcs", ".feather", ".arrow", ".orc", ".db", ".sqlite"),
    *(".nc", ".h5", ".hdf5", ".npy", ".npz", ".pkl", ".mat", ".rds", ".rdata", ".sav", ".dta"),
    *(".zip", ".zst", ".7z", ".tar", ".tgz"),
}
# Rows are turned into text this many at a time, which bounds the memory.
_CHUNK_ROWS = 20_000
_MAX_SHEET_ROWS = 1_048_575  # Excel allows one more, which the header takes.
_MAX_SHEET_COLUMNS = 16_384  # Excel's last column is XFD.
_MAX_CELL_CHARACTERS = 32_767  # Excel allows no longer text in a cell.


def file_format(path: Path) -> tuple[str, Callable[..., TextIO]]:
    """Return the suffix, and what opens such a file. An unknown format will get CSV."""
    compression = _COMPRESSIONS.get(path.suffix.lower())
    suffix = (Path(path.stem) if compression else path).suffix.lower()
    if suffix in _UNSUPPORTED or (compression and suffix in (".xlsx", ".parquet", ".pq")):
        raise InputError(
            f"Cannot write the format of {path.name}. Give --out a name that ends in .csv, .tsv, "
            ".csv.gz, .xlsx or .parquet."
        )
    return suffix, compression or open


def check_directory_name(path: Path) -> None:
    """Refuse a new directory whose name suggests that the user expects a single file."""
    if path.suffix.lower() in {*_SUPPORTED, *_UNSUPPORTED, *_COMPRESSIONS} and not path.is_dir():
        raise InputError(
            f"--out names a directory, for several files, but {path.name} looks like one file. "
            f"Give a name such as {path.stem!r}; msal predict writes labels in other formats."
        )


def write_table(table: pd.DataFrame, path: Path | None) -> None:
    """Write the table to a file or, if `path` is None, as CSV to standard output."""
    if path is None:
        _write_delimited(table, sys.stdout, ",")
        return
    suffix, opener = file_format(path)
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(table, temporary)
        elif suffix in (".parquet", ".pq"):
            # A Parquet column has one type, so a column of mixed cells is written as text.
            mixed = {name: str for name, dtype in table.dtypes.items() if dtype == "object"}
            table.astype(mixed).to_parquet(temporary, index=False)
        else:
            with opener(temporary, "wt", encoding="utf-8", newline="") as stream:
                _write_delimited(table, stream, "\t" if suffix in (".tsv", ".tab") else ",")


def _write_delimited(table: pd.DataFrame, stream: TextIO, separator: str) -> None:
    """Quote all but numbers. Arrow turns those into text several times as fast as pandas does."""
    stream.write(separator.join(map(_field, table.columns)) + "\n")
    for start in range(0, len(table), _CHUNK_ROWS):
        columns = [_fields(column) for _, column in table[start : start + _CHUNK_ROWS].items()]
        lines = pc.binary_join_element_wise(*columns, separator).to_pylist()
        # A blank line would not be read as a row.
        stream.write("".join(f"{line}\n" if line else '""\n' for line in lines))


def _fields(column: pd.Series) -> pa.Array:
    if column.dtype.kind not in "fiu":
        return pa.array(map(_field, column), pa.string())
    fields = pa.array(column).cast(pa.string())
    # Without its decimal point, a column of whole numbers would be read back as integers.
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
        fields = pc.replace_substring_regex(fields, r"^(-?\d+)$", r"\1.0")
    return fields.fill_null("")


def _field(cell: object) -> str:
    """Quote text, with an apostrophe before any that a spreadsheet would run as a formula."""
    if isinstance(cell, Real | np.bool_) and not pd.isna(cell):
        return str(cell)
    text = "" if pd.isna(cell) is True else str(cell)
    is_formula = text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not is_number(text)
    prefix = "'" if is_formula or text.startswith(("\t", "\r")) else ""
    return '"' + prefix + text.replace('"', '""') + '"'


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell

    if len(table) > _MAX_SHEET_ROWS or table.shape[1] > _MAX_SHEET_COLUMNS:
        raise InputError(f"A worksheet cannot hold a table of {table.shape}. Write .csv instead.")
    book = Workbook()

    def as_cell(value: object) -> object:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        if len(value) > _MAX_CELL_CHARACTERS or ILLEGAL_CHARACTERS_RE.search(value):
            raise InputError(f"A worksheet cannot hold {value[:40]!r}. Write .csv instead.")
        cell = Cell(book.active, value=value)
        cell.data_type = "s"  # Otherwise text such as =1+1 would be stored as a formula.
        return cell

    for row in (table.columns, *table.itertuples(index=False)):
        book.active.append([as_cell(value) for value in row])
    book.save(path)
