"""The limits of a fit or a prediction, from --limits and from the file's censored cells."""

import math
from typing import Any

import numpy as np

from msal_numpyro.cli.columns import Measurements
from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.censoring import column_limits

Stated = dict[str, list[float | None]]


def stated_limits(texts: list[str] | None, names: list[str]) -> Stated:
    """Those of --limits. One for a named column overrules one for all."""
    limits: Stated = {}
    for text in sorted(texts or [], key=lambda text: "=" in text):
        name, _, ends = text.rpartition("=")
        if name and name not in names:
            raise InputError(f"--limits names {name!r}, but the columns in use are {names}.")
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            low = high = None
        given = [end for end in (low, high) if end is not None]
        if not given or not all(map(math.isfinite, given)) or given != sorted(set(given)):
            raise InputError(
                "--limits must be NAME=LOW:HIGH with LOW under HIGH, and either may be left out, "
                f"as in lead=0.05: or age=:90; got {text!r}."
            )
        limits |= {column: [low, high] for column in ([name] if name else names)}
    return limits


def limits_argument(stated: Stated, found: Measurements) -> dict[str, Any]:
    """`limits=`, if there are any. Where a cell has two on one side, the nearer one binds."""
    limits = {name: tuple(pair) for name, pair in stated.items()}
    for name, sides in found.sides.items():
        cells = column_limits(found.data[name].to_numpy(), sides)
        limits[name] = tuple(
            own if given is None else given if own is None else nearer(own, given)
            for own, given, nearer in zip(
                cells, stated.get(name, (None, None)), (np.fmax, np.fmin), strict=True
            )
        )
    return {"limits": limits} if limits else {}
