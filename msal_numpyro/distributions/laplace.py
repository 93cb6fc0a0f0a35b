"""The shifted asymmetric Laplace distribution, and its generalisation."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from msal_numpyro.distributions.mean_variance import MeanVarianceMixture, Shape
from msal_numpyro.numerics.component_density import GIGKernel, decay_lengths


class ShiftedAsymmetricLaplace(MeanVarianceMixture):
    """`loc + w skewness + sqrt(w) Normal(0, scale_matrix)`, with w ~ Exponential(1).

    From two dimensions on, the density is infinite at `loc`. There `log_prob` is large but finite,
    because the squared Mahalanobis distance is floored at the smallest normal number.

    Args:
        loc: (..., p), the location, which is also the mode.
        skewness: (..., p), the mean less the location.
        scale_matrix: (..., p, p), positive definite.
        validate_args: whether NumPyro checks the arguments and values against their constraints.

    >>> sal = ShiftedAsymmetricLaplace(jnp.zeros(2), jnp.array([2.0, 1.0]), jnp.eye(2))
    >>> sal.mean.tolist(), sal.variance.tolist()
    ([2.0, 1.0], [5.0, 2.0])
    >>> sal.log_prob(sal.sample(jax.random.key(0), (3,))).shape
    (3,)
    """

    @property
    def mode(self) -> Array:
        """(..., p): the location."""
        return jnp.broadcast_to(self.loc, self.shape())

    def cdf(self, value: ArrayLike) -> Array:
        """Return the distribution function in one dimension, at a `value` of shape (..., 1)."""
        gap = (value - self.loc)[..., 0]
        below, above = self._decay_lengths()
        left = below * jnp.exp(jnp.where(gap < 0, gap, 0) / below)
        right = below - above * jnp.expm1(-jnp.where(gap < 0, 0, gap) / above)
        return jnp.where(gap < 0, left, right) / (below + above)

    def icdf(self, q: ArrayLike) -> Array:
        """Return the quantiles in one dimension at the levels `q`, with the shape (..., 1)."""
        below, above = self._decay_lengths()
        total = below + above
        left = below * jnp.log(q * total / below)
        right = -above * jnp.log((1 - q) * total / above)
        return self.loc + jnp.where(q * total < below, left, right)[..., None]

    def _decay_lengths(self) -> tuple[Array, Array]:
        if self.event_shape != (1,):
            raise NotImplementedError(
                "cdf and icdf are for one dimension, and this distribution has "
                f"{self.event_shape[0]}. For a column's marginal distribution, take its entries "
                "of loc, skewness and scale_matrix."
            )
        return decay_lengths(self.skewness[..., 0], self.scale_matrix[..., 0, 0])

    def _density_of_w(self) -> GIGKernel:
        return GIGKernel.exponential()

    def _moments_of_w(self) -> tuple[Array, Array]:
        return jnp.asarray(1.0), jnp.asarray(1.0)

    def _sample_w(self, key: Array, shape: Shape) -> Array:
        return jax.random.exponential(key, shape)


class GeneralizedAsymmetricLaplace(MeanVarianceMixture):
    """`loc + w skewness + sqrt(w) Normal(0, scale_matrix)`, with w ~ Gamma(tail_shape, tail_shape).

    It is also called the variance-gamma distribution.

    Args:
        loc: (..., p), the location.
        skewness: (..., p), the mean less the location.
        scale_matrix: (..., p, p), positive definite.
        tail_shape: (...), positive. A value of 1 gives SAL, and a large one the normal
            distribution. Above p / 2, the density is finite everywhere.
        validate_args: whether NumPyro checks the arguments and values against their constraints.

    >>> gal = GeneralizedAsymmetricLaplace(jnp.zeros(2), jnp.array([2.0, 1.0]), jnp.eye(2), 4.0)
    >>> gal.mean.tolist(), gal.variance.tolist()
    ([2.0, 1.0], [2.0, 1.25])
    """

    arg_constraints = MeanVarianceMixture.arg_constraints | {"tail_shape": constraints.positive}
    reparametrized_params = list(arg_constraints)  # noqa: RUF012
    tail_shape: Array

    def __init__(
        self,
        loc: ArrayLike,
        skewness: ArrayLike,
        scale_matrix: ArrayLike,
        tail_shape: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            loc, skewness, scale_matrix, tail_shape=tail_shape, validate_args=validate_args
        )

    def _density_of_w(self) -> GIGKernel:
        return GIGKernel.gamma(self.tail_shape)

    def _moments_of_w(self) -> tuple[Array, Array]:
        return jnp.asarray(1.0), 1 / self.tail_shape

    def _sample_w(self, key: Array, shape: Shape) -> Array:
        return jax.random.gamma(key, self.tail_shape, shape) / self.tail_shape
