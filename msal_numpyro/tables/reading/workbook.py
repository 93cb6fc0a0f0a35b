"""Read the rows of one sheet of an xlsx workbook."""

import datetime
import io
from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal
from typing import Any

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.delimited import Row
from msal_numpyro.tables.reading.layout import filled_width


class StoredNumber(str):
    """The text of a numeric cell, which has a decimal point in every locale."""


def without_mark(cell: str) -> str:
    """A stored 1.25 as 125e-2, which is the same number whatever the typed cells' decimal mark."""
    if not isinstance(cell, StoredNumber) or "." not in cell:
        return cell
    negative, digits, exponent = Decimal(cell).as_tuple()
    return f"{'-' * negative}{''.join(map(str, digits))}e{exponent}"


def sheet_rows(content: bytes, sheet: str | int | None) -> Iterator[Row]:
    """The rows that are not empty, all of one width, numbered as the sheet numbers them."""
    try:
        with closing(_open(content, formulas=False)) as book:
            worksheet = _choose_sheet(book.worksheets, sheet)
            rows, valueless = _read_cells(worksheet)
        if valueless:
            with closing(_open(content, formulas=True)) as book:
                _reject_uncalculated(book[worksheet.title], valueless)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"the file is a zip archive but not a readable xlsx workbook ({error}). "
            "Unpack it, or save the table again as .xlsx or CSV."
        ) from error
    if not rows:
        raise InputError(f"sheet {worksheet.title!r} is empty. Give a sheet that holds a table.")
    width = max(filled_width(row.cells) for row in rows)
    return (Row(line, (cells + [""] * width)[:width]) for line, cells, _ in rows)


def _open(content: bytes, *, formulas: bool) -> Any:
    import openpyxl  # slow to import, and most tables are not workbooks

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)
    for worksheet in book.worksheets:
        worksheet.reset_dimensions()  # some programs declare too small a range
    return book


def _choose_sheet(worksheets: list[Any], sheet: str | int | None) -> Any:
    if sheet is None:
        used = [
            worksheet
            for worksheet in worksheets
            if any(_as_text(value).strip() for row in worksheet.values for value in row)
        ]
        if len(used) > 1:
            titles = [worksheet.title for worksheet in used]
            raise InputError(
                f"the workbook has several non-empty sheets, {titles}. "
                f"Choose one, such as sheet={titles[0]!r}."
            )
        return (used or worksheets)[0]
    for position, worksheet in enumerate(worksheets):
        if sheet in (position, worksheet.title):
            return worksheet
    titles = [worksheet.title for worksheet in worksheets]
    raise InputError(f"the workbook has no sheet {sheet!r}. Pass one of {titles} as sheet.")


def _read_cells(worksheet: Any) -> tuple[list[Row], set[str]]:
    """Return the rows, and the addresses of cells that exist but hold no value."""
    rows = []
    valueless: set[str] = set()
    for line, cells in enumerate(worksheet.iter_rows(), 1):
        texts = [_as_text(cell.value) for cell in cells]
        if any(map(str.strip, texts)):
            rows.append(Row(line, texts))
        valueless.update(
            cell.coordinate
            for cell in cells
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
        )
    return rows, valueless


def _reject_uncalculated(worksheet: Any, valueless: set[str]) -> None:
    for cells in worksheet.iter_rows():
        for cell in cells:
            if cell.data_type == "f" and cell.coordinate in valueless:
                raise InputError(
                    f"cell {cell.coordinate} holds a formula ({cell.value}) but not its result. "
                    "Open the workbook in a spreadsheet program and save it again."
                )


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return StoredNumber(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value)
