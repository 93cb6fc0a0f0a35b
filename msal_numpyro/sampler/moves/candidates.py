"""The choice among several candidates for each component, given z and with w integrated out.

A move draws a hidden centre around the current value and candidates around the centre, so that all
of them, the current value included, are exchangeable (Tjelmeland, 2004). Choosing among them by
posterior density is then exact, and takes one pass over the rows.
"""

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.rows import Rows, members, own_conditional
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import stored
from msal_numpyro.sampler.blocks import map_blocks, total
from msal_numpyro.sampler.target import Target

Proposal = tuple[Components, Array]  # exchangeable candidates, and their log weights


def pick_candidate(
    stream: streams.Stream, target: Target, candidates: Components, log_weight: Array, rows: Rows
) -> tuple[Components, Array]:
    """Choose for each component by `exp(log_weight)` times its rows' likelihood."""
    chosen, chance = choose_index(stream, log_weight + _log_likelihood(target, candidates, rows))
    dims = {"mu": 2, "alpha": 2, "whitener": 3}
    picked = {
        name: value[chosen, jnp.arange(len(chosen))]
        for name, own in dims.items()
        if (value := getattr(candidates, name)).ndim > own
    }
    own = {
        name: value[chosen, jnp.arange(len(chosen))] if value.ndim > 1 else value
        for name, value in candidates.own.items()
    }
    return candidates._replace(**picked, own=own), chance


def choose_index(stream: streams.Stream, log_mass: Array) -> tuple[Array, Array]:
    """A candidate along the first axis, and the probability that it is not the current value, 0.

    That is left whenever Metropolis allows, which mixes faster than a plain draw (Liu, 1996).
    """
    count, size = log_mass.shape
    log_mass = jnp.where(jnp.abs(log_mass) < jnp.inf, log_mass, -jnp.inf)
    mass = jnp.exp(log_mass - log_mass.max(0))
    index = jnp.arange(count)[:, None]
    others = jnp.where(index > 0, mass, 0)
    chance = jnp.nan_to_num(others / (others.sum(0) + jnp.maximum(mass[0] - others, 0)))
    reached = jnp.sum(jnp.where(index[:, None] >= index, chance, 0), 1)
    return jnp.sum(reached < streams.uniform(stream, (size,)), 0) % count, reached[-1]


def _log_likelihood(target: Target, candidates: Components, rows: Rows) -> Array:
    """(candidates, G): of each component's own rows; minus infinity if any row breaks the guard."""
    size = candidates.mu.shape[-2]

    def sums(block: Rows) -> Array:
        forms = quadratic_forms(candidates, block.x)
        own = own_conditional(target.variant, candidates, forms, block.z, block.part)
        terms = jnp.where(members(block, size), stored(own.log_integral())[:, None], 0)
        return jnp.where((forms.delta < target.guard) & block.present, -jnp.inf, terms).sum(-1)

    return total(target, map_blocks(sums, rows))
