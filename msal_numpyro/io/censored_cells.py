"""Turn the sides on which cells are censored into the `limits` argument of a fit.

A cell's side is -1 if its true value is at or below the one recorded, 1 if it is at or above it,
and 0 if it is exact.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd

SIGNS = {-1: "<", 1: ">"}

# A detection limit is one number for a column, or one for each row with NaN for none, or absent.
DetectionLimit: TypeAlias = float | np.ndarray | None


def column_limits(values: np.ndarray, sides: np.ndarray) -> tuple[DetectionLimit, ...]:
    """Return a column's lower and upper detection limits.

    Each is one number if that censors exactly the right cells, and otherwise one for each row.
    """
    limits: list[DetectionLimit] = []
    for side in SIGNS:
        is_censored = (sides == side) & ~np.isnan(values)
        if not is_censored.any():
            limits.append(None)
            continue
        limit = float(values[is_censored][0])
        censors_others = (side * values[~is_censored] >= side * limit).any()
        one_suffices = (values[is_censored] == limit).all() and not censors_others
        limits.append(limit if one_suffices else np.where(is_censored, values, np.nan))
    return tuple(limits)


def attach_limits(frame: pd.DataFrame, sides: dict[str, np.ndarray]) -> str:
    """Store the detection limits in the frame, and return the arguments of `fit` that pass them.

    They must stay right when rows are sorted or filtered. A single number does, and goes in
    `frame.attrs`. For limits that vary by row, a column of < and > is added instead. It moves with
    the rows and, being text, cannot be fitted by mistake.
    """
    limits = {name: column_limits(frame[name].to_numpy(), side) for name, side in sides.items()}
    entries = []
    added_columns = []
    for name, pair in limits.items():
        expressions = [repr(limit) for limit in pair]
        sign_column = f"{name} censored"
        while sign_column in frame:
            sign_column += "_"
        for end, sign in enumerate(SIGNS.values()):
            if isinstance(pair[end], np.ndarray):
                # The sides 0, 1 and -1 index the first, second and last of these signs.
                frame[sign_column] = np.array(["", ">", "<"])[sides[name]]
                expressions[end] = f"frame[{name!r}].where(frame[{sign_column!r}] == {sign!r})"
        if sign_column in frame:
            added_columns.append(sign_column)
        entries.append(f"{name!r}: ({', '.join(expressions)})")
    if added_columns:
        return f"frame.drop(columns={added_columns}), limits={{{', '.join(entries)}}}"
    frame.attrs["limits"] = limits
    return 'frame, limits=frame.attrs["limits"]'
