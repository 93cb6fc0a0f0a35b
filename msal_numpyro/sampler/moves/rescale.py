"""Rescale a component: `w -> c w, alpha -> alpha / c, sigma -> sigma / c` keeps the likelihood."""

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.parameters import Components
from msal_numpyro.numerics import streams
from msal_numpyro.sampler.statistics import Statistics
from msal_numpyro.sampler.target import Target, choose, log_prior


def rescale(
    stream: streams.Stream,
    target: Target,
    components: Components,
    statistics: Statistics,
    nearest: Array,
) -> Components:
    """Propose c from its law under w's prior, and accept on the prior of alpha and sigma.

    w itself is left stale, for an update that integrates it out to follow.
    """
    (size, p), pool = components.mu.shape, target.scales.pool
    shape = target.variant.mixing.kernel(components.own).order
    count = pool(shape * statistics.counts)
    mass = streams.gamma(streams.branch(stream, 0), jnp.where(count > 0, count, 1))
    factor = jnp.where(count > 0, mass / pool(shape * statistics.sum_of_w), 1)
    proposal = components._replace(
        alpha=components.alpha / factor[:, None],
        whitener=components.whitener * jnp.sqrt(factor)[:, None, None],
    )
    gain = log_prior(target, proposal) - log_prior(target, components)
    gain -= (p + target.scales.count(size, p) / size) * jnp.log(factor)
    gain = pool(jnp.where(nearest * factor >= target.guard, gain, -jnp.inf))
    accept = -streams.exponential(streams.branch(stream, 1), gain.shape) < gain
    return choose(accept, proposal, components)
