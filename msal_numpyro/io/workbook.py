"""Read the rows of one sheet of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import numpy as np

from msal_numpyro.data.capacity import check_memory
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.io.delimited import Row
from msal_numpyro.io.request import Request
from msal_numpyro.io.spelling import abridged, shorten

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# A cell beyond this many empty columns is several screens from the table, so it is no part of it.
MAX_EMPTY_COLUMNS = 100
# Libraries that write formulas without calculating them ask a spreadsheet to do so on opening.
RECALCULATION_REQUEST = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
XML_TRUE = ("1", "true")


class StoredNumber(str):
    """The text of a numeric cell, which has a decimal point in every locale."""


@dataclass
class Sheet:
    """What a worksheet holds. Rows and columns are numbered from 1."""

    title: str
    cells: dict[int, dict[int, str]] = field(default_factory=dict)  # By row, then by column.
    formula_results: dict[tuple[int, int], object] = field(default_factory=dict)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)


def without_decimal_mark(cell: str) -> str:
    """Write a stored 1.25 as 125e-2, which reads the same whichever mark the typed cells use."""
    if not isinstance(cell, StoredNumber) or "." not in cell:
        return cell
    negative, digits, exponent = Decimal(cell).as_tuple()
    return f"{'-' * negative}{''.join(map(str, digits))}e{exponent}"


def sheet_rows(content: bytes, request: Request) -> Iterator[Row]:
    """Return the rows that are not empty, all of one width, numbered as the sheet numbers them."""
    import openpyxl  # It is slow to import, and most tables are not workbooks.

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
        with (
            closing(book),
            zipfile.ZipFile(io.BytesIO(content)) as archive,
            warnings.catch_warnings(),
        ):
            # openpyxl warns of what it would lose if it saved the workbook, which it never does.
            warnings.filterwarnings("ignore", ".* is not supported and will be removed")
            sheet = _choose_sheet(book.worksheets, request.sheet)
            # The XML is searched directly, since openpyxl reports a request to recalculate even
            # for a workbook that makes none.
            parts = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            is_stale = any(RECALCULATION_REQUEST.search(archive.read(name)) for name in parts)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(
            f"the file is a zip archive but not a readable xlsx workbook ({error}). "
            "Unpack it, or save the table again as .xlsx or CSV."
        ) from error
    _check_formulas(sheet, is_stale, request.say)
    if not sheet.cells:
        raise InputError(f"sheet {sheet.title!r} is empty. Give a sheet that holds a table.")
    columns = _table_columns(sheet, request.say)
    # A cell costs about as much as four numbers while the rows are lists of strings.
    check_memory(4 * len(sheet.cells) * len(columns), "reading it", "Delete stray cells.")
    _warn_of_hidden_cells(sheet, columns, request.say)
    rows = (
        Row(line, [cells.get(column, "") for column in columns])
        for line, cells in sheet.cells.items()
    )
    return (row for row in rows if any(row.cells))


def _choose_sheet(worksheets: list["ReadOnlyWorksheet"], choice: str | int | None) -> Sheet:
    if choice is None:
        used = [worksheet for worksheet in worksheets if _read_sheet(worksheet, max_rows=1).cells]
        if len(used) > 1:
            titles = [worksheet.title for worksheet in used]
            raise InputError(
                f"the workbook has several non-empty sheets, {titles}. Choose one, such as ",
                Option("sheet", titles[0]),
                ".",
            )
        return _read_sheet(used[0] if used else worksheets[0])
    for position, worksheet in enumerate(worksheets):
        if choice in (position, worksheet.title):
            return _read_sheet(worksheet)
    titles = [worksheet.title for worksheet in worksheets]
    raise InputError(f"the workbook has no sheet {choice!r}. Pass one of {titles} as sheet.")


def _read_sheet(worksheet: "ReadOnlyWorksheet", max_rows: int | None = None) -> Sheet:
    """Collect the cells that are not blank, with openpyxl's own parser.

    Its public, streaming interface pads each row out to its last formatted cell, does not tell what
    is hidden, and gives either a formula or its result. So this function uses its private parts.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    sheet = Sheet(worksheet.title)

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Element) -> dict[str, object]:
            cell = super().parse_cell(element)
            # A formula of the type "str" without a value has been calculated, as empty text.
            if element.find(FORMULA_TAG) is not None and element.get("t") != "str":
                sheet.formula_results[cell["row"], cell["column"]] = cell["value"]
            return cell

    book = worksheet.parent
    with worksheet._get_source() as source:
        parser = Parser(
            source,
            worksheet._shared_strings,
            data_only=True,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        for line, cells in parser.parse():
            texts = {cell["column"]: _as_text(cell["value"]) for cell in cells}
            if filled := {column: text for column, text in texts.items() if text.strip()}:
                sheet.cells[line] = filled
                if parser.row_dimensions.get(str(line), {}).get("hidden") in XML_TRUE:
                    sheet.hidden_rows.add(line)
            if len(sheet.cells) == max_rows:
                break
    sheet.hidden_columns = [
        range(int(span["min"]), int(span["max"]) + 1)
        for span in parser.column_dimensions.values()
        if span.get("hidden") in XML_TRUE
    ]
    return sheet


def _check_formulas(sheet: Sheet, is_stale: bool, say: Callable[[str], None]) -> None:
    """Refuse formulas that were never calculated, whose stored result is nothing or a stand-in 0.

    A 0 may also be a true result. There are two signs that it is not: the workbook asks to be
    recalculated, and no formula has any other result. Both together refuse it, and one warns.
    """
    results = sheet.formula_results
    advice = "Open the workbook in a spreadsheet program, recalculate it and save it again."
    zeros = [place for place, result in results.items() if result == 0 and result is not False]
    all_are_zero = len(zeros) == len(results)
    absent = [place for place, result in results.items() if result is None]
    if absent or (zeros and is_stale and all_are_zero):
        cell = _address(*(absent or zeros)[0])
        raise InputError(f"cell {cell} holds a formula but not its result. {advice}")
    if zeros and (is_stale or (all_are_zero and len(zeros) > 1)):
        cells = abridged([_address(*place) for place in zeros])
        say(f"the formulas in {cells} are read as 0, but may never have been calculated. {advice}")


def _table_columns(sheet: Sheet, say: Callable[[str], None]) -> range:
    """Return the columns of the table, and warn of any cells that lie far to its side."""
    counts = Counter(column for cells in sheet.cells.values() for column in cells)
    used = np.array(sorted(counts))
    blocks = np.split(used, np.flatnonzero(np.diff(used) > MAX_EMPTY_COLUMNS + 1) + 1)
    block = max(blocks, key=lambda columns: sum(counts[column] for column in columns))
    # A narrow left margin is kept, because a table without a header names columns by position.
    columns = range(block[0] if block[0] > MAX_EMPTY_COLUMNS + 1 else 1, block[-1] + 1)
    outside = [
        (line, column)
        for line, cells in sheet.cells.items()
        for column in cells
        if column not in columns
    ]
    if outside:
        line, column = outside[0]
        say(
            f"skipped {len(outside):,} cell(s) far to the side of the table, such as "
            f"{shorten(sheet.cells[line][column])} in {_address(line, column)}. If they are data, "
            "move them next to it."
        )
    return columns


def _warn_of_hidden_cells(sheet: Sheet, columns: range, say: Callable[[str], None]) -> None:
    used = set().union(*sheet.cells.values()).intersection(columns)
    hidden = sorted(used.intersection(column for span in sheet.hidden_columns for column in span))
    letters = [_address("", column) for column in hidden]
    for kind, labels in (("row", sorted(sheet.hidden_rows)), ("column", letters)):
        if labels:
            say(
                f"{len(labels):,} hidden {kind}(s) are read like the others: {abridged(labels)}. "
                "To leave them out, delete them or copy the visible cells to a new sheet."
            )


def _address(line: int | str, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{line}"


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return StoredNumber(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value)
