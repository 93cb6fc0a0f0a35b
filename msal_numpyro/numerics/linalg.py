"""Cholesky factors and their inverses, for batches of matrices, without a risk of deadlock.

JAX 0.10 divides a large batch of matrices among its pool of threads, and waits for them in a thread
of the same pool. Several chains that do so at once can fill the pool and wait for ever. A single
matrix is never divided, so the functions here take a large batch one matrix at a time.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

# A batch of up to this many multiplications is too small for JAX to divide among threads.
_MAX_BATCH_COST = 40_000


def cholesky(matrices: Array) -> Array:
    """Return the lower Cholesky factors. Only the matrices' lower triangles are read."""
    return _in_safe_batches(partial(lax.linalg.cholesky, symmetrize_input=False), matrices)


def invert(lower: Array) -> Array:
    """Return the inverses of lower triangular matrices."""
    identity = jnp.eye(lower.shape[-1], dtype=lower.dtype)
    solve = partial(lax.linalg.triangular_solve, lower=True, left_side=True)
    return _in_safe_batches(solve, lower, jnp.broadcast_to(identity, lower.shape))


def whitening(matrices: Array) -> tuple[Array, Array]:
    """Return the inverse of the lower Cholesky factor, and half the log determinant."""
    root = cholesky((matrices + matrices.mT) / 2)
    return invert(root), jnp.sum(jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)), -1)


def _in_safe_batches(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a function of square matrices to a small batch at once, or else to each in turn."""
    shape = arrays[0].shape
    if len(shape) == 2 or arrays[0].size * shape[-1] <= _MAX_BATCH_COST:
        return function(*arrays)
    flat = [array.reshape(-1, *array.shape[-2:]) for array in arrays]
    return lax.map(lambda each: function(*each), flat).reshape(shape)
