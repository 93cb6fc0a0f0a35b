"""The generalized inverse Gaussian distribution."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from msal_numpyro.numerics import streams
from msal_numpyro.numerics.bessel import log_bessel_k
from msal_numpyro.numerics.gig_draws import draw_gig, peak_of_log


class GeneralizedInverseGaussian(Distribution):
    """The distribution on w > 0 with density proportional to `w^(order-1) exp(-(phi w + chi/w)/2)`.

    Args:
        order: any real number, often written lambda.
        phi: positive. The larger it is, the faster the upper tail falls.
        chi: positive. The larger it is, the faster the density falls towards 0.
        validate_args: whether NumPyro checks the arguments and values against their constraints.

    >>> import jax
    >>> gig = GeneralizedInverseGaussian(order=-0.5, phi=4.0, chi=1.0)
    >>> round(float(gig.mean), 4)
    0.5
    >>> gig.sample(jax.random.key(0), (3,)).shape
    (3,)
    """

    arg_constraints = {  # noqa: RUF012
        "order": constraints.real,
        "phi": constraints.positive,
        "chi": constraints.positive,
    }
    support = constraints.positive

    def __init__(
        self, order: ArrayLike, phi: ArrayLike, chi: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.order, self.phi, self.chi = promote_shapes(order, phi, chi)
        batch_shape = lax.broadcast_shapes(jnp.shape(order), jnp.shape(phi), jnp.shape(chi))
        super().__init__(batch_shape=batch_shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        """Return exact draws, of shape (*sample_shape, *batch_shape). They have no gradient."""
        dtype = jnp.result_type(float)
        phi, chi = (
            jnp.broadcast_to(jnp.asarray(value, dtype), self.shape(sample_shape))
            for value in (self.phi, self.chi)
        )
        arguments = lax.stop_gradient((jnp.asarray(self.order, dtype), phi, chi))
        return draw_gig(streams.from_key(key), *arguments)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log density at each `value`."""
        return (
            (self.order - 1) * jnp.log(value)
            - (self.phi * value + self.chi / value) / 2
            - self._log_integral(0)
        )

    @property
    def mean(self) -> Array:
        return jnp.exp(self._log_integral(1) - self._log_integral(0))

    @property
    def variance(self) -> Array:
        zeroth, first, second = (self._log_integral(power) for power in range(3))
        return -jnp.exp(second - zeroth) * jnp.expm1(2 * first - zeroth - second)

    @property
    def mode(self) -> Array:
        return peak_of_log(self.order - 1, jnp.asarray(self.phi), jnp.asarray(self.chi))[0]

    def _log_integral(self, power: int) -> Array:
        """Return the log integral of w^power times the unnormalised density."""
        order = self.order + power
        return (
            math.log(2)
            + order / 2 * (jnp.log(self.chi) - jnp.log(self.phi))
            + log_bessel_k(order, jnp.sqrt(self.phi) * jnp.sqrt(self.chi))
        )
