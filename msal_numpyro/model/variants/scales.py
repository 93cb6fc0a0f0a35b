"""The structures of the components' scale matrices.

Each structure makes sigma of inverse Wishart blocks. A block is a whole matrix or a single
variance, and it belongs to one component or, if tied, to all of them. An array of blocks has the
shape (sigmas, blocks in each, d, d). Methods that take arrays work in NumPy and in JAX, except for
those that take `Columns`, which are the sampler's.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from msal_numpyro.model.lazy import dist, jnp, streams, triangular
from msal_numpyro.numerics import Array

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from msal_numpyro.numerics.padded_columns import Columns

# The moves change sigma's elements only if there are at most this many. A warm-up is too short to
# learn the covariance of more, and with many columns the plain sweep mixes them well anyway.
_MAX_MOVED_ELEMENTS = 12


class Scales(ABC):
    """A structure of the scale matrices.

    Attributes:
        name: the value of the argument `covariance`.
        dims: the named dimensions of the site `sigma`.
    """

    name: str
    dims: tuple[str, ...]

    def __reduce__(self) -> str:
        """Pickle a structure as the name of its one instance in this module."""
        return self.name.upper()

    def __repr__(self) -> str:
        return self.name

    @abstractmethod
    def site(self, matrices: Array) -> Array:
        """Return the site's value for matrices of shape (..., G, p, p)."""

    @abstractmethod
    def matrices(self, site: Array, n_components: int, p: int) -> Array:
        """Invert `site`."""

    @abstractmethod
    def project(self, matrix: Array, columns: "Columns") -> Array:
        """Return the matrix of this structure that has the same sums of squares in each block."""

    @abstractmethod
    def bartlett(self, stream: Array, power: Array, columns: "Columns") -> Array:
        """Return Bartlett's triangular factor: the whitener's draw if the scale is I."""

    @property
    def per_component(self) -> bool:
        return "component" in self.dims

    @property
    def correlated(self) -> bool:
        return "other_feature" in self.dims

    def shape(self, n_components: int, p: int) -> tuple[int, ...]:
        """Return the shape of the site."""
        return tuple(n_components if dim == "component" else p for dim in self.dims)

    def block_size(self, p: Array) -> Array:
        """Return d, the number of columns in a block."""
        return p if self.correlated else 1

    def repeats(self, p: Array) -> Array:
        """Return how often a block occurs on one matrix's diagonal: p if spherical, or else 1."""
        return 1 if "feature" in self.dims else p

    def block_shape(self, n_components: int, p: int) -> tuple[int, int, int, int]:
        """Return the shape of an array of blocks."""
        d = self.block_size(p)
        return n_components if self.per_component else 1, p // d // self.repeats(p), d, d

    def count(self, n_components: int, p: int) -> int:
        """Return the number of free parameters."""
        n_sigmas, blocks, d, _ = self.block_shape(n_components, p)
        return n_sigmas * blocks * d * (d + 1) // 2

    def one_site(self, matrix: Array) -> Array:
        """Return a single matrix, (..., p, p), in the shape that one sigma has in the site."""
        site = self.site(matrix[..., None, :, :])
        return site.squeeze(-len(self.dims)) if self.per_component else site

    def matrix(self, site: Array, p: int) -> Array:
        """Invert `one_site`, without leading axes."""
        return self.matrices(site[None] if self.per_component else site, 1, p)[0]

    def pool(self, per_component: Array) -> Array:
        """Sum over the components that share a sigma."""
        return per_component if self.per_component else per_component.sum(0, keepdims=True)

    def sums(self, matrices: Array) -> Array:
        """Collect sums of squares, (G, p, p), in blocks."""
        n_components, p, _ = matrices.shape
        sums = self.site(self.pool(matrices)) * self.repeats(p)
        return sums.reshape(self.block_shape(n_components, p))

    def block_rows(self, counts: Array, p: int) -> Array:
        """Return how many values each sigma's blocks are estimated from."""
        return self.pool(counts) * self.repeats(p)

    def units(self, scale: np.ndarray) -> np.ndarray:
        """Return what to divide the columns by, given their own scales."""
        return scale

    def inverse_wishart(self, df: Array, scale: Array) -> "Distribution":
        """Return the inverse Wishart distribution of one sigma's blocks, in the site's shape."""
        if self.correlated:
            return dist.InverseWishart(df, scale)
        return dist.InverseGamma(df / 2, scale / 2).to_event(int("feature" in self.dims))

    def wishart(self, df: Array, scale: Array) -> "Distribution":
        """Return the Wishart distribution of the same shape."""
        if self.correlated:
            return dist.Wishart(df, scale)
        return dist.Gamma(df / 2, 0.5 / scale).to_event(int("feature" in self.dims))

    def arguments(self, distribution: Array) -> tuple[Array, Array]:
        """Return the degrees of freedom and the scale that `inverse_wishart` was given."""
        if self.correlated:
            df = jnp.asarray(distribution.concentration)[..., None, None]
            return df, distribution.scale_matrix
        return 2 * distribution.concentration, 2 * distribution.rate

    def draw_whitener(self, stream: Array, power: Array, scale: Array, columns: "Columns") -> Array:
        """Draw one sigma, and return its whitener.

        The density of sigma is `prod(whitener_jj ^ power_j) exp(-tr(scale / sigma) / 2)`. For an
        inverse Wishart matrix with nu degrees of freedom, each power is nu + p + 1.
        """
        factor = self.bartlett(stream, jnp.where(columns.in_use, power, 0), columns)
        root = columns.cholesky(self.project(scale, columns))
        return triangular.solve_right(columns.padded(factor), root)

    def coordinates(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the columns of the whitener's elements that the moves change."""
        return np.arange(0), np.arange(0)

    def jacobian_powers(self, columns: "Columns") -> Array:
        """Return the power of each whitener_jj in the Jacobian from `coordinates` to sigma."""
        return 0

    def holding_covariance(self, whitener: Array, old: Array, new: Array) -> Array:
        """Return the whitener of `sigma + old old' - new new'`, for vectors `old` and `new`.

        A move of the skewness can then hold the covariance fixed. Only a full sigma of one
        component can change like this, and any other stays as it is.
        """
        return whitener


class _Correlated(Scales):
    def project(self, matrix: Array, columns: "Columns") -> Array:
        return matrix

    def bartlett(self, stream: Array, power: Array, columns: "Columns") -> Array:
        diagonal_stream, below_stream = streams.split(stream, 2)
        df = power - 2 * columns.n_features + jnp.arange(columns.width)
        below = jnp.tril(streams.normal(below_stream, (columns.width, columns.width)), -1)
        return below + _chi(diagonal_stream, df) * jnp.eye(columns.width)


class _Full(_Correlated):
    name = "full"
    dims = ("component", "feature", "other_feature")

    def site(self, matrices: Array) -> Array:
        return matrices

    def matrices(self, site: Array, n_components: int, p: int) -> Array:
        return site

    def coordinates(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(width if self.count(1, width) <= _MAX_MOVED_ELEMENTS else 0)

    def jacobian_powers(self, columns: "Columns") -> Array:
        return jnp.arange(columns.width) - 2 * columns.n_features - 1

    def holding_covariance(self, whitener: Array, old: Array, new: Array) -> Array:
        # In whitened units sigma is the identity, so the change needs no inverse.
        old, new = jnp.sum(whitener * jnp.stack([old, new])[:, None], -1)
        change = old[:, None] * old - new[:, None] * new
        return triangular.solve_left(triangular.cholesky(jnp.eye(len(old)) + change), whitener)


class _Tied(_Correlated):
    name = "tied"
    dims = ("feature", "other_feature")

    def site(self, matrices: Array) -> Array:
        return matrices[..., 0, :, :]

    def matrices(self, site: Array, n_components: int, p: int) -> Array:
        return site.__array_namespace__().repeat(site[..., None, :, :], n_components, axis=-3)


class _Diag(Scales):
    name = "diag"
    dims = ("component", "feature")

    def site(self, matrices: Array) -> Array:
        return matrices.diagonal(0, -2, -1)

    def matrices(self, site: Array, n_components: int, p: int) -> Array:
        return site[..., None] * site.__array_namespace__().eye(p, dtype=site.dtype)

    def project(self, matrix: Array, columns: "Columns") -> Array:
        return matrix * jnp.eye(columns.width)

    def bartlett(self, stream: Array, power: Array, columns: "Columns") -> Array:
        return _chi(stream, power - 2) * jnp.eye(columns.width)

    def coordinates(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        diagonal = np.arange(width if width <= _MAX_MOVED_ELEMENTS else 0)
        return diagonal, diagonal

    def jacobian_powers(self, columns: "Columns") -> Array:
        return -3


class _Spherical(Scales):
    name = "spherical"
    dims = ("component",)

    def site(self, matrices: Array) -> Array:
        return DIAG.site(matrices).mean(-1)

    def matrices(self, site: Array, n_components: int, p: int) -> Array:
        return DIAG.matrices(site[..., None], n_components, p)

    def project(self, matrix: Array, columns: "Columns") -> Array:
        return jnp.mean(jnp.diagonal(matrix), where=columns.in_use) * jnp.eye(columns.width)

    def bartlett(self, stream: Array, power: Array, columns: "Columns") -> Array:
        return _chi(stream, power.sum() - 2) / columns.n_features**0.5 * jnp.eye(columns.width)

    def units(self, scale: np.ndarray) -> np.ndarray:
        """A sphere stays a sphere only if all columns are scaled alike."""
        return np.full_like(scale, scale.max())


FULL = _Full()
TIED = _Tied()
DIAG = _Diag()
SPHERICAL = _Spherical()
SCALES: dict[str, Scales] = {scales.name: scales for scales in (FULL, TIED, DIAG, SPHERICAL)}
DEFAULT_SCALES = FULL.name
# The structure to advise where a full matrix has too few rows.
WITH_FEWER_ROWS = DIAG.name


def _chi(stream: Array, df: Array) -> Array:
    """Return the roots of chi-squared draws. Padding, which has no degrees of freedom, gets one."""
    return jnp.sqrt(2 * streams.gamma(stream, jnp.where(df > 0, df, 1) / 2))
