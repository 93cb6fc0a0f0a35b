"""Work out which character separates the fields."""

import re

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.delimited import WHITESPACE, split_rows
from msal_numpyro.tables.reading.layout import head, uncommented, usual_width
from msal_numpyro.tables.reading.spelling import is_number, is_word, shorten

DELIMITERS = "\t;,|"  # in order of preference
ONE_COLUMN = "\0"  # decoded text never holds it, so it splits nothing
SAMPLE_BYTES = 200_000
EXCEL_DECLARATION = re.compile(rb'"?sep=([^"\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)

Sample = list[list[str]]


def choose_separator(text: bytes, given: str | None, decimal: str | None) -> tuple[bytes, str]:
    """Return the text, with any `sep=;` line blanked, and its separator."""
    if declaration := EXCEL_DECLARATION.match(text):
        text, given = text[declaration.end() :], given or declaration[1].decode()
    if given:
        return text, "\t" if given == r"\t" else given
    return text, _detect(text[:SAMPLE_BYTES].decode(errors="ignore").encode(), decimal)


def _detect(text: bytes, decimal: str | None) -> str:
    samples = {
        separator: [row.cells for row in uncommented(head(split_rows(text, separator, False)))]
        for separator in (*DELIMITERS, WHITESPACE, ONE_COLUMN)
    }
    lines = [cells[0] for cells in samples.pop(ONE_COLUMN)]
    if lines and not "".join(lines).strip(DELIMITERS + " "):
        return lines[0].strip()[0]  # nothing but empty rows
    if not lines or _is_column_of_numbers(lines, samples[","], decimal):
        return ONE_COLUMN
    candidates = [mark for mark in DELIMITERS if _splits_half(samples[mark])]
    in_text = not any(_has_number(samples[mark]) for mark in candidates) and _has_number(
        samples[WHITESPACE]
    )
    even = len({len(cells) for cells in samples[WHITESPACE][1:]}) == 1
    if (candidates and in_text and even) or _may_be_aligned(
        samples[WHITESPACE], samples["\t"], candidates
    ):
        candidates.append(WHITESPACE)
    if candidates:
        return max(candidates, key=lambda separator: _plausibility(samples[separator]))
    # A delimiter on only a few lines means ragged rows, which must not pass as one column.
    rare = (mark for mark in DELIMITERS if any(len(cells) > 1 for cells in samples[mark]))
    return next(rare, ONE_COLUMN)


def _is_column_of_numbers(lines: list[str], by_comma: Sample, decimal: str | None) -> bool:
    """Whether the commas, if any, are inside the numbers of a single column."""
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
            'as many. Pass decimal="," (or decimal="." if the commas group thousands) for one '
            'column, or separator="," for several.'
        )
    fractions = any(re.search(",(?![0-9]{3})|[0-9]{4},|,[0-9]{4}", line) for line in lines)
    return decimal == "," or (is_word(lines[0]) and not fractions)


def _has_number(rows: Sample) -> bool:
    return any(is_number(cell) for cells in rows for cell in cells)


def _splits_half(rows: Sample) -> bool:
    numeric = [cells for cells in rows if any(map(is_number, cells))]
    return any(
        part and 2 * sum(len(cells) > 1 for cells in part) >= len(part) for part in (rows, numeric)
    )


def _may_be_aligned(rows: Sample, by_tab: Sample, delimiters: list[str]) -> bool:
    """Spaces also occur in text and padding, so they count only if they leave clean cells."""
    if not _splits_half(rows):
        return False
    if "\t" in delimiters:
        runs = [[cell.split() for cell in cells if is_word(cell)] for cells in by_tab]
        return 2 * sum(any(all(map(is_number, run)) for run in row) for row in runs) > len(runs)
    if not delimiters:
        widths = {len(cells) for cells in rows}
        return len(widths) == 1 or _has_number(rows)
    glued = sum(
        any(mark in cell and is_word(cell) for cell in cells for mark in delimiters)
        for cells in rows
    )
    return 2 * glued < len(rows)


def _plausibility(rows: Sample) -> tuple[bool, float]:
    """Rank a split by whether its header fits, then by its share of numbers."""
    width = usual_width(rows)
    first = next(index for index, cells in enumerate(rows) if len(cells) == width)
    header_fits = (
        first == 0 or not any(map(is_number, rows[first])) or 1 < len(rows[first - 1]) == width - 1
    )
    filled = [cell for cells in rows[first:] for cell in cells if cell.strip()]
    return width > 1 and header_fits, sum(map(is_number, filled)) / len(filled)
