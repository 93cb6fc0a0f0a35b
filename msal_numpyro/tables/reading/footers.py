"""Find the rows of statistics that exports put under a table. Fitted, they would be outliers."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.tables.reading.grid import Grid
from msal_numpyro.tables.reading.numbers import floats
from msal_numpyro.tables.reading.request import Request
from msal_numpyro.tables.reading.spelling import MISSING

MOST_FOOTERS, FEWEST_ROWS = 15, 3
SIGNS, GAPS = " %$€£", pa.array(MISSING, pa.large_string())
STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "(grand )?totals?|sum|summe|gesamt": np.sum,
    "mean|average|avg|mittelwert": np.mean,
    "median": np.median,
    "s.?d|std|st(d|andard)?.? ?dev(iation)?": lambda values: values.std(ddof=1),
    "min(imum)?": np.min,
    "max(imum)?": np.max,
    "n|count": len,
    "sem?|%? ?cv|var(iance)?|range|[257][05]%": lambda _: np.nan,  # only beside others
}
LABEL = re.compile(rf"\s*({'|'.join(STATISTICS)})\W*", re.IGNORECASE)
UNMISTAKABLE = re.compile(
    "|".join(list(STATISTICS)[:3]), re.I
)  # unlike SD, a state, and Max, a name


def without_footers(grid: Grid, request: Request) -> Grid:
    assert grid.lines is not None
    labels: dict[int, str] = {}
    end = len(grid.lines)
    while end > FEWEST_ROWS and len(labels) < MOST_FOOTERS and (label := _label(grid, end - 1)):
        end -= 1
        labels = {end: label} | labels
    for row, label in labels.items():
        named = UNMISTAKABLE.fullmatch(label)
        agree = _agreements(grid, row, label, end)
        if (len(labels) > 1 or any(agree)) if named else set(agree) == {True}:
            what = ", ".join(label for at, label in labels.items() if at >= row)
            return grid.without(request.skip(grid.lines[row:], f"the {what} of the rows above"))
        if named and grid.lines[row] not in request.keep_lines:
            request.say(
                f"{grid.place(row)} is called {label!r}, but is not that of the rows above, so it "
                f"is read as data. Delete it, or confirm it with keep_lines=[{grid.lines[row]}]."
            )
    return grid


def _label(grid: Grid, row: int) -> str | None:
    """A statistic's name in this row, unless it is a class that the column has elsewhere too."""
    for cells in grid.columns.values():
        found = LABEL.fullmatch(cells[row].as_py())
        if found and pc.sum(pc.equal(cells, cells[row])).as_py() == 1:
            return found[1]
    return None


def _agreements(grid: Grid, row: int, label: str, end: int) -> Iterator[bool]:
    """For each number in the row, whether it is the named statistic of its column's first rows."""
    statistic = next(how for name, how in STATISTICS.items() if re.fullmatch(name, label, re.I))
    for cells in grid.columns.values():
        for decimal in ".,":
            if (stated := floats(pc.utf8_trim(cells[row : row + 1], SIGNS), decimal)) is None:
                continue
            bare = pc.utf8_trim(cells[:end], SIGNS)
            above = floats(bare.filter(pc.invert(pc.is_in(pc.ascii_lower(bare), GAPS))), decimal)
            if above is not None and len(above) > 1:
                with np.errstate(all="ignore"):
                    close = np.isclose(stated[0].as_py(), statistic(above.to_numpy()), 0.01)
                yield bool(close)
                break
