"""The Dirichlet, Wishart and normal updates under a fixed prior, given z and w."""

from typing import NamedTuple

import jax.numpy as jnp

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.prior import Prior, sigma_prior
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics import Array, streams
from msal_numpyro.numerics.component_density import functions_for
from msal_numpyro.numerics.triangular import solve_right
from msal_numpyro.sampler.statistics import eliminated
from msal_numpyro.sampler.target import Statistics, Target, item, one_of


def update_weights(
    stream: streams.Stream, target: Target, components: Components, statistics: Statistics
) -> Components:
    """Draw pi, unless the model gives the weights."""
    if target.concentration is None:
        return components
    return components._replace(
        pi=target.dirichlet(stream, target.concentration + statistics.counts)
    )


def log_scale_density(whitener: Array, power: Array, scale: Array) -> Array:
    """Return the logarithm of `prod(whitener_jj ^ power_j) exp(-tr(scale / sigma) / 2)`.

    Every inverse Wishart or inverse gamma density has this form, and so has a normal likelihood.
    """
    trace = jnp.sum((whitener @ scale) * whitener)
    return jnp.sum(power * jnp.log(jnp.diagonal(whitener))) - trace / 2


class Conjugate(NamedTuple):
    """A `Prior` as the updates need it, in one form for every structure of sigma.

    Attributes:
        power, scale: (sigmas, p) and (sigmas, p, p), each distinct sigma's prior in the form of
            `log_scale_density`.
        mean, precision: (G, 2, p) and (G, 2, 2), of the matrix normal prior of (mu, alpha).
    """

    power: Array
    scale: Array
    mean: Array
    precision: Array

    @classmethod
    def of(cls, prior: Prior, scales: Scales) -> "Conjugate":
        """Convert a prior, in NumPy or JAX."""
        xp = functions_for(prior.precision).xp
        mean = xp.stack([prior.mu_mean, prior.alpha_mean])
        repeats = (prior.n_components, 1, 1)
        location = xp.tile(mean, repeats), xp.tile(prior.precision, repeats)
        return cls.from_parts(scales, *sigma_prior(prior, scales), *location)

    @classmethod
    def from_parts(
        cls, scales: Scales, degrees_of_freedom: Array, scale: Array, mean: Array, precision: Array
    ) -> "Conjugate":
        """Take sigma's prior from the arguments of `Scales.inverse_wishart`."""
        xp = functions_for(mean).xp
        n_components, _, p = mean.shape
        n_sigmas = n_components if scales.per_component else 1

        def as_matrices(value: Array) -> Array:
            site = xp.broadcast_to(value, scales.shape(n_components, p))
            return scales.matrices(site, n_sigmas, p) / scales.repeats(p)

        power = as_matrices(degrees_of_freedom + scales.block_size(p) + 1).diagonal(0, 1, 2)
        return cls(power, as_matrices(scale), mean, precision)

    def intercept_at(self, spread: Array) -> Array:
        """Return 0, since this prior is stated on mu itself."""
        return jnp.zeros(())

    def log_density(self, target: Target, component: Components, g: Array) -> Array:
        mean, precision = item((self.mean, self.precision), g)
        gap = jnp.stack([component.mu, component.alpha]) - mean
        # A sigma that several components share has its prior divided equally among them.
        fraction = target.n_sigmas / target.n_components
        power, scale = item((self.power, self.scale), target.sigma_of(g))
        scale = fraction * scale + gap.T @ precision @ gap
        # The normal densities of mu and of alpha each add 1 to the power.
        return log_scale_density(component.whitener, fraction * power + 2, scale)

    def draw(
        self, stream: streams.Stream, target: Target, components: Components, statistics: Statistics
    ) -> Components:
        """Draw sigma with mu and alpha integrated out, and then those."""
        sigma_stream, location_stream = streams.split(stream, 2)
        # The regression is of the residuals, so its coefficients are the steps of mu and alpha.
        # Their prior enters it as two more rows, weighted by `precision`.
        gap = self.mean - jnp.stack([components.mu, components.alpha], 1)
        prior_rows = jnp.concatenate([jnp.tile(jnp.eye(2), (len(gap), 1, 1)), gap], -1)
        products = prior_rows[:, :, None, :, None] * prior_rows[:, None, :, None, :]
        gram = statistics.gram + jnp.sum(self.precision[..., None, None] * products, (1, 2))
        without_mu = eliminated(gram, 0)
        scatter = target.masked(eliminated(without_mu, 1)[:, 2:, 2:])
        power = self.power + target.scales.pool(statistics.counts)[:, None]
        scale = self.scale + target.scales.pool(scatter)

        def draw_one(g: Array) -> Components:
            component = one_of(components, g)
            whitener = target.scales.draw_whitener(
                streams.branch(sigma_stream, target.sigma_of(g)),
                *item((power, scale), target.sigma_of(g)),
                target.columns,
            )
            noise = target.columns.normal(streams.branch(location_stream, g), 2)
            noise = solve_right(noise, whitener, transpose=True)
            # Draw alpha with mu integrated out, and then mu given alpha. Each takes its row of a
            # Gram matrix, which holds the products with the two regressors and then the residuals.
            of_mu = item(gram, g)[0]
            of_alpha = item(without_mu, g)[1]
            alpha_step = of_alpha[2:] / of_alpha[1] + noise[1] / jnp.sqrt(of_alpha[1])
            mu_step = (of_mu[2:] - of_mu[1] * alpha_step) / of_mu[0] + noise[0] / jnp.sqrt(of_mu[0])
            return component._replace(
                mu=component.mu + mu_step, alpha=component.alpha + alpha_step, whitener=whitener
            )

        return target.for_components(draw_one, components)
