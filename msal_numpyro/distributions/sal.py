"""The shifted asymmetric Laplace distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from msal_numpyro.numerics.density import Forms
from msal_numpyro.numerics.linalg import whitening


class ShiftedAsymmetricLaplace(Distribution):
    """The law of `loc + w skewness + sqrt(w) e`, with w ~ Exponential(1), e ~ N(0, scale_matrix).

    From two dimensions on, the density has a pole at `loc`. There `log_prob` is large but finite:
    the squared Mahalanobis distance is floored at the smallest normal number.

    >>> sal = ShiftedAsymmetricLaplace(jnp.zeros(2), jnp.array([2.0, 1.0]), jnp.eye(2))
    >>> sal.mean.tolist(), sal.variance.tolist()
    ([2.0, 1.0], [5.0, 2.0])
    >>> sal.log_prob(sal.sample(jax.random.key(0), (3,))).shape
    (3,)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.real_vector,
        "skewness": constraints.real_vector,
        "scale_matrix": constraints.positive_definite,
    }
    support = constraints.real_vector
    reparametrized_params: ClassVar[list[str]] = ["loc", "skewness", "scale_matrix"]  # type: ignore[misc]

    def __init__(
        self,
        loc: ArrayLike,
        skewness: ArrayLike,
        scale_matrix: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        loc, skewness, scale_matrix = (jnp.asarray(a) * 1.0 for a in (loc, skewness, scale_matrix))
        size = loc.shape[-1:]
        if not size or skewness.shape[-1:] != size or scale_matrix.shape[-2:] != size * 2:
            raise ValueError(
                "loc, skewness and scale_matrix must have shapes (..., p), (..., p) and "
                f"(..., p, p); got {loc.shape}, {skewness.shape} and {scale_matrix.shape}."
            )
        batch_shape = lax.broadcast_shapes(
            loc.shape[:-1], skewness.shape[:-1], scale_matrix.shape[:-2]
        )
        self.loc, self.skewness = promote_shapes(loc, skewness, shape=batch_shape + size)
        (self.scale_matrix,) = promote_shapes(scale_matrix, shape=batch_shape + size * 2)
        super().__init__(batch_shape=batch_shape, event_shape=size, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        w_key, noise_key = jax.random.split(key)
        w = jax.random.exponential(w_key, (*sample_shape, *self.batch_shape, 1))
        noise = jax.random.normal(noise_key, self.shape(sample_shape))
        noise = _apply(jnp.linalg.cholesky(self.scale_matrix), noise)
        return self.loc + w * self.skewness + jnp.sqrt(w) * noise

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        whitener, log_root_det = whitening(self.scale_matrix)
        residual, skew = _apply(whitener, value - self.loc), _apply(whitener, self.skewness)
        delta, tilt = jnp.sum(residual**2, -1), jnp.sum(residual * skew, -1)
        forms = Forms(delta, tilt, 2 + jnp.sum(skew**2, -1), log_root_det)
        return forms.log_density(self.event_shape[0])

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc + self.skewness, self.shape())

    @property
    def mode(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        return jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)

    @property
    def covariance_matrix(self) -> Array:
        covariance = self.scale_matrix + self.skewness[..., None] * self.skewness[..., None, :]
        return jnp.broadcast_to(covariance, self.shape() + self.event_shape)

    @classmethod
    def infer_shapes(  # type: ignore[override]
        cls, loc: tuple[int, ...], skewness: tuple[int, ...], scale_matrix: tuple[int, ...]
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return lax.broadcast_shapes(loc[:-1], skewness[:-1], scale_matrix[:-2]), loc[-1:]


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, vector)
