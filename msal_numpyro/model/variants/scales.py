"""The structures of the components' scale matrices.

Each makes sigma of inverse Wishart blocks, with the shape (groups, blocks, d, d): a group is a
component or, if tied, all of them; a block is a whole matrix or, with d = 1, a single variance.
Methods that take arrays work in NumPy and in JAX.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from msal_numpyro.model.lazy import dist, jnp, linalg, streams

# Beyond this, a warm-up is too short to learn sigma's elements, and w tells them well anyway.
_WIDEST_IN_MOVES = 5


class Scales(ABC):
    """What the rest of the package may ask of a structure."""

    name: str
    dims: tuple[str, ...]  # of the site `sigma`

    def __reduce__(self) -> str:
        return self.name.upper()

    def __repr__(self) -> str:
        return self.name

    @property
    def per_component(self) -> bool:
        return "component" in self.dims

    @property
    def correlated(self) -> bool:
        return "other_feature" in self.dims

    def shape(self, size: int, p: int) -> tuple[int, ...]:
        """Of the site."""
        return tuple(size if dim == "component" else p for dim in self.dims)

    def block_shape(self, size: int, p: int) -> tuple[int, int, int, int]:
        d = p if self.correlated else 1
        return size if self.per_component else 1, p // d if "feature" in self.dims else 1, d, d

    def count(self, size: int, p: int) -> int:
        """The free parameters."""
        groups, blocks, d, _ = self.block_shape(size, p)
        return groups * blocks * d * (d + 1) // 2

    def sharers(self, size: int, p: int) -> int:
        """How many times each block occurs in the G matrices."""
        groups, blocks, d, _ = self.block_shape(size, p)
        return size * p // (groups * blocks * d)

    def pool(self, per_component: Any) -> Any:
        """Sums over each group."""
        return per_component if self.per_component else per_component.sum(0, keepdims=True)

    def sums(self, matrices: Any) -> Any:
        """The blocks that collect (G, p, p) sums of squares."""
        size, p, _ = matrices.shape
        if self.correlated:
            return self.pool(matrices)[:, None]
        return (self.site(matrices) * self.sharers(size, p)).reshape(self.block_shape(size, p))

    def shared_out(self, blocks: Any, size: int, p: int) -> Any:
        """(G, p, p) matrices whose `sums` are these blocks."""
        return self.matrices(blocks.reshape(self.shape(size, p)), size, p) / self.sharers(size, p)

    def block_rows(self, counts: Any, p: int) -> Any:
        """(groups,): how many values each block is estimated from."""
        return self.pool(counts) * (1 if "feature" in self.dims else p)

    def units(self, scale: np.ndarray) -> np.ndarray:
        """What to divide the columns by, given their own scales."""
        return scale

    def law(self, freedom: Any, scale: Any) -> Any:
        """The inverse Wishart law of one group's blocks, in the site's shape."""
        if self.correlated:
            return dist.InverseWishart(freedom, scale)
        return dist.InverseGamma(freedom / 2, scale / 2).to_event(int("feature" in self.dims))

    def shared_law(self, freedom: Any, scale: Any) -> Any:
        """The Wishart law of the same shape."""
        if self.correlated:
            return dist.Wishart(freedom, scale)
        return dist.Gamma(freedom / 2, 0.5 / scale).to_event(int("feature" in self.dims))

    def arguments(self, law: Any) -> tuple[Any, Any]:
        """The inverse of `law`."""
        if self.correlated:
            return jnp.asarray(law.concentration)[..., None, None], law.scale_matrix
        return 2 * law.concentration, 2 * law.rate

    def coordinates(self, p: int) -> tuple[np.ndarray, np.ndarray, Any]:
        """The whitener's elements that moves change, and its diagonal's powers in the Jacobian."""
        return np.arange(0), np.arange(0), -3

    def absorb(self, whitener: Any, old: Any, new: Any) -> Any:
        """The whitener that keeps `sigma + skew skew'` as a skew changes, if the structure can."""
        return whitener

    @abstractmethod
    def site(self, matrices: Any) -> Any:
        """The site's value for (..., G, p, p) matrices."""

    @abstractmethod
    def matrices(self, site: Any, size: int, p: int) -> Any:
        """The inverse of `site`."""

    @abstractmethod
    def draw_whitener(self, stream: Any, power: Any, scale_root: Any) -> Any:
        """From the law `prod(whitener_jj ^ power_j) exp(-tr(scale / sigma) / 2)` of sigma."""


class _Full(Scales):
    name, dims = "full", ("component", "feature", "other_feature")

    def site(self, matrices: Any) -> Any:
        return matrices

    def matrices(self, site: Any, size: int, p: int) -> Any:
        return site

    def draw_whitener(self, stream: Any, power: Any, scale_root: Any) -> Any:
        p = power.shape[-1]
        return linalg.solve_right(bartlett(stream, power - 2 * p + jnp.arange(p)), scale_root)

    def coordinates(self, p: int) -> tuple[np.ndarray, np.ndarray, Any]:
        rows, columns = np.tril_indices(p if p <= _WIDEST_IN_MOVES else 0)
        return rows, columns, np.arange(p) - 2 * p - 1

    def absorb(self, whitener: Any, old: Any, new: Any) -> Any:
        # In whitened units sigma is the identity, so the change needs no inverse.
        old, new = (jnp.sum(whitener * skew[..., None, :], -1) for skew in (old, new))
        change = old[..., None] * old[..., None, :] - new[..., None] * new[..., None, :]
        return linalg.solve_left(linalg.cholesky(jnp.eye(old.shape[-1]) + change), whitener)


class _Tied(Scales):
    name, dims = "tied", ("feature", "other_feature")

    def site(self, matrices: Any) -> Any:
        return matrices[..., 0, :, :]

    def matrices(self, site: Any, size: int, p: int) -> Any:
        return site.__array_namespace__().repeat(site[..., None, :, :], size, axis=-3)

    def draw_whitener(self, stream: Any, power: Any, scale_root: Any) -> Any:
        pooled = linalg.cholesky(jnp.sum(scale_root @ scale_root.mT, 0))
        return jnp.broadcast_to(FULL.draw_whitener(stream, power.sum(0), pooled), scale_root.shape)


class _Diag(Scales):
    name, dims = "diag", ("component", "feature")

    def site(self, matrices: Any) -> Any:
        return matrices.diagonal(0, -2, -1)

    def matrices(self, site: Any, size: int, p: int) -> Any:
        return site[..., None] * site.__array_namespace__().eye(p, dtype=site.dtype)

    def draw_whitener(self, stream: Any, power: Any, scale_root: Any) -> Any:
        precision = 2 * streams.gamma(stream, power / 2 - 1) / jnp.sum(scale_root**2, -1)
        return self.matrices(jnp.sqrt(precision), *power.shape)

    def coordinates(self, p: int) -> tuple[np.ndarray, np.ndarray, Any]:
        diagonal = np.arange(p if p <= 2 * _WIDEST_IN_MOVES else 0)
        return diagonal, diagonal, -3


class _Spherical(Scales):
    name, dims = "spherical", ("component",)

    def site(self, matrices: Any) -> Any:
        return DIAG.site(matrices).mean(-1)

    def matrices(self, site: Any, size: int, p: int) -> Any:
        return DIAG.matrices(site[..., None], size, p)

    def draw_whitener(self, stream: Any, power: Any, scale_root: Any) -> Any:
        mass = 2 * streams.gamma(stream, power.sum(-1) / 2 - 1)
        return self.matrices(jnp.sqrt(mass / jnp.sum(scale_root**2, (-2, -1))), *power.shape)

    def units(self, scale: np.ndarray) -> np.ndarray:
        """A sphere stays a sphere only if all columns are scaled alike."""
        return np.full_like(scale, scale.max())


FULL, TIED, DIAG, SPHERICAL = _Full(), _Tied(), _Diag(), _Spherical()
SCALES: dict[str, Scales] = {scales.name: scales for scales in (FULL, TIED, DIAG, SPHERICAL)}
DEFAULT_SCALES = FULL.name
WITH_FEWER_ROWS = DIAG.name  # what to advise where a matrix has too few rows


def bartlett(stream: Any, freedom: Any) -> Any:
    """(..., d, d): the lower factor of a standard Wishart draw, given its diagonal's freedom."""
    d = freedom.shape[-1]
    squares = 2 * streams.gamma(streams.branch(stream, 0), freedom / 2)
    below = jnp.tril(streams.normal(streams.branch(stream, 1), (*freedom.shape, d)), -1)
    return below + jnp.sqrt(squares)[..., None] * jnp.eye(d)
