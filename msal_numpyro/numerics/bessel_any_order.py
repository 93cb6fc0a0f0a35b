"""log K at any real order, in straight-line code that XLA vectorises and JAX differentiates.

A small order is `mu + n` with |mu| <= 1/2. K at mu and mu + 1 comes from Temme's (1975) series or,
for x > 2, from a polynomial in 1/x and the order; then it is carried up by the recurrence. A large
order takes Debye's expansion. Every method is evaluated for every element, and where it is not
the one chosen it gets harmless arguments, so that no gradient is NaN.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import special

from msal_numpyro.numerics.debye import LARGE_ORDER, log_k_of_large_order
from msal_numpyro.numerics.elementary import log, polynomial, stored

# Up to this x, K comes from Temme's series, and beyond it from the polynomial.
_SERIES_LIMIT = 2.0
# At that limit, term k of the series falls as 1 / k!^2, so the first one left out is about 1e-15.
_SERIES_TERMS = 10
# The polynomial serves the orders mu and mu + 1, which are at most 3/2.
_MAX_SQUARED_ORDER = 2.25
# Smaller Chebyshev coefficients are beneath the accuracy of the rest, and are dropped for speed.
_MIN_COEFFICIENT = 1e-13


@jax.jit
def log_k_of_any_order(order: Array, x: Array) -> Array:
    """Return log K, to about 1e-11, for real orders and positive x of one shape."""
    order = jnp.abs(order)
    large = order >= LARGE_ORDER
    steps = jnp.where(large, 0, jnp.floor(order + 0.5))
    mu = jnp.where(large, 0, order - steps)
    first, x_times_second, exponent = small_order_pair(mu, x)
    # Each step is multiplied by x / (1 + x), so that nothing overflows at either end of x.
    shrink = 1 / (1 + x)
    below = first
    current = x_times_second * shrink
    chosen = first
    for step in range(1, LARGE_ORDER + 1):
        chosen = jnp.where(steps == step, current, chosen)
        following = (x * shrink) ** 2 * below + 2 * (mu + step) * shrink * current
        below = current
        current = following
    small = _log(chosen) - steps * _log(x * shrink) - exponent
    debye = log_k_of_large_order(jnp.where(large, order, LARGE_ORDER), x, jnp, _log, polynomial)
    return stored(jnp.where(large, debye, small))


def small_order_pair(mu: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return K at mu and x times K at mu + 1, both times exp(exponent), and that exponent.

    Args:
        mu: orders of at most 1/2 in magnitude; a single one, or one for each element of x.
        x: positive arguments.
    """
    is_near = x <= _SERIES_LIMIT
    near = _series(mu, jnp.where(is_near, x, _SERIES_LIMIT))
    far = _tail(mu, jnp.where(is_near, _SERIES_LIMIT, x))
    first, x_times_second = (jnp.where(is_near, *two) for two in zip(near, far, strict=True))
    return first, x_times_second, jnp.where(is_near, 0, x)


def _log(x: Array) -> Array:
    """Return log x. Unless x is stored, XLA computes it for each of the logarithm's two loops."""
    return log(stored(x))


def _series(mu: Array, x: Array) -> tuple[Array, Array]:
    """Return K at mu, and x times K at mu + 1, for a small x. f, p and q are as in Temme."""
    even, odd = (polynomial(part, mu * mu) for part in _reciprocal_gamma())
    gamma_above = 1 / (even + mu * odd)
    gamma_below = 1 / (even - mu * odd)
    length = -stored(log(x / 2))
    exponent = mu * length
    rising = jnp.exp(exponent)
    falling = 1 / rising
    # This is sinh(exponent) / exponent. Near 0 the difference would cancel, so it takes its series.
    is_small = jnp.abs(exponent) < 0.25
    sinhc = jnp.where(
        is_small,
        polynomial([1, 1 / 6, 1 / 120, 1 / 5040, 1 / 362880], exponent * exponent),
        (rising - falling) / jnp.where(is_small, 1, 2 * exponent),
    )
    f = gamma_above * gamma_below * (sinhc * length * even - (rising + falling) / 2 * odd)
    p = rising * gamma_above / 2
    q = falling * gamma_below / 2

    # The terms share one denominator, since XLA ends a fused loop at every division.
    first = f
    second = p
    denominator = jnp.ones_like(x)
    square = x * x
    for k in range(1, _SERIES_TERMS + 1):
        f = (k * f + p + q) * square
        p = p * (k + mu) * square
        q = q * (k - mu) * square
        factor = 4 * k * (k * k - mu * mu)
        first = first * factor + f
        second = second * factor + p - k * f
        denominator = denominator * factor
    return first * (1 / denominator), 2 * second * (1 / denominator)


def _tail(mu: Array, x: Array) -> tuple[Array, Array]:
    """Return the same pair for a large x, times exp(x)."""
    coefficients = _tail_coefficients()
    # Both of the polynomial's variables run from -1 to 1.
    t = 2 * _SERIES_LIMIT / x - 1
    squares = 2 * jnp.stack([mu, mu + 1]) ** 2 / _MAX_SQUARED_ORDER - 1
    if mu.ndim == 0:
        # With one order, the polynomials in it are evaluated once for all of x.
        powers = squares[:, None] ** np.arange(len(coefficients))
        first, second = (polynomial(list(row), t) for row in powers @ coefficients.astype(x.dtype))
    else:
        in_order = [polynomial(np.trim_zeros(row, "b").tolist(), t) for row in coefficients]
        first, second = (polynomial(in_order, square) for square in squares)
    root = jnp.sqrt(x)
    return first * root * (1 / x), second * root


@cache
def _reciprocal_gamma() -> tuple[list[float], list[float]]:
    """Return two polynomials in mu^2, for which `1 / Gamma(1 + mu)` is `even + mu odd`."""
    fitted = chebyshev.cheb2poly(chebyshev.chebinterpolate(lambda t: special.rgamma(1 + t / 2), 15))
    powers = fitted * 2.0 ** np.arange(len(fitted))
    return powers[::2].tolist(), powers[1::2].tolist()


@cache
def _tail_coefficients() -> np.ndarray:
    """Return the coefficients of `sqrt(x) exp(x) K`, interpolated from SciPy at Chebyshev points.

    Row i is the polynomial in `_tail`'s t that multiplies the i-th power of its squared order.
    """
    s = chebyshev.chebpts1(10)
    t = chebyshev.chebpts1(24)
    order = np.sqrt((s + 1) / 2 * _MAX_SQUARED_ORDER)
    x = 2 * _SERIES_LIMIT / (t + 1)
    values = np.sqrt(x) * special.kve(order[:, None], x)
    fitted = chebyshev.chebfit(s, chebyshev.chebfit(t, values.T, len(t) - 1).T, len(s) - 1)
    fitted[np.abs(fitted) < _MIN_COEFFICIENT] = 0

    def in_powers(series: np.ndarray) -> np.ndarray:
        powers = chebyshev.cheb2poly(series)
        return np.pad(powers, (0, len(series) - len(powers)))

    powers = np.apply_along_axis(in_powers, 1, np.apply_along_axis(in_powers, 0, fitted))
    return powers[powers.any(1)][:, powers.any(0)]
