"""The columns of a table, within arrays that may be wider than it.

A compiled program depends on the shapes of its arrays. So that tables with different numbers of
columns can share one, vectors are padded with zeros and matrices with the identity. A padded
column then adds nothing to a distance or a log determinant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import log_gamma
from msal_numpyro.numerics.triangular import cholesky


class Columns(NamedTuple):
    """The first `n_features` of `width` columns are the table's. Only `width` fixes a shape."""

    n_features: Array | int
    width: int

    @property
    def in_use(self) -> Array:
        """(width,): False for the padding."""
        return jnp.arange(self.width) < self.n_features

    def padded(self, matrix: Array, diagonal: float = 1.0) -> Array:
        """Return the matrix with its padding reset to this multiple of the identity."""
        inside = self.in_use[:, None] & self.in_use
        return jnp.where(inside, matrix, diagonal * jnp.eye(self.width))

    def cholesky(self, matrix: Array) -> Array:
        """Return the lower Cholesky factor, whatever the padding held."""
        return cholesky(self.padded(matrix))

    def log_det(self, matrix: Array) -> Array:
        """Return the log determinant of a positive definite matrix."""
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.cholesky(matrix))))

    def trace_of_product(self, first: Array, second: Array) -> Array:
        """Return the trace of the product of two symmetric matrices."""
        return jnp.sum(self.padded(first * second, 0))

    def log_multivariate_gamma(self, value: Array, d: Array | int) -> Array:
        """Return its logarithm in d dimensions, summed over the blocks of d columns.

        A constant is left out.
        """
        return jnp.sum(log_gamma(value - jnp.arange(self.width) % d / 2), where=self.in_use)

    def normal(self, stream: streams.Stream, *leading: int) -> Array:
        """Return standard normal draws of shape (*leading, width), which are 0 in the padding."""
        return jnp.where(self.in_use, streams.normal(stream, (*leading, self.width)), 0)
