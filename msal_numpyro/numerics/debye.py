"""log K at large orders, by Debye's uniform expansion (DLMF 10.41), in NumPy or JAX."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from numpy.polynomial import Polynomial

# From this order on, the terms below leave an error of about 1e-12 at any x.
LARGE_ORDER = 12
_TERMS = 12


def log_k_of_large_order(
    order: Any, x: Any, xp: Any, log: Callable[..., Any], polynomial: Callable[..., Any]
) -> Any:
    """For a positive order, with a namespace's logarithm and polynomial."""
    larger = xp.maximum(order, x)
    radius = larger * xp.sqrt((order / larger) ** 2 + (x / larger) ** 2)
    inverse = 1 / radius
    series = polynomial([polynomial(term, (order * inverse) ** 2) for term in _terms()], -inverse)
    return log(series * xp.sqrt(math.pi / 2 * inverse)) - radius + order * log((order + radius) / x)


@cache
def _terms() -> list[list[float]]:
    """Debye's polynomials U_k(t) / t^k, in powers of t^2."""
    t, found = Polynomial([0, 1]), [Polynomial([1])]
    while len(found) < _TERMS:
        last = found[-1]
        found.append(t**2 * (1 - t**2) * last.deriv() / 2 + ((1 - 5 * t**2) * last).integ() / 8)
    return [term.coef[k::2].tolist() for k, term in enumerate(found)]
