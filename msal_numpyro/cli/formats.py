"""Write a table in the format that its file's suffix names, without turning text into formulas."""

import csv
import sys
from pathlib import Path
from typing import TextIO

import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.files import replacing
from msal_numpyro.tables.reading.spelling import is_number

_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz"}
_SUPPORTED = {".csv", ".tsv", ".tab", ".xlsx", ".parquet", ".pq"}
# A file with one of these suffixes would mislead if it held CSV, so the name is refused.
_UNSUPPORTED = {
    *(".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".docx", ".html", ".xml", ".pdf", ".png"),
    *(".json", ".jsonl", ".arff", ".fcs", ".feather", ".arrow", ".orc", ".db", ".sqlite"),
    *(".nc", ".h5", ".hdf5", ".npy", ".npz", ".pkl", ".mat", ".rds", ".rdata", ".sav", ".dta"),
    *(".zip", ".zst", ".7z", ".tar", ".tgz"),
}
_MAX_SHEET_ROWS = 1_048_575  # Excel allows one more, which the header takes.
_MAX_SHEET_COLUMNS = 16_384  # Excel's last column is XFD.
_MAX_CELL_CHARACTERS = 32_767  # Excel allows no longer text in a cell.


def file_format(path: Path) -> tuple[str, str | None]:
    """Return the suffix and the compression. A suffix that names no known format will get CSV."""
    compression = _COMPRESSIONS.get(path.suffix.lower())
    suffix = (Path(path.stem) if compression else path).suffix.lower()
    if suffix in _UNSUPPORTED or (compression and suffix in (".xlsx", ".parquet", ".pq")):
        raise InputError(
            f"Cannot write the format of {path.name}. Give --out a name that ends in .csv, .tsv, "
            ".csv.gz, .xlsx or .parquet."
        )
    return suffix, compression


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
        _write_delimited(table, sys.stdout, ",", None)
        return
    suffix, compression = file_format(path)
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(table, temporary)
        elif suffix in (".parquet", ".pq"):
            # A Parquet column has one type, so a column of mixed cells is written as text.
            mixed = {name: str for name, dtype in table.dtypes.items() if dtype == "object"}
            table.astype(mixed).to_parquet(temporary, index=False)
        else:
            separator = "\t" if suffix in (".tsv", ".tab") else ","
            _write_delimited(table, temporary, separator, compression)


def _write_delimited(
    table: pd.DataFrame, target: Path | TextIO, separator: str, compression: str | None
) -> None:
    safe = table.rename(columns=_escape_formula)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "fiub":
            safe.isetitem(position, table.iloc[:, position].map(_escape_formula))
    style = {"quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\n", "sep": separator}
    safe.to_csv(target, index=False, compression=compression, **style)


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if not isinstance(cell, str):
        return cell
    formula = cell.lstrip().startswith(tuple("=+-@＝＋－＠")) and not is_number(cell)
    return f"'{cell}" if formula or cell.startswith(("\t", "\r")) else cell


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
