"""The logarithm of the modified Bessel function of the second kind."""

import math
from functools import cache, partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev
from scipy import special

from msal_numpyro.numerics.bessel_any_order import log_k_of_any_order
from msal_numpyro.numerics.elementary import inverse_root, log, polynomial, stored

_SERIES_LIMIT = 2.0
_SERIES_TERMS = 11
_TAIL_DEGREE = 19
# The scaled recurrence falls to exp(-order / 2) on its way, which float64 must hold.
_LARGEST_FAST_ORDER = 1000


def log_bessel_k(order: ArrayLike, x: ArrayLike) -> Array:
    """log K_order(x) for x > 0, differentiable in both arguments.

    An order given as a Python number that is a multiple of 1/2, as a SAL density's always is,
    takes a fast path. Any other costs a few times as much, and is good to about 1e-11.

    >>> round(float(log_bessel_k(0.5, 1.0)), 4)
    -0.7742
    """
    x = jnp.asarray(x, jnp.result_type(x, float))
    if isinstance(order, Real) and (2 * order) % 1 == 0 and abs(order) <= _LARGEST_FAST_ORDER:
        return _log_k_fast(abs(float(order)), x)
    dtype = jnp.result_type(order, x)
    return log_k_of_any_order(*jnp.broadcast_arrays(jnp.asarray(order, dtype), x.astype(dtype)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_k_fast(order: float, x: Array) -> Array:
    steps = int(order)
    scaled, _, exponent = _recur(order, x)
    value = log(stored(scaled)) - exponent
    return value - steps * log(x / (x + order + 1)) if steps else value


@_log_k_fast.defjvp
def _log_k_fast_jvp(
    order: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    scaled, scaled_next, _ = _recur(order, x)
    slope = (order - scaled_next / scaled * (x + order + 1)) / x
    return _log_k_fast(order, x), slope * tangent


@jax.jit(static_argnums=0)
def _recur(order: float, x: Array) -> tuple[Array, Array, Array]:
    """K at `order` and `order + 1`, times exp(exponent), and that exponent.

    Each step up from order 0 or 1/2 is also multiplied by x / (x + order + 1), so that nothing
    overflows at either end of x.
    """
    lowest = order % 1
    if lowest:
        first = math.sqrt(math.pi / 2) * inverse_root(x)
        x_times_second, exponent = first * (x + 1), x
    else:
        first, x_times_second = _order_zero_or_one(0, x), _order_zero_or_one(1, x)
        exponent = jnp.where(x <= _SERIES_LIMIT, 0, x)
    shrink = 1 / (x + order + 1)

    def step(index: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        below, current = pair
        return current, (x * shrink) ** 2 * below + 2 * (lowest + index + 1) * shrink * current

    pair = (first, x_times_second * shrink)
    if order < 16:  # written out, the steps fuse into one pass over x
        for index in range(int(order)):
            pair = step(index, pair)  # type: ignore[arg-type]
    else:
        pair = lax.fori_loop(0, int(order), step, pair)
    return *pair, exponent


def _order_zero_or_one(order: int, x: Array) -> Array:
    """x^order K_order(x), times exp(x) above the series' limit."""
    regular, logarithmic, tail = _coefficients(order)
    near, far = jnp.minimum(x, _SERIES_LIMIT), jnp.maximum(x, _SERIES_LIMIT)
    # At the limit itself minimum() would halve the derivative; where() picks the series there.
    near = jnp.where(x == _SERIES_LIMIT, x, near)
    quarter_square = near * near / 4
    series = polynomial(regular, quarter_square) + log(near / 2) * polynomial(
        logarithmic, quarter_square
    )
    root = inverse_root(far)
    expansion = polynomial(tail, 2 * _SERIES_LIMIT * root * root - 1) * root
    return jnp.where(x <= _SERIES_LIMIT, series, expansion * far if order else expansion)


@cache
def _coefficients(order: int) -> tuple[list[float], list[float], list[float]]:
    """The ascending series' two polynomials, and a polynomial in 1/x for sqrt(x) e^x K(x)."""
    k = np.arange(_SERIES_TERMS)
    weight = 1 / (special.factorial(k) * special.factorial(k + order))
    digamma = (special.digamma(k + 1) + special.digamma(k + 1 + order)) / 2
    if order == 0:
        regular, logarithmic = weight * digamma, -weight
    else:
        regular, logarithmic = np.r_[1, -2 * weight * digamma], np.r_[0, 2 * weight]

    def smooth_part(t: Any) -> Any:
        x = 2 * _SERIES_LIMIT / (t + 1)
        return np.sqrt(x) * special.kve(order, x)

    tail = chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth_part, _TAIL_DEGREE))
    return regular.tolist(), logarithmic.tolist(), tail.tolist()
