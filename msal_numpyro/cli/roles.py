"""Judge from a column's name and values whether it is a measurement."""

import re

import numpy as np
import pandas as pd

# These match a name in lower case, with a space between its words.
_IDENTIFIER_NAME = re.compile(r"\b(id|uid|idx)$|^id\b|^(row |sample )?index$")
_COUNTER_NAME = re.compile(
    r"\b(number|num|no|nr|index|key|code|subject|patient|sample|record|case)$"
)
_CLASS_NAME = re.compile(
    r"\b(class|label|cluster|group|category|species|type|target|code|batch|population)s?$"
)
# The five numbers below are judgements. A column named like a class may have this many codes.
_MAX_NAMED_CLASSES = 30
# Under any other name, this few distinct whole numbers earn only a warning.
_MAX_UNNAMED_CLASSES = 10
# In fewer rows, measurements may be consecutive or sorted by accident.
_MIN_ROWS_FOR_STRONG_PATTERN = 6
# Weaker patterns, such as rising values under an ordinary name, need more rows.
_MIN_ROWS_FOR_WEAK_PATTERN = 21
# A counter that restarts, as in 1, 2, 3, 1, 2, rises by one in more than this fraction of steps.
_MIN_UNIT_STEP_FRACTION = 0.6

DEAD = "a dead channel: nearly every event is saturated or has the same value"
CENSORED = "censored in nearly every row"
# A column that is left out for one of these reasons cannot be fitted, and the user is warned.
UNINFORMATIVE = ("constant", DEAD, CENSORED)
# These reasons may be wrong, so the warning also says how to overrule them.
GUESSES = ("class codes", "counters")


def reason_to_leave_out(column: pd.Series) -> str | None:
    """Return why the column is no measurement, or None if it may be one."""
    if column.dtype.kind not in "if":
        return "text"
    values = column.dropna().to_numpy(float)
    if not len(values):
        return "empty"
    name = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", str(column.name)).strip().lower()
    are_integers = _are_integers(values)
    has_enough_rows = len(values) >= _MIN_ROWS_FOR_STRONG_PATTERN
    # Distinct whole numbers that fill their range are consecutive, in some order.
    if are_integers and has_enough_rows and np.ptp(values) + 1 == len(values) == column.nunique():
        return "row numbers"
    if are_integers and _IDENTIFIER_NAME.search(name):
        return "identifiers"
    if values.min() == values.max() and len(column) > 1:
        return "constant"
    if not are_integers:
        return None
    if _CLASS_NAME.search(name) and column.nunique() <= min(_MAX_NAMED_CLASSES, len(values) / 2):
        return "class codes"
    steps = np.diff(values)
    if (steps >= 0).all():
        return "counters" if has_enough_rows and _COUNTER_NAME.search(name) else None
    counts_up = np.mean(steps == 1) > _MIN_UNIT_STEP_FRACTION
    return "counters" if counts_up and len(values) >= _MIN_ROWS_FOR_WEAK_PATTERN else None


def is_censored_throughout(column: pd.Series, sides: np.ndarray) -> bool:
    """Return whether the cells that are not censored are too few to show the column's spread."""
    return len(column) >= _MIN_ROWS_FOR_STRONG_PATTERN and column[sides == 0].nunique() < 2


def suspicious_pattern(column: pd.Series) -> str | None:
    """Describe what suggests that a column in use is no measurement, if anything does."""
    values = column.dropna().to_numpy(float)
    if len(values) < _MIN_ROWS_FOR_WEAK_PATTERN or not _are_integers(values):
        return None
    if (np.diff(values) > 0).all():
        return "whole numbers that rise all the way, as identifiers do"
    # A column with two values is taken as categorical.
    if 2 < column.nunique() <= min(_MAX_UNNAMED_CLASSES, len(values) / 5):
        return "a few whole numbers, as class codes do"
    return None


def _are_integers(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())
