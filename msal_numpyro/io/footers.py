"""Find the rows of statistics that exports put under a table. Fitted, they would be outliers."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.errors.messages import Option
from msal_numpyro.io.grid import Grid
from msal_numpyro.io.numbers import parse_floats
from msal_numpyro.io.request import Request
from msal_numpyro.io.spelling import MISSING

# This leaves room for a row of every statistic below.
MAX_FOOTER_ROWS = 15
# The first rows are always data, since nobody summarises fewer.
MIN_DATA_ROWS = 3
# A statistic in a footer is often rounded to two or three digits.
RELATIVE_TOLERANCE = 0.01
UNIT_SIGNS = " %$€£"
STATISTICS: dict[str, Callable[[np.ndarray], float]] = {
    "(grand )?totals?|sum|summe|gesamt": np.sum,
    "mean|average|avg|mittelwert": np.mean,
    "median": np.median,
    "s.?d|std|st(d|andard)?.? ?dev(iation)?": lambda values: values.std(ddof=1),
    "min(imum)?": np.min,
    "max(imum)?": np.max,
    "n|count": len,
    # These are not recomputed, so they count as footers only below one of the others.
    "sem?|%? ?cv|var(iance)?|range|[257][05]%": lambda _: np.nan,
}
LABEL = re.compile(rf"\s*({'|'.join(STATISTICS)})\W*", re.IGNORECASE)
# Total, Mean and Median are hardly ever data, whereas SD may be a state and Max a person.
UNMISTAKABLE_LABEL = re.compile("|".join(list(STATISTICS)[:3]), re.IGNORECASE)


def without_footers(grid: Grid, request: Request) -> Grid:
    """Drop the last rows, with a warning, if they are statistics of the rows above.

    A row with an unmistakable label starts the footer if any of its numbers is that statistic, or
    if other rows have labels too. Any other row starts it only if all its numbers are.
    """
    assert grid.lines is not None
    # Going up from the last row, collect the rows that are labelled as statistics.
    labels: dict[int, str] = {}
    end = len(grid.lines)
    while (
        end > MIN_DATA_ROWS and len(labels) < MAX_FOOTER_ROWS and (label := _label(grid, end - 1))
    ):
        end -= 1
        labels = {end: label} | labels
    for row, label in labels.items():
        is_unmistakable = UNMISTAKABLE_LABEL.fullmatch(label)
        agreements = _agreements(grid, row, label, end)
        if is_unmistakable:
            starts_footer = len(labels) > 1 or any(agreements)
        else:
            starts_footer = set(agreements) == {True}
        if starts_footer:
            names = ", ".join(name for later_row, name in labels.items() if later_row >= row)
            return grid.without(request.skip(grid.lines[row:], f"the {names} of the rows above"))
        if is_unmistakable and grid.lines[row] not in request.keep_lines:
            request.say(
                f"{grid.place(row)} is called {label!r}, but is not that of the rows above, so it "
                "is read as data. Delete it, or confirm it with ",
                Option("keep_lines", [int(grid.lines[row])]),
                ".",
            )
    return grid


def _label(grid: Grid, row: int) -> str | None:
    """Return a statistic's name in this row. A name that recurs in its column is a class."""
    for cells in grid.columns.values():
        match = LABEL.fullmatch(cells[row].as_py())
        if match and pc.sum(pc.equal(cells, cells[row])).as_py() == 1:
            return match[1]
    return None


def _agreements(grid: Grid, row: int, label: str, end: int) -> Iterator[bool]:
    """For each number in the row, yield whether it is the statistic of the rows before `end`."""
    statistic = next(f for name, f in STATISTICS.items() if re.fullmatch(name, label, re.I))
    for cells in grid.columns.values():
        for decimal in ".,":
            stated = parse_floats(pc.utf8_trim(cells[row : row + 1], UNIT_SIGNS), decimal)
            if stated is None:
                continue
            texts = pc.utf8_trim(cells[:end], UNIT_SIGNS)
            is_missing = pc.is_in(pc.ascii_lower(texts), pa.array(MISSING, texts.type))
            values = parse_floats(texts.filter(pc.invert(is_missing)), decimal)
            if values is not None and len(values) > 1:
                with np.errstate(all="ignore"):
                    computed = statistic(values.to_numpy())
                    agrees = np.isclose(stated[0].as_py(), computed, RELATIVE_TOLERANCE)
                yield bool(agrees)
                break
