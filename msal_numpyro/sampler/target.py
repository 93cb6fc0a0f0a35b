"""What the updates work on: the prior and the rows, read from a model, and the components."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.hierarchy import Shared
from msal_numpyro.model.variants.scales import SCALES


class Components(NamedTuple):
    """The current parameters. Candidates for a move add a leading axis.

    - **whitener** - (G, p, p), the inverse of sigma's lower Cholesky factor.
    - **pi** - None where the model gives the weights.
    - **outlier_share**, **inflation** - None without contamination.
    """

    mu: Array
    alpha: Array
    whitener: Array
    pi: Array | None = None
    outlier_share: Array | None = None
    inflation: Array | None = None
    shared: Shared | None = None

    @property
    def root_diagonal(self) -> Array:
        return jnp.diagonal(self.whitener, axis1=-2, axis2=-1)


class Hyperparameters(NamedTuple):
    components: Any
    concentration: Array | None = None
    outlier_share: Array | None = None
    inflation: Array | None = None


class Rows(NamedTuple):
    """The data and each row's latent variables, in blocks: (blocks, ..., rows of a block).

    - **block** - a number for each block, distinct across devices, to seed its random stream.
    - **x** - (p, m), the true rows less any offset.
    - **present** - False for padding and for masked rows.
    - **log_weight** - (G, m), all that the model says of z besides pi and x.
    - **recorded**, **half_width** - (p, m), each cell's centre and reach; infinite if missing.
    """

    block: Array
    x: Array
    present: Array
    z: Array
    w: Array
    outlier: Array | None = None
    log_weight: Array | None = None
    recorded: Array | None = None
    half_width: Array | None = None


@dataclass(frozen=True)
class Target:
    """The posterior to sample, apart from its rows.

    - **guard** - no row may lie within this squared Mahalanobis distance of an apex.
    - **axis_name** - the mesh axis over which rows are sharded, if any.
    """

    prior: Hyperparameters
    covariance: str
    guard: Array | float = 0.0
    axis_name: str | None = None
    has_missing_cells: bool = False


def log_prior(target: Target, components: Components) -> Array:
    """Each component's log prior density of (mu, alpha, sigma), up to a constant."""
    return target.prior.components.log_density(SCALES[target.covariance], components)


def log_scale_density(components: Components, power: Array, spread: Array) -> Array:
    """The log of `prod(whitener_jj ^ power_j) exp(-tr(spread / sigma) / 2)`."""
    whitener = components.whitener
    products = whitener[..., None] * whitener[..., None, :] * spread[..., None, :, :]
    if whitener.shape[-1] > 8:
        products = ((whitener @ spread) * whitener)[..., None]
    powers = jnp.sum(power * jnp.log(components.root_diagonal), -1)
    return powers - jnp.sum(products, (-3, -2, -1)) / 2


def choose(accept: Array, new: Components, old: Components) -> Components:
    """The new mu, alpha and sigma of the components that `accept`, and the old of the others."""
    return old._replace(
        mu=jnp.where(accept[:, None], new.mu, old.mu),
        alpha=jnp.where(accept[:, None], new.alpha, old.alpha),
        whitener=jnp.where(accept[:, None, None], new.whitener, old.whitener),
    )
