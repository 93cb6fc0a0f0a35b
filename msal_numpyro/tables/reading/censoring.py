"""Turn the sides on which cells are censored into the `limits` of a fit."""

from typing import Any

import numpy as np
import pandas as pd

SIGNS = {-1: "<", 1: ">"}


def column_limits(values: np.ndarray, sides: np.ndarray) -> tuple[Any, ...]:
    """Lower and upper: None, a number if it picks out just those cells, or one for each row."""
    limits: list[Any] = []
    for side in SIGNS:
        censored = (sides == side) & ~np.isnan(values)
        if not censored.any():
            limits.append(None)
            continue
        limit = float(values[censored][0])
        alone = (values[censored] == limit).all() and not (
            side * values[~censored] >= side * limit
        ).any()
        limits.append(limit if alone else np.where(censored, values, np.nan))
    return tuple(limits)


def hand_over(frame: pd.DataFrame, sides: dict[str, np.ndarray]) -> str:
    """Put the limits where sorting and filtering leave them right. Return the way to pass them.

    A number holds for any order of the rows. Limits that vary do not, so their signs become a
    column, which moves with the rows and, being text, cannot be fitted by mistake.
    """
    limits = {name: column_limits(frame[name].to_numpy(), side) for name, side in sides.items()}
    written, added = [], []
    for name, pair in limits.items():
        ends = [repr(limit) for limit in pair]
        signs = f"{name} censored"
        while signs in frame:
            signs += "_"
        for at, sign in enumerate(SIGNS.values()):
            if isinstance(pair[at], np.ndarray):
                frame[signs] = np.array(["", ">", "<"])[sides[name]]
                ends[at] = f"frame[{name!r}].where(frame[{signs!r}] == {sign!r})"
        added += [signs] * (signs in frame)
        written.append(f"{name!r}: ({', '.join(ends)})")
    if added:
        return f"frame.drop(columns={added}), limits={{{', '.join(written)}}}"
    frame.attrs["limits"] = limits
    return 'frame, limits=frame.attrs["limits"]'
