"""How a table records a true row: exactly, rounded, or not at all."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints


class Recorded(Distribution):
    """A row whose cells each lie within half a `resolution` of the true row `loc`.

    A resolution of 0 records the cell exactly. A NaN cell is missing at random, and says nothing.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.real_vector,
        "resolution": constraints.independent(constraints.nonnegative, 1),
    }
    support = constraints.real_vector

    def __init__(self, loc: ArrayLike, resolution: ArrayLike) -> None:
        self.loc, self.resolution = jnp.broadcast_arrays(loc, resolution)
        # Not validated, because NaN is a legal value.
        super().__init__(self.loc.shape[:-1], self.loc.shape[-1:], validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        offset = jax.random.uniform(key, self.shape(sample_shape), minval=-0.5, maxval=0.5)
        return self.loc + offset * self.resolution

    def ends(self, value: ArrayLike) -> tuple[Array, Array]:
        """The interval in which each true cell lies, given what was recorded."""
        half, centre = (
            jnp.where(jnp.isnan(value), jnp.inf, self.resolution / 2),
            jnp.nan_to_num(value),
        )
        return centre - half, centre + half

    def log_prob(self, value: ArrayLike) -> Array:
        low, high = self.ends(value)
        width = jnp.where((low < high) & (high - low < jnp.inf), self.resolution, 1)
        inside = (low <= self.loc) & (self.loc <= high)
        return jnp.sum(jnp.where(inside, -jnp.log(width), -jnp.inf), -1)
