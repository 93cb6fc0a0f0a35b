"""The logarithm of the modified Bessel function of the second kind."""

import math
from functools import cache, partial
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev
from scipy import special

from msal_numpyro.numerics.bessel_any_order import log_k_of_any_order
from msal_numpyro.numerics.elementary import inverse_root, log, polynomial, stored

# Up to this x, K comes from its ascending series, and beyond it from a polynomial in 1 / x.
_SERIES_LIMIT = 2.0
# This many terms give the series to rounding error at that limit.
_SERIES_TERMS = 11
# This degree does the same for the polynomial.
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
    """Return log K for a multiple of 1/2, by undoing the scaling of `_scaled_pair`."""
    steps = int(order)
    scaled, _, exponent = _scaled_pair(order, x)
    value = log(stored(scaled)) - exponent
    return value - steps * log(x / (x + order + 1)) if steps else value


@_log_k_fast.defjvp
def _log_k_fast_jvp(
    order: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,) = primals
    scaled, scaled_next, _ = _scaled_pair(order, x)
    # The derivative of log K is `order / x` less the ratio of K at the next order to K itself.
    slope = (order - scaled_next / scaled * (x + order + 1)) / x
    return _log_k_fast(order, x), slope * tangents[0]


@jax.jit(static_argnums=0)
def _scaled_pair(order: float, x: Array) -> tuple[Array, Array, Array]:
    """Return K at this order and the next, scaled as by `raise_order`, and the pair's exponent."""
    lowest = order % 1
    first, x_times_second, exponent = order_half_pair(x) if lowest else order_zero_pair(x)
    return *raise_order(lowest, int(order), x, first, x_times_second), exponent


def order_zero_pair(x: Array) -> tuple[Array, Array, Array]:
    """Return K_0(x) and x K_1(x), both times exp(exponent), and that exponent."""
    return _order_zero_or_one(0, x), _order_zero_or_one(1, x), jnp.where(x <= _SERIES_LIMIT, 0, x)


def order_half_pair(x: Array) -> tuple[Array, Array, Array]:
    """Return the same for the orders 1/2 and 3/2, where K is elementary."""
    first = math.sqrt(math.pi / 2) * inverse_root(x)
    return first, first * (x + 1), x


def raise_order(
    lowest: Array | float, steps: Array | int, x: Array, first: Array, x_times_second: Array
) -> tuple[Array, Array]:
    """From K at the order `lowest` and x K at the next, return K at the two orders `steps` higher.

    So that nothing overflows at either end of x, the results are scaled by r^steps and
    r^(steps + 1), where r is `x / (x + lowest + steps + 1)`.
    """
    shrink = 1 / (x + lowest + steps + 1)

    def step(index: Array | int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        below, current = pair
        return current, (x * shrink) ** 2 * below + 2 * (lowest + index + 1) * shrink * current

    pair = first, x_times_second * shrink
    # A few steps that are written out fuse into one pass over x.
    return lax.fori_loop(0, steps, step, pair, unroll=isinstance(steps, int) and 0 < steps < 16)


def _order_zero_or_one(order: int, x: Array) -> Array:
    """Return x^order K_order(x), times exp(x) above the series' limit."""
    regular, logarithmic, tail = _coefficients(order)
    near = jnp.minimum(x, _SERIES_LIMIT)
    far = jnp.maximum(x, _SERIES_LIMIT)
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
    """Return the coefficients of three polynomials, for the order 0 or 1.

    For a small x, x^order K is `regular + log(x / 2) logarithmic`, both in powers of x^2 / 4. For
    a large x, sqrt(x) exp(x) K is `tail`, in powers of `4 / x - 1`.
    """
    k = np.arange(_SERIES_TERMS)
    weight = 1 / (special.factorial(k) * special.factorial(k + order))
    digamma = (special.digamma(k + 1) + special.digamma(k + 1 + order)) / 2
    if order == 0:
        regular = weight * digamma
        logarithmic = -weight
    else:
        regular = np.r_[1, -2 * weight * digamma]
        logarithmic = np.r_[0, 2 * weight]

    def smooth_part(t: np.ndarray) -> np.ndarray:
        x = 2 * _SERIES_LIMIT / (t + 1)
        return np.sqrt(x) * special.kve(order, x)

    fitted: np.ndarray = chebyshev.chebinterpolate(smooth_part, _TAIL_DEGREE)  # type: ignore[type-var, arg-type]
    tail = chebyshev.cheb2poly(fitted)
    return regular.tolist(), logarithmic.tolist(), tail.tolist()
