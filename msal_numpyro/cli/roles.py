"""Whether a column is a measurement, judged by its name and its values."""

import re

import numpy as np
import pandas as pd

# These match a name in lower case, with a space between its words.
_IDENTIFIER = re.compile(r"\b(id|uid|idx)$|^id\b|^(row |sample )?index$")
_SERIAL = re.compile(r"\b(number|num|no|nr|index|key|code|subject|patient|sample|record|case)$")
_CLASS = re.compile(
    r"\b(class|label|cluster|group|category|species|type|target|code|batch|population)s?$"
)
_MOST_CLASSES, _FEW_VALUES = 30, 10

DEAD = "a dead channel: nearly every event is saturated or has the same value"
CENSORED = "censored in nearly every row"
UNINFORMATIVE = ("constant", DEAD, CENSORED)
GUESSES = ("class codes", "counters")


def reason_to_leave_out(column: pd.Series) -> str | None:
    if column.dtype.kind not in "if":
        return "text"
    values = column.dropna().to_numpy(float)
    if not len(values):
        return "empty"
    name = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", str(column.name)).strip().lower()
    whole = _are_whole(values)
    if whole and len(values) > 5 and np.ptp(values) + 1 == len(values) == len(np.unique(values)):
        return "row numbers"
    if whole and _IDENTIFIER.search(name):
        return "identifiers"
    if values.min() == values.max() and len(column) > 1:
        return "constant"
    if not whole:
        return None
    if _CLASS.search(name) and len(np.unique(values)) <= min(_MOST_CLASSES, len(values) / 2):
        return "class codes"
    steps = np.diff(values)
    if len(values) > 5 and _SERIAL.search(name) and (steps >= 0).all():
        return "counters"
    if len(values) > 20 and np.mean(steps == 1) > 0.6 and (steps < 0).any():  # 1, 2, 3, 1, 2
        return "counters"
    return None


def is_censored(column: pd.Series, sides: np.ndarray) -> bool:
    """Return whether the cells that are not censored are too few to show the column's spread."""
    return len(column) > 5 and column[sides == 0].nunique() < 2


def doubt(column: pd.Series) -> str | None:
    """What a column that is used may be instead."""
    values = column.dropna().to_numpy(float)
    if len(values) <= 20 or not _are_whole(values):
        return None
    if (np.diff(values) > 0).all():
        return "whole numbers that rise all the way, as identifiers do"
    if len(np.unique(values)) <= min(_FEW_VALUES, len(values) / 5):
        return "a few whole numbers, as class codes do"
    return None


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())
