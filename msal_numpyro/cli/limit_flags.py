"""Combine the detection limits from --limits with those of the file's censored cells."""

import math
from typing import TypeAlias, TypedDict

import numpy as np

from msal_numpyro.cli.columns import Measurements
from msal_numpyro.errors import InputError
from msal_numpyro.io.censored_cells import DetectionLimit, column_limits

# These are the lower and the upper limit that --limits gives for each column.
StatedLimits: TypeAlias = dict[str, list[float | None]]


class LimitsArgument(TypedDict, total=False):
    """The keyword argument that passes each column's lower and upper limit to the library."""

    limits: dict[str, tuple[DetectionLimit, ...]]


def stated_limits(texts: list[str] | None, names: list[str]) -> StatedLimits:
    """Parse the values of --limits. One for a named column overrules one for all columns."""
    limits: StatedLimits = {}
    for text in sorted(texts or [], key=lambda text: "=" in text):
        name, _, ends = text.rpartition("=")
        if name and name not in names:
            raise InputError(f"--limits names {name!r}, but the columns in use are {names}.")
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            low = None
            high = None
        given = [end for end in (low, high) if end is not None]
        if not given or not all(map(math.isfinite, given)) or given != sorted(set(given)):
            raise InputError(
                "--limits must be NAME=LOW:HIGH with LOW under HIGH, and either may be left out, "
                f"as in lead=0.05: or age=:90; got {text!r}."
            )
        limits |= {column: [low, high] for column in ([name] if name else names)}
    return limits


def limits_argument(stated: StatedLimits, measurements: Measurements) -> LimitsArgument:
    """Return the keyword argument `limits` of a fit or prediction, or none if there are no limits.

    Where a cell has two limits on one side, the one that censors more applies.
    """
    limits: dict[str, tuple[DetectionLimit, ...]] = {
        name: tuple(pair) for name, pair in stated.items()
    }
    for name, sides in measurements.sides.items():
        from_cells = column_limits(measurements.data[name].to_numpy(), sides)
        lower, upper = stated.get(name, (None, None))
        limits[name] = (
            _combined(from_cells[0], lower, np.fmax),
            _combined(from_cells[1], upper, np.fmin),
        )
    return {"limits": limits} if limits else {}


def _combined(
    from_cells: DetectionLimit, stated: float | None, tighter: np.ufunc
) -> DetectionLimit:
    """Return the tighter of two limits on one side, either of which may be absent."""
    if stated is None:
        return from_cells
    return stated if from_cells is None else tighter(from_cells, stated)
