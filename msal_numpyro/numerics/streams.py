"""Counter-based random numbers that are cheap to run and to compile.

In float64 a stream is one 64-bit word and the generator is SplitMix64 (Steele, Lea and Flood,
2014), a dozen instructions that fuse into the loop that uses them. JAX's Threefry costs ten times
as much on a CPU, and each use adds a loop to the compiled program. Without 64-bit integers a stream
is an ordinary JAX key.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from msal_numpyro.numerics.elementary import log, polynomial

Stream = Array

# SplitMix64 advances its counter by 2^64 over the golden ratio.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Branches advance by another odd number, so that they do not repeat their parent's draws.
_BRANCH = np.uint64(0xD1B54A32D192ED03)
# With 52 random bits as its mantissa, the float64 1.0 becomes uniform between 1 and 2.
_BITS_OF_ONE = np.uint64(0x3FF0000000000000)
# One try at a gamma draw fails with probability under 0.05, so all fail with less than 3e-16.
_GAMMA_TRIES = 12
# XLA's own sine takes one value at a time. Within a quarter turn, this series is as accurate.
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def from_key(key: Array) -> Stream:
    """Return the stream that a JAX key stands for."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return key
    words = jax.random.key_data(key).astype(jnp.uint64)
    return _scramble((words[0] << 32) | words[-1])


@jax.jit
def branch(stream: Stream, index: ArrayLike) -> Stream:
    """Return an independent stream for each index."""
    if stream.dtype != np.uint64:
        return jax.random.fold_in(stream, index)
    return _scramble(stream + _BRANCH * (jnp.asarray(index).astype(jnp.uint64) + 1))


def split(stream: Stream, count: int) -> list[Stream]:
    """Return `count` independent streams."""
    return [branch(stream, index) for index in range(count)]


@jax.jit(static_argnums=1)
def uniform(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Return uniform draws, which are never 0 or 1."""
    if stream.dtype != np.uint64:
        return jax.random.uniform(stream, shape) + 2.0**-24
    counter = lax.iota(np.uint64, math.prod(shape)).reshape(shape)
    bits = _scramble(stream + _GOLDEN * (counter + 1))
    return lax.bitcast_convert_type((bits >> 12) | _BITS_OF_ONE, jnp.float64) - (1 - 2.0**-53)


@jax.jit(static_argnums=1)
def normal(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Return standard normal draws, by the Box-Muller transform."""
    radius, angle = (uniform(part, shape) for part in split(stream, 2))
    angle = jnp.pi * (angle - 0.5)
    return jnp.sqrt(-2 * log(radius)) * angle * polynomial(_SINE_SERIES, angle * angle)


@jax.jit
def gamma(stream: Stream, shape_parameter: Array) -> Array:
    """Return a gamma draw of rate 1 for each shape parameter.

    This is the rejection method of Marsaglia and Tsang (2000), with all tries made at once. A shape
    a below 1 takes a draw of shape a + 1, times a uniform draw to the power 1 / a.
    """
    tries = (_GAMMA_TRIES, *shape_parameter.shape)
    small = shape_parameter < 1
    centre = jnp.where(small, shape_parameter + 1, shape_parameter) - 1 / 3
    deviate = normal(branch(stream, 0), tries)
    cube = (1 + deviate * lax.rsqrt(9 * centre)) ** 3
    bound = deviate**2 / 2 + centre * (1 - cube + jnp.log(cube))
    accepted = jnp.log(uniform(branch(stream, 1), tries)) < bound
    chosen = jnp.ones_like(centre)
    for attempt in range(_GAMMA_TRIES):
        chosen = jnp.where(accepted[attempt], cube[attempt], chosen)
    boost = uniform(branch(stream, 2), shape_parameter.shape) ** (1 / shape_parameter)
    return jnp.maximum(centre * chosen * jnp.where(small, boost, 1), jnp.finfo(cube.dtype).tiny)


def exponential(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Return exponential draws of rate 1."""
    return -log(uniform(stream, shape))


def _scramble(word: Array) -> Array:
    """Apply the output function of SplitMix64, whose shifts and multipliers these are."""
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)
