"""The sampler's Cholesky factors and triangular solves, for one matrix at a time.

For a small matrix they are plain loops. A call to LAPACK would cost more than the arithmetic, and
would keep XLA from compiling a step as one function (see `fusing.py`). Unlike LAPACK, the
loops need the zeros above the diagonal of a `lower` matrix to be there.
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

    def eliminate(j: Array, work: Array) -> Array:
        # The rows before j are finished rows of the upper factor, and the rest is what remains.
        row = _row(work, j)
        row = jnp.where(index >= j, row / jnp.sqrt(_row(row, j)), 0)
        return _with_row(work, j, row, multipliers=row)

    return lax.fori_loop(0, len(matrix), eliminate, matrix).T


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

    def solve_row(step: Array, work: Array) -> Array:
        j = size - 1 - step if transpose else step
        coefficients = _row(lower if transpose else lower.T, j)
        return _with_row(work, j, _row(work, j) / _row(coefficients, j), coefficients)

    return lax.fori_loop(0, size, solve_row, right)


def _row(array: Array, j: Array) -> Array:
    """Return `array[j]`, without the code that JAX adds for a negative j."""
    return lax.dynamic_index_in_dim(array, j, 0, False, allow_negative_indices=False)


def _with_row(work: Array, j: Array, row: Array, multipliers: Array) -> Array:
    """Put `row` in place j, and subtract multiples of it from the other rows."""
    is_j = jnp.arange(len(work))[:, None] == j
    return jnp.where(is_j, row, work - multipliers[:, None] * row)
