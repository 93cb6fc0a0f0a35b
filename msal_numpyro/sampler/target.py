"""The posterior that the updates sample, apart from its rows."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variant import Variant
from msal_numpyro.model.variants.cells import Exact
from msal_numpyro.model.variants.scales import Scales


class ComponentPrior(Protocol):
    """The prior of mu, alpha and sigma: `Conjugate` or `Hierarchy`."""

    @property
    def draws_together(self) -> bool:
        """Whether one component's draw is void without the others'."""

    def log_density(self, target: "Target", components: Components) -> Array:
        """For each component, up to a constant."""

    def draw(self, stream: Any, target: "Target", components: Components, statistics: Any) -> Any:
        """New components, given z and w."""


@dataclass(frozen=True)
class Target:
    """The variants, and the priors.

    - **concentration** - (G,), of the Dirichlet law of pi; None where the model gives the weights.
    - **own_priors** - of the variant's own sites.
    - **guard** - no row may lie within this squared Mahalanobis distance of an apex.
    - **axis_name** - the mesh axis over which rows are sharded, if any.
    """

    variant: Variant
    cells: Exact
    prior: ComponentPrior
    concentration: Array | None
    own_priors: dict[str, Any]
    guard: Array | float = 0.0
    axis_name: str | None = None

    @property
    def scales(self) -> Scales:
        return self.variant.scales

    def active(self, size: int) -> Array:
        """(G,): False for padding, which has a concentration of 0 and so no weight and no say."""
        return jnp.ones(size, bool) if self.concentration is None else self.concentration > 0


def log_prior(target: Target, components: Components) -> Array:
    """Each component's log prior density in what the moves change, up to a constant."""
    density = target.prior.log_density(target, components)
    for name in target.variant.mixing.sites:
        value, law = components.own[name], target.own_priors[name]
        density += jnp.where(law.support(value), law.log_prob(value) + jnp.log(value), -jnp.inf)
    return density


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
