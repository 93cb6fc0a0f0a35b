"""Write a table in the format that its file's name promises. Text stays text in each."""

import csv
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.files import replacing
from msal_numpyro.tables.reading.spelling import is_number

COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz"}
WRITTEN = {".csv", ".tsv", ".tab", ".xlsx", ".parquet", ".pq"}
UNWRITTEN = {
    *(".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".docx", ".html", ".xml", ".pdf", ".png"),
    *(".json", ".jsonl", ".arff", ".fcs", ".feather", ".arrow", ".orc", ".db", ".sqlite"),
    *(".nc", ".h5", ".hdf5", ".npy", ".npz", ".pkl", ".mat", ".rds", ".rdata", ".sav", ".dta"),
    *(".zip", ".zst", ".7z", ".tar", ".tgz"),
}
SHEET_ROWS, SHEET_COLUMNS, CELL_CHARACTERS = 1_048_575, 16_384, 32_767


def file_format(path: Path) -> tuple[str, str | None]:
    """The suffix and the compression. A name that promises no format gets CSV."""
    compression = COMPRESSIONS.get(path.suffix.lower())
    suffix = (Path(path.stem) if compression else path).suffix.lower()
    if suffix in UNWRITTEN or (compression and suffix in (".xlsx", ".parquet", ".pq")):
        raise InputError(
            f"Cannot write the format of {path.name}. Give --out a name that ends in .csv, .tsv, "
            ".csv.gz, .xlsx or .parquet."
        )
    return suffix, compression


def check_directory_name(path: Path) -> None:
    if path.suffix.lower() in {*WRITTEN, *UNWRITTEN, *COMPRESSIONS} and not path.is_dir():
        raise InputError(
            f"--out names a directory, for several files, but {path.name} looks like one file. "
            f"Give a name such as {path.stem!r}; msal predict writes labels in other formats."
        )


def write_table(table: pd.DataFrame, path: Path | None) -> None:
    """To a file, or to standard output."""
    if path is None:
        _write_delimited(table, sys.stdout, ",", None)
        return
    suffix, compression = file_format(path)
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(table, temporary)
        elif suffix in (".parquet", ".pq"):
            mixed = {name: str for name, dtype in table.dtypes.items() if dtype == "object"}
            table.astype(mixed).to_parquet(temporary, index=False)
        else:
            separator = "\t" if suffix in (".tsv", ".tab") else ","
            _write_delimited(table, temporary, separator, compression)


def _write_delimited(table: pd.DataFrame, target: Any, separator: str, compression: Any) -> None:
    safe = table.rename(columns=_inert)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "fiub":
            safe.isetitem(position, table.iloc[:, position].map(_inert))
    style = {"quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\n", "sep": separator}
    safe.to_csv(target, index=False, compression=compression, **style)


def _inert(cell: Any) -> Any:
    """A spreadsheet shows a cell that starts with an apostrophe as text."""
    if not isinstance(cell, str):
        return cell
    formula = cell.lstrip().startswith(tuple("=+-@＝＋－＠")) and not is_number(cell)
    return f"'{cell}" if formula or cell.startswith(("\t", "\r")) else cell


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell

    if len(table) > SHEET_ROWS or table.shape[1] > SHEET_COLUMNS:
        raise InputError(f"A worksheet cannot hold a table of {table.shape}. Write .csv instead.")
    book = Workbook()

    def as_cell(value: Any) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        if len(value) > CELL_CHARACTERS or ILLEGAL_CHARACTERS_RE.search(value):
            raise InputError(f"A worksheet cannot hold {value[:40]!r}. Write .csv instead.")
        cell = Cell(book.active, value=value)
        cell.data_type = "s"  # or =1+1 would be a formula
        return cell

    for row in (table.columns, *table.itertuples(index=False)):
        book.active.append([as_cell(value) for value in row])
    book.save(path)
