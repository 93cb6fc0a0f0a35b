"""Checks of single arguments. Each returns the value in its plain Python type."""

import secrets
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from msal_numpyro.errors import InputError

# No machine has this many of anything, and an estimate of memory from a larger count may overflow.
_MAX_COUNT = 1e100


def check_count(name: str, value: Any, least: int = 1, maximum: float = _MAX_COUNT) -> int:
    """A whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if value > maximum:
        raise InputError(f"{name} is too large: it is over {maximum:g}.")
    return int(value)


def check_seed(seed: Any) -> int:
    """None stands for a fresh seed."""
    return secrets.randbits(32) if seed is None else check_count("seed", seed, 0, np.inf)


def check_flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely converts to them."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> Any:
    """One of some strings."""
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {tuple(choices)}; got {value!r}.")
    return value if value is None else str(value)


def check_probability(name: str, value: Any) -> float:
    """Strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1; got {value!r}.")
    return float(value)


def check_numbers(name: str, value: Any) -> np.ndarray:
    """One number or an array of them, none of them NaN."""
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if np.isnan(numbers).any():
        raise InputError(f"{name} must be a number or numbers, without NaN; got {value!r:.60}.")
    return numbers
