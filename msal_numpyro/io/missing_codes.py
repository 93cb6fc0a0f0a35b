"""Find the numbers that stand for a missing value."""

import re

import numpy as np

from msal_numpyro.errors.messages import Option
from msal_numpyro.io.grid import Grid
from msal_numpyro.io.request import Request

# These are the usual codes: rows of nines, the least 16-bit integer, and the fill values of
# well logs, climate models, NetCDF and raster maps.
SENTINEL = re.compile(
    r"-99+(\.9+)?|999+(\.9+)?|-32768|-999\.25|-?1e\+[23][0-9]|9\.96921e\+36|-3\.40282[0-9]*e\+38"
)


def mask_missing_codes(name: str, values: np.ndarray, grid: Grid, request: Request) -> np.ndarray:
    """Put NaN for the values that the caller marked as missing, and warn of likely others."""
    marks = np.array(request.missing_numbers)
    if len(marks) and _is_single_precision(values):
        # In single precision, -999.9 was stored as -999.90002.
        with np.errstate(over="ignore"):
            rounded = marks.astype(np.float32)
        marks = np.append(marks, rounded[np.isclose(rounded, marks, atol=0)])
    if len(marks) and (is_marked := np.isin(values, marks)).any():
        values = np.where(is_marked, np.nan, values)
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
        text = f"{extreme:.12g}"
        if not SENTINEL.fullmatch(text) and _is_single_precision(extreme):
            # The shortest text of the float32 is the number as it was first written.
            text = f"{float(str(np.float32(extreme))):.12g}"
        if not SENTINEL.fullmatch(text):
            continue
        # Such a number is suspect only if it lies further from the others than their whole range.
        others = values[np.isfinite(values) & (values != extreme)]
        if len(others) > 2 and np.abs(others - extreme).min() > np.ptp(others):
            row = int((values == extreme).argmax())
            request.say(
                f"column {name!r} has {text} on {grid.place(row)}, far from its other values. It "
                "is read as a number; if it means no value, pass ",
                Option("missing", [text]),
                ".",
            )
    return values


def _is_single_precision(values: np.ndarray) -> bool:
    """Return whether these are floats that float32 holds exactly, as it does if it stored them."""
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    return values.dtype.kind == "f" and np.array_equal(rounded, values, equal_nan=True)
