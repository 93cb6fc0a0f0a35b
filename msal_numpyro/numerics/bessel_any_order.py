"""log K at any real order, in straight-line code that XLA vectorises and JAX differentiates.

A small order is `mu + n` with |mu| <= 1/2. K at mu and mu + 1 comes from Temme's (1975) series or,
for x > 2, from a polynomial in 1/x and the order; then it is carried up by the recurrence.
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

_SERIES_LIMIT, _SERIES_TERMS = 2.0, 10
_LARGEST_SQUARE, _SMALLEST_COEFFICIENT = 2.25, 1e-13


@jax.jit
def log_k_of_any_order(order: Array, x: Array) -> Array:
    """Each branch gets arguments that it can bear, so that no gradient is NaN."""
    order = jnp.abs(order)
    large = order >= LARGE_ORDER
    steps = jnp.where(large, 0, jnp.floor(order + 0.5))
    mu = jnp.where(large, 0, order - steps)
    first, x_times_second, exponent = small_order_pair(mu, x)
    # Each step is multiplied by x / (1 + x), so that nothing overflows at either end of x.
    shrink = 1 / (1 + x)
    below, current, chosen = first, x_times_second * shrink, first
    for step in range(1, LARGE_ORDER + 1):
        chosen = jnp.where(steps == step, current, chosen)
        below, current = current, (x * shrink) ** 2 * below + 2 * (mu + step) * shrink * current
    small = _log(chosen) - steps * _log(x * shrink) - exponent
    debye = log_k_of_large_order(jnp.where(large, order, LARGE_ORDER), x, jnp, _log, polynomial)
    return stored(jnp.where(large, debye, small))


def small_order_pair(mu: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return K at mu and x times K at mu + 1, both times exp(exponent), and that exponent."""
    is_near = x <= _SERIES_LIMIT
    near = _series(mu, jnp.where(is_near, x, _SERIES_LIMIT))
    far = _tail(mu, jnp.where(is_near, _SERIES_LIMIT, x))
    first, x_times_second = (jnp.where(is_near, *two) for two in zip(near, far, strict=True))
    return first, x_times_second, jnp.where(is_near, 0, x)


def _log(x: Array) -> Array:
    """XLA would otherwise compute x once for each of the logarithm's two loops."""
    return log(stored(x))


def _series(mu: Array, x: Array) -> tuple[Array, Array]:
    """K at mu, and x times K at mu + 1."""
    even, odd = (polynomial(part, mu * mu) for part in _inverse_gamma())
    gamma_above, gamma_below = 1 / (even + mu * odd), 1 / (even - mu * odd)
    length = -stored(log(x / 2))
    exponent = mu * length
    rising = jnp.exp(exponent)
    falling, tiny = 1 / rising, jnp.abs(exponent) < 0.25
    sinhc = jnp.where(
        tiny,
        polynomial([1, 1 / 6, 1 / 120, 1 / 5040, 1 / 362880], exponent * exponent),
        (rising - falling) / jnp.where(tiny, 1, 2 * exponent),
    )
    f = gamma_above * gamma_below * (sinhc * length * even - (rising + falling) / 2 * odd)
    p, q = rising * gamma_above / 2, falling * gamma_below / 2
    # The terms share one denominator, since XLA ends a fused loop at every division.
    first, second, common, square = f, p, jnp.ones_like(x), x * x
    for k in range(1, _SERIES_TERMS + 1):
        f, p, q = (k * f + p + q) * square, p * (k + mu) * square, q * (k - mu) * square
        below = 4 * k * (k * k - mu * mu)
        first, second, common = first * below + f, second * below + p - k * f, common * below
    return first * (1 / common), 2 * second * (1 / common)


def _tail(mu: Array, x: Array) -> tuple[Array, Array]:
    """The same, times exp(x)."""
    coefficients = _tail_coefficients()
    t = 2 * _SERIES_LIMIT / x - 1
    squares = 2 * jnp.stack([mu, mu + 1]) ** 2 / _LARGEST_SQUARE - 1
    if mu.ndim == 0:  # The polynomials in the order are then evaluated once for all of x.
        powers = squares[:, None] ** np.arange(len(coefficients))
        first, second = (polynomial(list(row), t) for row in powers @ coefficients.astype(x.dtype))
    else:
        in_order = [polynomial(np.trim_zeros(row, "b").tolist(), t) for row in coefficients]
        first, second = (polynomial(in_order, square) for square in squares)
    root = jnp.sqrt(x)
    return first * root * (1 / x), second * root


@cache
def _inverse_gamma() -> tuple[list[float], list[float]]:
    """1 / Gamma(1 + mu) is even + mu odd, each a polynomial in mu^2."""
    fitted = chebyshev.cheb2poly(chebyshev.chebinterpolate(lambda t: special.rgamma(1 + t / 2), 15))
    powers = fitted * 2.0 ** np.arange(len(fitted))
    return powers[::2].tolist(), powers[1::2].tolist()


@cache
def _tail_coefficients() -> np.ndarray:
    """Of sqrt(x) exp(x) K: for each power of the squared order, a polynomial in 1/x."""
    s, t = chebyshev.chebpts1(10), chebyshev.chebpts1(24)
    order, x = np.sqrt((s + 1) / 2 * _LARGEST_SQUARE), 2 * _SERIES_LIMIT / (t + 1)
    values = np.sqrt(x) * special.kve(order[:, None], x)
    fitted = chebyshev.chebfit(s, chebyshev.chebfit(t, values.T, len(t) - 1).T, len(s) - 1)
    fitted[np.abs(fitted) < _SMALLEST_COEFFICIENT] = 0

    def in_powers(series: np.ndarray) -> np.ndarray:
        powers = chebyshev.cheb2poly(series)
        return np.pad(powers, (0, len(series) - len(powers)))

    powers = np.apply_along_axis(in_powers, 1, np.apply_along_axis(in_powers, 0, fitted))
    return powers[powers.any(1)][:, powers.any(0)]
