"""Rescale a component: `w -> c w, alpha -> alpha / c, sigma -> sigma / c` keeps the likelihood.

Given w, the size of sigma is known far better than it is without w, so the plain sweep changes it
slowly. Along this curve only the priors matter, and the move needs no pass over the rows.
"""

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.gig_draws import peak_of_log
from msal_numpyro.sampler.metropolis import accepts
from msal_numpyro.sampler.target import Statistics, Target, item, one_of, where


def rescale(
    stream: streams.Stream,
    target: Target,
    components: Components,
    statistics: Statistics,
    nearest: Array,
) -> tuple[Components, Array]:
    """Take one Metropolis-Hastings step in c. This leaves w stale.

    `nearest` is each component's least distance to its rows, for the guard.

    Returns:
        The components, and the fraction of them that moved.
    """
    noise_stream, test_stream = streams.split(stream, 2)
    pool = target.scales.pool
    p = target.columns.n_features

    # Under the prior of w alone, c is GIG. Propose log c from the normal approximation to that.
    of_w = target.variant.mixing.kernel(components.family_params)
    order = pool(of_w.order * statistics.counts)
    phi = pool(of_w.phi * statistics.sum_of_w)
    chi = pool(of_w.chi * statistics.sum_of_inverse_w)
    peak, rise, fall = peak_of_log(order, phi, chi)
    sd = jnp.sqrt(2 / (rise + fall))
    noise = streams.normal(noise_stream, order.shape)
    log_c = jnp.log(peak) + sd * noise
    c = jnp.exp(log_c)
    log_ratio = order * log_c - (phi * (c - 1) + chi * (1 / c - 1)) / 2
    log_ratio += (noise**2 - (jnp.log(peak) / sd) ** 2) / 2

    whitener = target.columns.padded(components.whitener * jnp.sqrt(c)[:, None, None])
    proposal = components._replace(alpha=components.alpha / c[:, None], whitener=whitener)
    free_in_sigma = p * (target.scales.block_size(p) + 1) / 2 / target.scales.repeats(p)
    log_jacobian = -(p + free_in_sigma * target.n_sigmas / target.n_components) * log_c

    def gain(g: Array) -> Array:
        pair = one_of(proposal, g), one_of(components, g)
        # As a loop, the prior's density is compiled once.
        new, old = lax.map(
            lambda first: target.log_prior(where(first, *pair), g), jnp.arange(2) == 0
        )
        value = new - old + item(log_jacobian, target.sigma_of(g))
        return jnp.where(item(nearest * c, g) >= target.guard, value, -jnp.inf)

    log_ratio += pool(target.for_components(gain, jnp.zeros_like(nearest)))
    accept = target.masked(accepts(test_stream, log_ratio) & jnp.ones(len(nearest), bool), False)
    return where(accept, proposal, components), accept.sum() / target.n_components
