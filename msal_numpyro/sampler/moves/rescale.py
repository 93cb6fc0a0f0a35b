"""Rescale a component: `w -> c w, alpha -> alpha / c, sigma -> sigma / c` keeps the likelihood."""

import jax.numpy as jnp
from jax import Array

from msal_numpyro.numerics import streams
from msal_numpyro.sampler.statistics import Statistics
from msal_numpyro.sampler.target import Components, Target, choose, log_prior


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
    size, p = components.mu.shape
    tied = target.covariance == "tied"

    def pool(per_component: Array) -> Array:
        return per_component.sum(keepdims=True) if tied else per_component

    count = pool(statistics.counts)
    mass = streams.gamma(streams.branch(stream, 0), jnp.maximum(count, 1))
    factor = jnp.where(count > 0, mass / pool(statistics.sum_of_w), 1)
    proposal = components._replace(
        alpha=components.alpha / factor[:, None],
        whitener=components.whitener * jnp.sqrt(factor)[:, None, None],
    )
    triangle = p * (p + 1) / 2
    scales = {"full": triangle, "tied": triangle / size, "diag": p, "spherical": 1}
    gain = log_prior(target, proposal) - log_prior(target, components)
    gain -= (p + scales[target.covariance]) * jnp.log(factor)
    gain = pool(jnp.where(nearest * factor >= target.guard, gain, -jnp.inf))
    accept = -streams.exponential(streams.branch(stream, 1), gain.shape) < gain
    return choose(accept, proposal, components)
