"""How a table records a true row: exactly, rounded, censored, or not at all."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints


class Recorded(Distribution):
    """A row whose cells each lie within half a `resolution` of the true row `loc`.

    A resolution of 0 records the cell exactly. A NaN cell is missing at random, and says nothing.
    A cell at or beyond its `lower` or `upper` limit says only that the true value is there too.
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "resolution": constraints.independent(constraints.nonnegative, 1),
    }
    support = constraints.real_vector

    pytree_data_fields = ("lower", "upper")

    def __init__(
        self,
        loc: ArrayLike,
        resolution: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self.loc, self.resolution = jnp.broadcast_arrays(loc, resolution)
        self.lower, self.upper = (
            jnp.broadcast_to(jnp.asarray(default if limit is None else limit), self.loc.shape)
            for limit, default in ((lower, -jnp.inf), (upper, jnp.inf))
        )
        # Values are not validated, because NaN is a legal value.
        super().__init__(self.loc.shape[:-1], self.loc.shape[-1:], validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        """Return records with a uniform rounding error, clipped at the limits."""
        offset = jax.random.uniform(key, self.shape(sample_shape), minval=-0.5, maxval=0.5)
        return jnp.fmin(jnp.fmax(self.loc + offset * self.resolution, self.lower), self.upper)

    def ends(self, value: ArrayLike) -> tuple[Array, Array]:
        """Return the ends of the interval in which each true cell lies, given what was recorded."""
        missing = jnp.isnan(value)
        below = value <= self.lower
        above = value >= self.upper
        centre = jnp.where(below, self.lower, jnp.where(above, self.upper, jnp.nan_to_num(value)))
        low = jnp.where(missing | below, -jnp.inf, centre - self.resolution / 2)
        return low, jnp.where(missing | above, jnp.inf, centre + self.resolution / 2)

    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log density of a record, which is -inf if the true row contradicts it."""
        low, high = self.ends(value)
        # A rounded cell is uniform over its interval. Any other cell contributes a factor of 1.
        width = jnp.where((low < high) & (high - low < jnp.inf), self.resolution, 1)
        inside = (low <= self.loc) & (self.loc <= high)
        return jnp.sum(jnp.where(inside, -jnp.log(width), -jnp.inf), -1)
