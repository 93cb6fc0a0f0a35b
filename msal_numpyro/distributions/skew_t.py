"""The skew-t distribution of the generalised hyperbolic family."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from msal_numpyro.distributions.mean_variance import MeanVarianceMixture, Shape
from msal_numpyro.numerics.component_density import GIGKernel


class SkewT(MeanVarianceMixture):
    """`loc + w skewness + sqrt(w) Normal(0, scale_matrix)`, with w ~ InverseGamma(nu / 2, nu / 2).

    With no skewness it is the multivariate t distribution. Otherwise the tail in the direction of
    `skewness` falls as a power, and the opposite tail exponentially.

    Args:
        loc: (..., p), the location.
        skewness: (..., p), the skewness vector.
        scale_matrix: (..., p, p), positive definite.
        degrees_of_freedom: (...), the positive number nu. A skewed column has a mean if nu > 2 and
            a variance if nu > 4; one without skewness, if nu > 1 and nu > 2. A moment that does
            not exist is given as inf.
        validate_args: whether NumPyro checks the arguments and values against their constraints.

    >>> skew_t = SkewT(jnp.zeros(2), jnp.array([2.0, 0.0]), jnp.eye(2), 4.0)
    >>> skew_t.mean.tolist(), skew_t.variance.tolist()
    ([4.0, 0.0], [inf, 2.0])
    """

    arg_constraints = MeanVarianceMixture.arg_constraints | {
        "degrees_of_freedom": constraints.positive
    }
    reparametrized_params = list(arg_constraints)  # noqa: RUF012
    degrees_of_freedom: Array

    def __init__(
        self,
        loc: ArrayLike,
        skewness: ArrayLike,
        scale_matrix: ArrayLike,
        degrees_of_freedom: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            loc,
            skewness,
            scale_matrix,
            degrees_of_freedom=degrees_of_freedom,
            validate_args=validate_args,
        )

    @property
    def mean(self) -> Array:
        """(..., p): the mean, or inf where it does not exist."""
        exists = self.degrees_of_freedom[..., None] > self._needed_for_mean()
        return jnp.where(exists, super().mean, jnp.inf)

    @property
    def covariance_matrix(self) -> Array:
        """(..., p, p): the covariance, or inf where it does not exist."""
        needed = self._needed_for_mean()
        exists = self.degrees_of_freedom[..., None, None] > needed[..., None] + needed[..., None, :]
        return jnp.where(exists, super().covariance_matrix, jnp.inf)

    def _needed_for_mean(self) -> Array:
        """Return the nu above which each column has a mean.

        A skewed column needs E[w] to be finite, and any other needs only E[sqrt(w)].
        """
        return jnp.where(self.skewness == 0, 1, 2)

    def _density_of_w(self) -> GIGKernel:
        return GIGKernel.gamma(self.degrees_of_freedom / 2).reciprocal()

    def _moments_of_w(self) -> tuple[Array, Array]:
        # An infinite moment is given a finite value, since a skewness of 0 times inf would be NaN.
        # `mean` and `covariance_matrix` put inf back where it belongs.
        nu = self.degrees_of_freedom
        mean = nu / jnp.where(nu > 2, nu - 2, 1)
        return mean, 2 * mean**2 / jnp.where(nu > 4, nu - 4, 1)

    def _sample_w(self, key: Array, shape: Shape) -> Array:
        half = self.degrees_of_freedom / 2
        return half / jax.random.gamma(key, half, shape)
