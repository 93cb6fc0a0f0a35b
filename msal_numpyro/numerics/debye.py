"""The Bessel function K at large orders, by Debye's expansion (DLMF 10.41), in NumPy or JAX."""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType

from numpy.polynomial import Polynomial

from msal_numpyro.numerics import Array

# From this order on, the expansion has an error of about 1e-12 at any x.
LARGE_ORDER = 12
# This many terms give that accuracy at that order.
_TERMS = 12


def log_k_of_large_order(
    order: Array,
    x: Array,
    xp: ModuleType,
    log: Callable[..., Array],
    polynomial: Callable[..., Array],
) -> Array:
    """Return log K_order(x), for a positive order and x.

    `xp` is NumPy or `jax.numpy`. `log(x)` and `polynomial(coefficients, x)` must suit its arrays.
    """
    # The radius is sqrt(order^2 + x^2), scaled so that the squares cannot overflow.
    larger = xp.maximum(order, x)
    radius = larger * xp.sqrt((order / larger) ** 2 + (x / larger) ** 2)
    inverse = 1 / radius
    series = polynomial([polynomial(term, (order * inverse) ** 2) for term in _terms()], -inverse)
    return log(series * xp.sqrt(math.pi / 2 * inverse)) - radius + order * log((order + radius) / x)


@cache
def _terms() -> list[list[float]]:
    """Return the coefficients of Debye's polynomials U_k(t) / t^k, in powers of t^2."""
    t = Polynomial([0, 1])
    found = [Polynomial([1])]
    while len(found) < _TERMS:
        last = found[-1]
        found.append(t**2 * (1 - t**2) * last.deriv() / 2 + ((1 - 5 * t**2) * last).integ() / 8)
    return [term.coef[k::2].tolist() for k, term in enumerate(found)]
