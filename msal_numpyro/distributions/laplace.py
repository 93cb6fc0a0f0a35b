"""The shifted asymmetric Laplace distribution, and its generalisation."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from msal_numpyro.numerics.density import GIGKernel, QuadraticForms, decay_lengths, given_rows
from msal_numpyro.numerics.linalg import whitening

Shape = tuple[int, ...]


class _Mixed(Distribution):
    """`loc + w skewness + sqrt(w) Normal(0, scale_matrix)`, for a w with mean 1."""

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
        w = self._sample_w(w_key, (*sample_shape, *self.batch_shape))[..., None]
        noise = jax.random.normal(noise_key, self.shape(sample_shape))
        noise = _apply(jnp.linalg.cholesky(self.scale_matrix), noise)
        return self.loc + w * self.skewness + jnp.sqrt(w) * noise

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        whitener, log_root_det = whitening(self.scale_matrix)
        residual, skew = _apply(whitener, value - self.loc), _apply(whitener, self.skewness)
        delta, tilt = jnp.sum(residual**2, -1), jnp.sum(residual * skew, -1)
        forms = QuadraticForms(delta, tilt, jnp.sum(skew**2, -1), log_root_det)
        mixing = GIGKernel.exponential() if self._shape is None else GIGKernel.gamma(self._shape)
        return given_rows(mixing, forms, self.event_shape[0]).log_integral()

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc + self.skewness, self.shape())

    @property
    def variance(self) -> Array:
        return jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)

    @property
    def covariance_matrix(self) -> Array:
        outer = self.skewness[..., None] * self.skewness[..., None, :]
        covariance = self.scale_matrix + (
            outer if self._shape is None else outer / self._shape[..., None, None]
        )
        return jnp.broadcast_to(covariance, self.shape() + self.event_shape)

    @classmethod
    def infer_shapes(  # type: ignore[override]
        cls, loc: Shape, skewness: Shape, scale_matrix: Shape, tail_shape: Shape = ()
    ) -> tuple[Shape, Shape]:
        return lax.broadcast_shapes(loc[:-1], skewness[:-1], scale_matrix[:-2], tail_shape), loc[
            -1:
        ]

    @property
    def _shape(self) -> Any:
        return None

    def _sample_w(self, key: Any, shape: Shape) -> Array:
        return jax.random.exponential(key, shape)


class ShiftedAsymmetricLaplace(_Mixed):
    """The law of `loc + w skewness + sqrt(w) e`, with w ~ Exponential(1), e ~ N(0, scale_matrix).

    From two dimensions on, the density has a pole at `loc`. There `log_prob` is large but finite:
    the squared Mahalanobis distance is floored at the smallest normal number.

    >>> sal = ShiftedAsymmetricLaplace(jnp.zeros(2), jnp.array([2.0, 1.0]), jnp.eye(2))
    >>> sal.mean.tolist(), sal.variance.tolist()
    ([2.0, 1.0], [5.0, 2.0])
    >>> sal.log_prob(sal.sample(jax.random.key(0), (3,))).shape
    (3,)
    """

    @property
    def mode(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    def cdf(self, value: ArrayLike) -> Array:
        """In one dimension, for values of shape (..., 1)."""
        gap = (value - self.loc)[..., 0]
        below, above = self._decay_lengths()
        left = below * jnp.exp(jnp.where(gap < 0, gap, 0) / below)
        right = below - above * jnp.expm1(-jnp.where(gap < 0, 0, gap) / above)
        return jnp.where(gap < 0, left, right) / (below + above)

    def icdf(self, q: ArrayLike) -> Array:
        """The inverse of `cdf`, with the shape (..., 1)."""
        below, above = self._decay_lengths()
        mass = q * (below + above)
        left, right = (
            below * jnp.log(mass / below),
            -above * jnp.log((1 - q) * (below + above) / above),
        )
        return self.loc + jnp.where(mass < below, left, right)[..., None]

    def _decay_lengths(self) -> tuple[Array, Array]:
        if self.event_shape != (1,):
            raise NotImplementedError(
                f"cdf and icdf are for one dimension, and this law has {self.event_shape[0]}. A "
                "column's margin is the law of its entries of loc, skewness and scale_matrix."
            )
        return decay_lengths(self.skewness[..., 0], self.scale_matrix[..., 0, 0])


class GeneralizedAsymmetricLaplace(_Mixed):
    """The same with w ~ Gamma(tail_shape, tail_shape), also called the variance-gamma law.

    A `tail_shape` of 1 gives SAL, and a large one the normal law. Above half the dimension, there
    is no pole.

    >>> gal = GeneralizedAsymmetricLaplace(jnp.zeros(2), jnp.array([2.0, 1.0]), jnp.eye(2), 4.0)
    >>> gal.mean.tolist(), gal.variance.tolist()
    ([2.0, 1.0], [2.0, 1.25])
    """

    arg_constraints: ClassVar[dict[str, Any]] = _Mixed.arg_constraints | {  # type: ignore[misc]
        "tail_shape": constraints.positive
    }
    reparametrized_params: ClassVar[list[str]] = list(arg_constraints)  # type: ignore[misc]

    def __init__(
        self,
        loc: ArrayLike,
        skewness: ArrayLike,
        scale_matrix: ArrayLike,
        tail_shape: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        shape = jnp.asarray(tail_shape) * 1.0
        batch = lax.broadcast_shapes(
            shape.shape, jnp.shape(loc)[:-1], jnp.shape(skewness)[:-1], jnp.shape(scale_matrix)[:-2]
        )
        (self.tail_shape,) = promote_shapes(shape, shape=batch)
        loc = (
            jnp.broadcast_to(jnp.asarray(loc), batch + jnp.shape(loc)[-1:])
            if jnp.ndim(loc)
            else loc
        )
        super().__init__(loc, skewness, scale_matrix, validate_args=validate_args)

    @property
    def _shape(self) -> Any:
        return self.tail_shape

    def _sample_w(self, key: Any, shape: Shape) -> Array:
        return jax.random.gamma(key, self.tail_shape, shape) / self.tail_shape


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, vector)
