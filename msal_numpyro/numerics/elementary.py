"""Elementary functions in the forms that XLA turns into vector instructions."""

import math
from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The logarithm takes a float64 apart by its bits, of which the lowest 52 are the mantissa.
_BITS_OF_ROOT_HALF = np.float64(0.5**0.5).view(np.uint64)
_BITS_OF_ONE = np.float64(1).view(np.uint64)
_BITS_OF_TWO_TO_52 = np.float64(2**52).view(np.uint64)
_MANTISSA = np.uint64(2**52 - 1)
# log(m) = 2 atanh((m - 1) / (m + 1)). For m within sqrt(2) of 1, ten terms reach rounding error.
_ATANH_SERIES = [2 / (2 * term + 1) for term in range(10)]
# Stirling's series for log Gamma(x), in odd powers of 1 / x.
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
# From this x on, those terms reach rounding error.
_STIRLING_START = 8
# XLA has a fast kernel for a product whose left factor has at most this many rows. With more, the
# same product takes up to fifteen times as long.
_MAX_ROWS_OF_FACTOR = 32


def matmul(left: Array, right: Array) -> Array:
    """Return `left @ right`, taking a few rows of `left` at a time."""
    cuts = np.arange(_MAX_ROWS_OF_FACTOR, left.shape[-2], _MAX_ROWS_OF_FACTOR)
    return jnp.concatenate([part @ right for part in jnp.split(left, cuts, -2)], -2)


def polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """Evaluate at x the polynomial with these coefficients, constant term first.

    This is Estrin's scheme. Unlike those of Horner's, its products can be computed side by side.
    """
    terms: list[Array] = [c if isinstance(c, Array) else x.dtype.type(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [lax.add(low, lax.mul(high, x)) for low, high in pairs] + unpaired
        x = x * x
    return terms[0]


def inverse_root(x: Array) -> Array:
    """Return `1 / sqrt(x)`, in a form that XLA does not turn into its slow, scalar `rsqrt`."""
    return jnp.sqrt(1 / x)


def stored(x: Array) -> Array:
    """Return x unchanged, and make XLA compute it only once.

    XLA repeats a chain of cheap operations, however long, in each loop that uses its result. It
    never repeats a division. This one is by 1, written so that XLA cannot simplify it away.
    """
    return x / lax.select(x > -jnp.inf, jnp.ones_like(x), jnp.full_like(x, 2))


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """Return `jnp.log(x)`, to within two units in the last place.

    In float64, JAX 0.10 calls libm for one value at a time, which also keeps the loop around the
    call from being vectorised.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Write x as 2^exponent times a mantissa within a factor sqrt(2) of 1. The exponent becomes a
    # float through its bits, because many processors cannot convert a vector of 64-bit integers.
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    exponent = lax.bitcast_convert_type((bits >> 52) | _BITS_OF_TWO_TO_52, x.dtype) - (2**52 + 1023)
    mantissa = lax.bitcast_convert_type((bits & _MANTISSA) + _BITS_OF_ROOT_HALF, x.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + ratio * polynomial(_ATANH_SERIES, ratio * ratio)
    limit = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, limit)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.jit
def log_gamma(x: Array) -> Array:
    """Return log Gamma(x) for x between 0 and 1e30, to 1e-14 absolute or relative error.

    XLA's own calls libm several times for each value, and so is several times as slow.
    """
    if x.dtype != jnp.float64:
        return lax.lgamma(x)
    # Gamma(x + k) is Gamma(x) times the rising factorial x (x + 1) ... (x + k - 1).
    rising = reduce(jnp.multiply, [x + step for step in range(_STIRLING_START)])
    shifted = x + _STIRLING_START
    inverse = 1 / shifted
    stirling = (shifted - 0.5) * log(shifted) - shifted + math.log(2 * math.pi) / 2
    return stirling + inverse * polynomial(_STIRLING_SERIES, inverse * inverse) - log(rising)
