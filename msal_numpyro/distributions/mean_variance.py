"""What the distributions of a row have in common, whatever the mixing distribution of w."""

from abc import ABCMeta, abstractmethod

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.distribution import DistributionMeta
from numpyro.distributions.util import promote_shapes, validate_sample

from msal_numpyro.numerics.component_density import GIGKernel, QuadraticForms, given_rows
from msal_numpyro.numerics.linalg import whitening

Shape = tuple[int, ...]


class _AbstractDistributionMeta(DistributionMeta, ABCMeta):
    """NumPyro's distributions have their own metaclass, which ignores abstract methods."""


class MeanVarianceMixture(Distribution, metaclass=_AbstractDistributionMeta):
    """The distribution of `loc + w skewness + sqrt(w) Normal(0, scale_matrix)`, for a random w > 0.

    A subclass gives the density, the moments and draws of w. If w has parameters, the subclass
    adds them to `arg_constraints` and passes them to this constructor by name.

    Args:
        loc: (..., p), the location.
        skewness: (..., p), the skewness vector.
        scale_matrix: (..., p, p), positive definite.
        validate_args: whether NumPyro checks the arguments and values against their constraints.
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "skewness": constraints.real_vector,
        "scale_matrix": constraints.positive_definite,
    }
    support = constraints.real_vector
    reparametrized_params = list(arg_constraints)  # noqa: RUF012

    def __init__(
        self,
        loc: ArrayLike,
        skewness: ArrayLike,
        scale_matrix: ArrayLike,
        *,
        validate_args: bool | None = None,
        **parameters_of_w: ArrayLike,
    ) -> None:
        # Multiplying by 1.0 turns integers into floats, and keeps the precision of floats.
        loc, skewness, scale_matrix = (jnp.asarray(a) * 1.0 for a in (loc, skewness, scale_matrix))
        event = loc.shape[-1:]
        square = (*event, *event)
        if not event or skewness.shape[-1:] != event or scale_matrix.shape[-2:] != square:
            raise ValueError(
                "loc, skewness and scale_matrix must have shapes (..., p), (..., p) and "
                f"(..., p, p); got {loc.shape}, {skewness.shape} and {scale_matrix.shape}."
            )
        if unknown := parameters_of_w.keys() - self.arg_constraints.keys():
            raise TypeError(f"{type(self).__name__} has no argument {min(unknown)!r}.")
        family_params = {name: jnp.asarray(value) * 1.0 for name, value in parameters_of_w.items()}
        batch, _ = self.infer_shapes(
            loc.shape, skewness.shape, scale_matrix.shape, *map(jnp.shape, family_params.values())
        )
        self.loc, self.skewness = promote_shapes(loc, skewness, shape=batch + event)
        (self.scale_matrix,) = promote_shapes(scale_matrix, shape=batch + square)
        for name, value in family_params.items():
            setattr(self, name, promote_shapes(value, shape=batch)[0])
        super().__init__(batch_shape=batch, event_shape=event, validate_args=validate_args)

    @abstractmethod
    def _density_of_w(self) -> GIGKernel:
        """Return the normalised density of w."""

    @abstractmethod
    def _moments_of_w(self) -> tuple[Array, Array]:
        """Return the mean and the variance of w, which broadcast to the batch shape."""

    @abstractmethod
    def _sample_w(self, key: Array, shape: Shape) -> Array:
        """Return draws of w. The shape ends with the batch shape."""

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:  # type: ignore[override]
        """Return draws from a JAX key, with the shape (*sample_shape, *batch_shape, p)."""
        w_key, noise_key = jax.random.split(key)
        w = self._sample_w(w_key, (*sample_shape, *self.batch_shape))[..., None]
        noise = jax.random.normal(noise_key, self.shape(sample_shape))
        noise = _matvec(jnp.linalg.cholesky(self.scale_matrix), noise)
        return self.loc + w * self.skewness + jnp.sqrt(w) * noise

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log density of each row of `value`, (..., p), with w integrated out."""
        whitener, log_root_det = whitening(self.scale_matrix)
        residual = _matvec(whitener, value - self.loc)
        skew = _matvec(whitener, self.skewness)
        forms = QuadraticForms(
            delta=jnp.sum(residual**2, -1),
            tilt=jnp.sum(residual * skew, -1),
            skewness=jnp.sum(skew**2, -1),
            log_root_det=log_root_det,
        )
        return given_rows(self._density_of_w(), forms, self.event_shape[0]).log_integral()

    @property
    def mean(self) -> Array:
        """(..., p): `loc + E[w] skewness`."""
        mean_of_w = self._moments_of_w()[0][..., None]
        return jnp.broadcast_to(self.loc + mean_of_w * self.skewness, self.shape())

    @property
    def variance(self) -> Array:
        """(..., p): the diagonal of `covariance_matrix`."""
        return jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)

    @property
    def covariance_matrix(self) -> Array:
        """(..., p, p): `E[w] scale_matrix + Var[w] skewness skewness'`."""
        mean_of_w, variance_of_w = (moment[..., None, None] for moment in self._moments_of_w())
        outer = self.skewness[..., None] * self.skewness[..., None, :]
        return jnp.broadcast_to(
            mean_of_w * self.scale_matrix + variance_of_w * outer, self.shape() + self.event_shape
        )

    @classmethod
    def infer_shapes(  # type: ignore[override]
        cls, loc: Shape, skewness: Shape, scale_matrix: Shape, *of_w: Shape, **named: Shape
    ) -> tuple[Shape, Shape]:
        """Return the batch shape and the event shape, given the shapes of the arguments."""
        batches = (loc[:-1], skewness[:-1], scale_matrix[:-2], *of_w, *named.values())
        return lax.broadcast_shapes(*batches), loc[-1:]


def _matvec(matrix: Array, vector: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, vector)
