"""Cholesky factors and triangular solves that cannot deadlock.

JAX 0.10 shares a large batch out among its thread pool, and waits in a thread of that pool. Chains
that do so at once can fill the pool and wait for ever. A batch of one matrix is never shared out.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

_LARGEST_BATCH = 40_000  # in multiplications


def cholesky(matrices: Array) -> Array:
    """The lower factors, read from the lower triangles."""
    return _in_safe_batches(partial(lax.linalg.cholesky, symmetrize_input=False), matrices)


def solve_left(lower: Array, right: Array) -> Array:
    """`lower^-1 right`."""
    solve = partial(lax.linalg.triangular_solve, lower=True, left_side=True)
    return _in_safe_batches(solve, lower, right)


def solve_right(left: Array, lower: Array, *, transpose: bool = False) -> Array:
    """`left lower^-1`, or `left lower^-T`."""
    solve = partial(lax.linalg.triangular_solve, lower=True, transpose_a=transpose)
    return _in_safe_batches(solve, lower, left)


def invert(lower: Array) -> Array:
    """The inverses of lower triangular matrices."""
    identity = jnp.eye(lower.shape[-1], dtype=lower.dtype)
    return solve_left(lower, jnp.broadcast_to(identity, lower.shape))


def whitening(matrices: Array) -> tuple[Array, Array]:
    """The inverse of the lower Cholesky factor, and half the log determinant."""
    root = cholesky((matrices + matrices.mT) / 2)
    return invert(root), jnp.sum(jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)), -1)


def eigenvalues(matrices: Array) -> Array:
    """Of symmetric matrices, read from the lower triangles."""

    def values(batch: Array) -> Array:
        return lax.linalg.eigh(batch, symmetrize_input=False)[1]

    return matrices[..., 0] if matrices.shape[-1] == 1 else _in_safe_batches(values, matrices)


def _in_safe_batches(function: Callable[..., Array], *arrays: Array) -> Array:
    matrices, last = arrays[0], arrays[-1]
    if matrices.ndim == 2 or matrices.size * min(last.shape[-2:]) <= _LARGEST_BATCH:
        return function(*arrays)
    flat = [array.reshape(-1, *array.shape[-2:]) for array in arrays]
    result = lax.map(lambda each: function(*each), flat)
    return result.reshape(*last.shape[:-2], *result.shape[1:])
