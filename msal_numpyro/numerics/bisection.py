"""Bisection of many brackets at once.

SciPy has an elementwise root finder only from version 1.15, and it takes 0.16 s to import.
"""

from collections.abc import Callable

import numpy as np


def bisect(
    holds: Callable[[np.ndarray], np.ndarray], inside: np.ndarray, outside: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Narrow down where a condition stops holding, on the way from `inside` to `outside`.

    Returns:
        The two ends of each bracket, after it has been halved this many times.
    """
    for _ in range(steps):
        middle = (inside + outside) / 2
        is_inside = holds(middle)
        inside = np.where(is_inside, middle, inside)
        outside = np.where(is_inside, outside, middle)
    return inside, outside
