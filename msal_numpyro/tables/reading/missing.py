"""Numbers that stand for a missing value."""

import re

import numpy as np

from msal_numpyro.tables.reading.grid import Grid
from msal_numpyro.tables.reading.request import Request

SENTINEL = re.compile(r"-99+(\.9+)?|999+(\.9+)?|-999\.25|-32768")


def without_marks(name: str, values: np.ndarray, grid: Grid, request: Request) -> np.ndarray:
    """NaN for the caller's marks however they are spelled, and a warning for likely others."""
    marks = [float(mark) for mark in request.missing if re.fullmatch(r"-?\d+(\.\d*)?", mark)]
    if marks and (marked := np.isin(values, marks)).any():
        values = np.where(marked, np.nan, values)
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
        if SENTINEL.fullmatch(text := f"{extreme:.12g}"):
            rest = values[np.isfinite(values) & (values != extreme)]
            if len(rest) > 2 and np.abs(rest - extreme).min() > np.ptp(rest):
                request.say(
                    f"column {name!r} has {text} on {grid.place(int((values == extreme).argmax()))}"
                    ", far from its other values. It is read as a number; if it means no value, "
                    f"pass missing=[{text!r}]."
                )
    return values
