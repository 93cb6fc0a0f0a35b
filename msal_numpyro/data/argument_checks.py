"""Checks of single arguments.

Each returns the value in its plain type, or raises an `InputError` that names the argument.
"""

import secrets
from collections.abc import Sequence
from numbers import Real
from typing import TypeVar

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option

_Choice = TypeVar("_Choice", bound=str | None)

# No machine has this many of anything, and an estimate of memory from a larger count may overflow.
_MAX_COUNT = 1e100


def check_count(name: str, value: object, least: int = 1, maximum: float = _MAX_COUNT) -> int:
    """Require a whole number from `least` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(
            Option(name), f" must be a whole number of at least {least}; got {value!r}."
        )
    if value > maximum:
        raise InputError(Option(name), f" is too large: it is over {maximum:g}.")
    return int(value)


def check_seed(seed: object) -> int:
    """Require a whole number from 0, or draw a fresh seed for None."""
    return secrets.randbits(32) if seed is None else check_count("seed", seed, 0, np.inf)


def check_flag(name: str, value: object) -> bool:
    """Require True or False, and refuse what merely converts to them."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_choice(name: str, value: object, choices: Sequence[_Choice]) -> _Choice:
    """Require one of the `choices`."""
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(Option(name), f" must be one of {tuple(choices)}; got {value!r}.")
    return choices[choices.index(value)]


def check_probability(name: str, value: object) -> float:
    """Require a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1; got {value!r}.")
    return float(value)


def check_numbers(name: str, value: object) -> np.ndarray:
    """Require one number or an array of numbers, without NaN."""
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if np.isnan(numbers).any():
        raise InputError(f"{name} must be a number or numbers, without NaN; got {value!r:.60}.")
    return numbers
