"""Work out which character separates the fields."""

import re
from typing import TypeAlias

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.io.delimited import ONE_COLUMN, WHITESPACE, split_rows
from msal_numpyro.io.layout import has_number, sample_rows, usual_width, without_comments
from msal_numpyro.io.spelling import is_number, is_word, shorten

# In a tie the earlier wins, because it is the less likely to occur inside a cell.
DELIMITERS = "\t;,|"
# This holds the sampled rows of any ordinary table, and bounds the time spent on a very wide one.
SAMPLE_BYTES = 200_000
# Excel lets a file name its separator in a first line such as "sep=;".
EXCEL_DECLARATION = re.compile(rb'"?sep=([^"\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)

# A split is the cells of the sampled rows, as one separator would divide them.
Split: TypeAlias = list[list[str]]


def choose_separator(text: bytes, given: str | None, decimal: str | None) -> tuple[bytes, str]:
    """Return the text, with any `sep=;` line blanked, and its separator."""
    if declaration := EXCEL_DECLARATION.match(text):
        text = text[declaration.end() :]
        given = given or declaration[1].decode()
    if given:
        return text, "\t" if given == r"\t" else given
    # The cut may fall inside a character, whose first bytes are then dropped.
    return text, _detect(text[:SAMPLE_BYTES].decode(errors="ignore").encode(), decimal)


def _detect(text: bytes, decimal: str | None) -> str:
    """Split the first rows by each separator, and return the one whose split is most plausible."""
    splits = {
        separator: [
            row.cells
            for row in without_comments(sample_rows(split_rows(text, separator, strict=False)))
        ]
        for separator in (*DELIMITERS, WHITESPACE, ONE_COLUMN)
    }
    lines = [cells[0] for cells in splits.pop(ONE_COLUMN)]
    if lines and not "".join(lines).strip(DELIMITERS + " "):  # There are only empty rows.
        return lines[0].strip()[0]
    if not lines or _is_column_of_numbers(lines, splits[","], decimal):
        return ONE_COLUMN
    possible = [mark for mark in DELIMITERS if _divides_half_the_rows(splits[mark])]
    if _may_be_whitespace(splits, possible):
        possible.append(WHITESPACE)
    if possible:
        return max(possible, key=lambda separator: _plausibility(splits[separator]))
    # A delimiter on only a few lines means ragged rows, which must not pass as one column.
    rare = (mark for mark in DELIMITERS if any(len(cells) > 1 for cells in splits[mark]))
    return next(rare, ONE_COLUMN)


def _is_column_of_numbers(lines: list[str], by_comma: Split, decimal: str | None) -> bool:
    """Return whether the lines are one column of numbers, with any commas inside the numbers."""
    if len(lines) < 2 or any(is_word(line) or " " in line.strip() for line in lines[1:]):
        return False
    if not by_comma or (is_word(lines[0]) and len(by_comma[0]) > 1):
        return False
    if all(len(cells) == 1 for cells in by_comma):
        return not any(mark in lines[0] for mark in "\t;|")
    if decimal is None and len({len(cells) for cells in by_comma}) > 1:
        example = next(line for line in lines if "," in line)
        raise InputError(
            f"{shorten(example)} may be one number or several fields, and not every line has "
            "as many. Pass ",
            Option("decimal", ","),
            " (or ",
            Option("decimal", "."),
            " if the commas group thousands) for one column, or ",
            Option("separator", ","),
            " for several.",
        )
    # A comma that groups thousands has three digits after it, and at most three before it.
    has_other_commas = any(re.search(",(?![0-9]{3})|[0-9]{4},|,[0-9]{4}", line) for line in lines)
    return decimal == "," or (is_word(lines[0]) and not has_other_commas)


def _divides_half_the_rows(rows: Split) -> bool:
    """Return whether half of the rows, or half of those with a number, have several fields."""
    return any(
        group and 2 * sum(len(cells) > 1 for cells in group) >= len(group)
        for group in (rows, list(filter(has_number, rows)))
    )


def _may_be_whitespace(splits: dict[str, Split], delimiters: list[str]) -> bool:
    """Return whether spaces may be the separator, given the other `delimiters` that may be.

    Spaces also occur in text and as padding, so they count only if they leave clean cells.
    """
    rows = splits[WHITESPACE]
    finds_numbers = any(map(has_number, rows))
    others_find_numbers = any(has_number(cells) for mark in delimiters for cells in splits[mark])
    has_even_rows = len({len(cells) for cells in rows[1:]}) == 1
    if delimiters and finds_numbers and has_even_rows and not others_find_numbers:
        return True
    if not _divides_half_the_rows(rows):
        return False
    if "\t" in delimiters:  # Tabs suffice unless most rows have spaced numbers between two tabs.
        n_spaced = sum(
            any(is_word(cell) and all(map(is_number, cell.split())) for cell in cells)
            for cells in splits["\t"]
        )
        return 2 * n_spaced > len(splits["\t"])
    if not delimiters:
        return len({len(cells) for cells in rows}) == 1 or finds_numbers
    # If another delimiter is the true one, splitting at spaces leaves it inside the cells.
    n_with_leftovers = sum(
        any(mark in cell and is_word(cell) for cell in cells for mark in delimiters)
        for cells in rows
    )
    return 2 * n_with_leftovers < len(rows)


def _plausibility(rows: Split) -> tuple[bool, float]:
    """Rank a split by whether its header fits, then by the fraction of cells that are numbers."""
    width = usual_width(rows)
    first = next(index for index, cells in enumerate(rows) if len(cells) == width)
    # The header fits if nothing is above the first full row, if that row is itself the header, or
    # if the row above lacks only a name for the row names, as in a file from R.
    header_fits = first == 0 or not has_number(rows[first]) or 1 < len(rows[first - 1]) == width - 1
    filled = [cell for cells in rows[first:] for cell in cells if cell.strip()]
    return width > 1 and header_fits, sum(map(is_number, filled)) / len(filled)
