"""The sampler's Cholesky factors and triangular solves, for one matrix at a time.

For a small matrix they are plain loops. A call to LAPACK would cost more than the arithmetic, and
would keep XLA from compiling a step as one function (see `fusing.py`). Each pass of a loop
finishes one row of the result. The rows still to come are zero, so that a product with the whole
result is a sum over the finished rows.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

# Beyond this many rows, LAPACK's blocked algorithms are worth their overhead.
MAX_SMALL_SIZE = 72


@jax.jit
def cholesky(matrix: Array) -> Array:
    """Return a symmetric matrix's lower Cholesky factor, with NaN if it has none."""
    if len(matrix) > MAX_SMALL_SIZE:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    index = jnp.arange(len(matrix))

    def add_row(j: Array, upper: Array) -> Array:
        row = _at(matrix, j) - _at(upper, j, axis=1) @ upper
        return _with_row(upper, j, jnp.where(index >= j, row / jnp.sqrt(_at(row, j)), 0))

    return lax.fori_loop(0, len(matrix), add_row, jnp.zeros_like(matrix)).T


def solve_left(lower: Array, right: Array) -> Array:
    """Return `lower^-1 right`."""
    return _substitute(lower, right, transpose=False)


def solve_right(left: Array, lower: Array, *, transpose: bool = False) -> Array:
    """Return `left lower^-1`, or with `transpose`, `left lower^-T`."""
    return _substitute(lower, left.T, transpose=not transpose).T


@jax.jit(static_argnames="transpose")
def _substitute(lower: Array, right: Array, transpose: bool) -> Array:
    """Return `lower^-1 right` by forward substitution, or `lower^-T right` by back substitution."""
    size = len(lower)
    if size > MAX_SMALL_SIZE:
        return lax.linalg.triangular_solve(
            lower, right, left_side=True, lower=True, transpose_a=transpose
        )

    def add_row(step: Array, solution: Array) -> Array:
        j = size - 1 - step if transpose else step
        coefficients = _at(lower.T if transpose else lower, j)
        row = (_at(right, j) - coefficients @ solution) / _at(coefficients, j)
        return _with_row(solution, j, row)

    return lax.fori_loop(0, size, add_row, jnp.zeros_like(right))


def _at(array: Array, j: Array, axis: int = 0) -> Array:
    """Return the entries at j along an axis, without the code that JAX adds for a negative j."""
    return lax.dynamic_index_in_dim(array, j, axis, False, allow_negative_indices=False)


def _with_row(matrix: Array, j: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(matrix, row, j, 0, allow_negative_indices=False)
