"""The parameters of a mixture, and their factored form for computing with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.model.lazy import linalg


@dataclass(frozen=True, eq=False)
class Parameters:
    """`pi` (G,), `mu` (G, p), `alpha` (G, p) and `sigma` (G, p, p); draws add leading axes.

    A contaminated mixture also has each component's `outlier_share` and `inflation`, and the
    family "gal" its `tail_shape`, all (G,).
    """

    pi: np.ndarray
    mu: np.ndarray
    alpha: np.ndarray
    sigma: np.ndarray
    outlier_share: np.ndarray | None = None
    inflation: np.ndarray | None = None
    tail_shape: np.ndarray | None = None


class Shared(NamedTuple):
    """What the components have in common under a learned prior, in the shapes of its sites."""

    shared_scale: Any
    pooling: Any
    log_volume: Any
    skewness_variance: Any


class Components(NamedTuple):
    """`Parameters` with sigma factored, in NumPy or JAX. Candidates for a move add a leading axis.

    - **pi** - None where the model gives the weights.
    - **whitener** - (G, p, p), the inverse of sigma's lower Cholesky factor.
    """

    pi: Any
    mu: Any
    alpha: Any
    whitener: Any
    outlier_share: Any = None
    inflation: Any = None
    tail_shape: Any = None
    shared: Shared | None = None

    @property
    def root_diagonal(self) -> Any:
        return self.whitener.diagonal(0, -2, -1)


def factored(params: Parameters, shared: Shared | None = None) -> Components:
    """The inverse of `unfactored`."""
    pi, mu, alpha, sigma, *others = vars(params).values()
    whitener = (
        _invert(np.linalg.cholesky(sigma))
        if isinstance(sigma, np.ndarray)
        else linalg.whitening(sigma)[0]
    )
    return Components(pi, mu, alpha, whitener, *others)._replace(shared=shared)


def unfactored(components: Components) -> Parameters:
    """Without what the components share."""
    pi, mu, alpha, whitener, *others = components[:-1]
    root: Any = _invert(whitener) if isinstance(whitener, np.ndarray) else linalg.invert(whitener)
    return Parameters(pi, mu, alpha, root @ root.mT, *others)


def as_dict(params: Parameters) -> dict[str, np.ndarray]:
    """The arrays that are present, by name."""
    return {name: value for name, value in vars(params).items() if value is not None}


def each(function: Callable[..., np.ndarray], *params: Parameters) -> Parameters:
    """Apply a function to each field in turn, across one or more sets of parameters."""
    names = as_dict(params[0])
    return Parameters(**{name: function(*(vars(one)[name] for one in params)) for name in names})


def take(params: Parameters, index: object) -> Parameters:
    """Index the leading axes of every field."""
    return each(lambda value: value[index], params)


def flattened(draws: Parameters) -> Parameters:
    """All chains' draws on one axis."""
    return each(lambda value: value.reshape(-1, *value.shape[2:]), draws)


def rescaled(params: Parameters, shift: np.ndarray, scale: np.ndarray) -> Parameters:
    """The parameters of `shift + scale * x`."""
    mu, sigma = shift + scale * params.mu, np.outer(scale, scale) * params.sigma
    return replace(params, mu=mu, alpha=scale * params.alpha, sigma=sigma)


def margin(params: Parameters, columns: np.ndarray | list[int]) -> Parameters:
    """The law of some of the columns, which is a mixture of the same family."""
    mu, alpha = params.mu[..., columns], params.alpha[..., columns]
    return replace(params, mu=mu, alpha=alpha, sigma=params.sigma[..., columns, :][..., columns])


def _invert(lower: np.ndarray) -> np.ndarray:
    """Forward substitution for all matrices at once; unlike pivoting, it is blind to units."""
    inverse, identity = np.zeros_like(lower), np.eye(lower.shape[-1], dtype=lower.dtype)
    for j, row in enumerate(identity):
        known = (lower[..., j : j + 1, :j] @ inverse[..., :j, :])[..., 0, :]
        inverse[..., j, :] = (row - known) / lower[..., j, j, None]
    return inverse
