"""The Dirichlet, Wishart and normal updates, given z and w."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.prior import Prior, sigma_prior
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.linalg import cholesky, solve_right
from msal_numpyro.sampler.statistics import Statistics
from msal_numpyro.sampler.target import Target, log_scale_density


class Conditional(NamedTuple):
    """The law of (mu, alpha, sigma) given z and w, in the form of `Conjugate`.

    `precision_root` and `scale_root` are lower Cholesky factors. The mean of (mu, alpha) is the
    current value plus `precision_root^-T pull`.
    """

    power: Array
    scale_root: Array
    precision_root: Array
    pull: Array


def update_weights(
    stream: streams.Stream, target: Target, components: Components, statistics: Statistics
) -> Components:
    """Draw pi, unless the model gives the weights."""
    if target.concentration is None:
        return components
    mass = streams.gamma(stream, target.concentration + statistics.counts)
    pi = jnp.maximum(mass / mass.sum(), jnp.finfo(mass.dtype).tiny)
    return components._replace(pi=jnp.where(target.active(len(pi)), pi, 0))


class Conjugate(NamedTuple):
    """A fixed prior, in one form for every structure.

    Each component's sigma has the density `prod(whitener_jj ^ power_j) exp(-tr(scale / sigma) / 2)`
    over its free elements. A block that several share has its prior shared out equally among them.

    - **power**, **scale** - (G, p) and (G, p, p).
    - **mean**, **precision** - (G, 2, p) and (G, 2, 2), of the rows (mu, alpha).
    """

    power: Array
    scale: Array
    mean: Array
    precision: Array

    @property
    def draws_together(self) -> bool:
        return False

    @classmethod
    def of(cls, prior: Prior, scales: Scales) -> "Conjugate":
        size, mean = prior.n_components, jnp.stack([prior.mu_mean, prior.alpha_mean])
        mean, precision = (jnp.repeat(value[None], size, 0) for value in (mean, prior.precision))
        return cls.with_scale_law(scales, *sigma_prior(prior, scales), mean, precision)

    @classmethod
    def with_scale_law(
        cls, scales: Scales, freedom: Array, scale: Array, mean: Array, precision: Array
    ) -> "Conjugate":
        """From arguments of `Scales.law` that broadcast to the site."""
        size, _, p = mean.shape
        freedom, scale = (
            jnp.broadcast_to(value, scales.shape(size, p)).reshape(scales.block_shape(size, p))
            for value in (freedom, scale)
        )
        power = scales.shared_out(freedom + scale.shape[-1] + 1, size, p).diagonal(0, 1, 2)
        return cls(power, scales.shared_out(scale, size, p), mean, precision)

    def log_density(self, target: Target, components: Components) -> Array:
        """Of each component's mu, alpha and sigma, up to a constant."""
        gap = jnp.stack([components.mu, components.alpha], -2) - self.mean
        outer = gap[..., :, None, :, None] * gap[..., None, :, None, :]
        spread = self.scale + jnp.sum(self.precision[..., None, None] * outer, (-4, -3))
        return log_scale_density(components, self.power + 2, spread)

    def conditional(self, components: Components, statistics: Statistics) -> Conditional:
        """One Cholesky factor of the Gram matrix, with the prior as two more rows, holds it all."""
        gap = self.mean - jnp.stack([components.mu, components.alpha], 1)
        u = jnp.concatenate([jnp.broadcast_to(jnp.eye(2), (len(gap), 2, 2)), gap], -1)
        outer = u[:, :, None, :, None] * u[:, None, :, None, :]
        gram = statistics.gram + jnp.sum(self.precision[..., None, None] * outer, (1, 2))
        root = cholesky(gram + jnp.pad(self.scale, [(0, 0), (2, 0), (2, 0)]))
        power = self.power + statistics.counts[:, None]
        return Conditional(power, root[:, 2:, 2:], root[:, :2, :2], root[:, 2:, :2].mT)

    def draw(
        self, stream: streams.Stream, target: Target, components: Components, statistics: Statistics
    ) -> Components:
        """Sigma with mu and alpha integrated out, then those. Empty components get the prior."""
        scale_stream, location_stream = streams.split(stream, 2)
        law = self.conditional(components, statistics)
        whitener = target.scales.draw_whitener(scale_stream, law.power, law.scale_root)
        noise = streams.normal(location_stream, law.pull.shape)
        step = law.pull + solve_right(noise, whitener, transpose=True)
        root = law.precision_root
        alpha_step = step[:, 1] / root[:, 1, 1:]
        mu_step = (step[:, 0] - root[:, 1, :1] * alpha_step) / root[:, 0, :1]
        return components._replace(
            mu=components.mu + mu_step, alpha=components.alpha + alpha_step, whitener=whitener
        )
