"""Check the arguments, recognise the kind of file and pass it to its reader."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.columns import typed_frame
from msal_numpyro.tables.reading.decoding import decode
from msal_numpyro.tables.reading.delimited import split_rows
from msal_numpyro.tables.reading.grid import collect_grid
from msal_numpyro.tables.reading.parquet import parquet_columns, parquet_frame
from msal_numpyro.tables.reading.separators import choose_separator
from msal_numpyro.tables.reading.workbook import sheet_rows

UNSUPPORTED_SIGNATURES: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook. Save it as .xlsx or CSV",
    (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed. Unpack it first",
    b"%PDF-": "a PDF document. Export the table as CSV",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | int | None = None,
    sheet: str | int | None = None,
    text_columns: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a delimited text, xlsx or Parquet file into int64, float64 and text columns.

    Whatever is left as None is worked out from the content of the file.

    Args:
        path: The file. Its extension is not used.
        encoding: The codec of a text file that is not Unicode, such as "cp1252".
        separator: One character, or "whitespace" for runs of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        header: Whether the table has a header, or the header's line number, counted from 1.
        sheet: A worksheet's name, or its position counted from 0.
        text_columns: Names of columns to keep as text, exactly as written.

    Raises:
        InputError: The file is unreadable, malformed or ambiguous, or an argument is invalid.
    """
    text_names = _as_names(text_columns)
    return TableFile(path, encoding, separator, decimal, header, sheet).frame(text_names)


class TableFile:
    """A file that has been read once, from which frames with any text columns can be made."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        encoding: str | None,
        separator: str | None,
        decimal: str | None,
        header: bool | int | None,
        sheet: str | int | None,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must be a file's name, but got a {type(path).__name__}.")
        _check_options(encoding, separator, decimal, header, sheet)
        self._path = os.fspath(path)
        self._typed: Callable[[list[str]], pd.DataFrame]
        with self._naming_the_file():
            content = _read_bytes(Path(path))
            if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
                _refuse("a Parquet file", encoding=encoding, separator=separator, sheet=sheet)
                _refuse(
                    "a Parquet file", decimal=decimal, header=None if header is True else header
                )
                columns = parquet_columns(content)
                self.names, self._typed = list(columns), partial(parquet_frame, columns)
                return
            if content.startswith(b"PK\x03\x04"):
                _refuse("a workbook", encoding=encoding, separator=separator)
                rows = sheet_rows(content, sheet)
            else:
                _refuse("a text file", sheet=sheet)
                text, separator = choose_separator(decode(content, encoding), separator, decimal)
                rows = split_rows(text, separator)
            grid = collect_grid(rows, header, separator)
            self.names, self._typed = list(grid.columns), partial(typed_frame, grid, decimal)

    def frame(self, text_columns: list[str]) -> pd.DataFrame:
        with self._naming_the_file():
            return self._typed(text_columns)

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from error.__cause__


def _check_options(
    encoding: object, separator: object, decimal: object, header: object, sheet: object
) -> None:
    one_character = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    for name, value, valid, expected in (
        ("encoding", encoding, isinstance(encoding, str), 'a name such as "cp1252"'),
        (
            "separator",
            separator,
            one_character or separator in ("whitespace", r"\t"),
            '"whitespace" or one character other than a quote or a line end',
        ),
        ("decimal", decimal, decimal in (".", ","), '"." or ","'),
        (
            "header",
            header,
            header is False or (isinstance(header, int) and header >= 1),
            "True, False or a line number counted from 1",
        ),
        ("sheet", sheet, type(sheet) in (str, int), "a name or a position counted from 0"),
    ):
        if value is not None and not valid:
            raise InputError(f"{name} must be {expected}, but got {value!r}.")


def _as_names(text_columns: Iterable[str]) -> list[str]:
    several = isinstance(text_columns, Iterable) and not isinstance(text_columns, str)
    names: list[object] = list(text_columns) if several else [text_columns]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"text_columns must be a list of column names, but got {text_columns!r}.")
    return [str(name) for name in names]


def _refuse(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name}={value!r} does not apply to {kind}. Leave it out.")


def _read_bytes(path: Path) -> bytes:
    try:
        path = path.expanduser()
        if path.is_dir() or path.is_char_device() or path.is_block_device():
            kind = "directory" if path.is_dir() else "device"
            raise IsADirectoryError(0, f"it is a {kind}")
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"there is no such file. Check the path ({path.absolute()}).") from None
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}). Give the path of a readable file.") from None
    for signature, description in UNSUPPORTED_SIGNATURES.items():
        if content.startswith(signature):
            raise InputError(f"the file is {description}.")
    return content
