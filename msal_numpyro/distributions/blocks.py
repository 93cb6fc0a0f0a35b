"""Independent Dirichlet or categorical distributions of several columns, side by side on one axis.

`column` gives the column of each place on that axis, in rising order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints


class _Blocks(Distribution):
    pytree_data_fields = ("parameter", "is_in_column")

    def __init__(self, parameter: ArrayLike, column: np.ndarray) -> None:
        self.parameter = jnp.asarray(parameter)
        self.is_in_column = jnp.asarray(column[:, None] == np.unique(column))
        super().__init__(self.parameter.shape[:-1], column.shape, validate_args=False)

    def _largest_in_column(self, values: Array) -> Array:
        largest = jnp.where(self.is_in_column, values[..., None], -jnp.inf).max(-2)
        return largest[..., self.is_in_column.argmax(1)]


class BlockDirichlet(_Blocks):
    """Probabilities that sum to 1 within each column. The parameter is their concentration."""

    support = constraints.independent(constraints.unit_interval, 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        """Return gamma draws over their totals."""
        logs = jax.random.loggamma(key, self.parameter, self.shape(sample_shape))
        gammas = jnp.exp(logs - self._largest_in_column(logs))
        return gammas / (gammas @ self.is_in_column)[..., self.is_in_column.argmax(1)]

    def log_prob(self, value: ArrayLike) -> Array:
        """Return the sum of the columns' log densities."""
        terms = xlogy(self.parameter - 1, value) - gammaln(self.parameter)
        return terms.sum(-1) + gammaln(self.parameter @ self.is_in_column).sum(-1)


class BlockCategorical(_Blocks):
    """Indicators of one level of each column, or of none if it is missing, given probabilities."""

    support = constraints.independent(constraints.boolean, 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        """Return indicators, by taking the largest log probability after Gumbel noise is added."""
        scores = jnp.log(self.parameter) + jax.random.gumbel(key, self.shape(sample_shape))
        return scores == self._largest_in_column(scores)

    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log probability of the levels that are indicated."""
        return xlogy(jnp.asarray(value) * 1.0, self.parameter).sum(-1)
