"""The choice among several candidates for each component, given z and with w integrated out.

A move draws a hidden centre around the current value and candidates around the centre, so that all
of them, the current value included, are exchangeable (Tjelmeland, 2004). Choosing among them by
posterior density is then exact, and takes one pass over the rows.
"""

import jax.numpy as jnp
from jax import Array

from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import stored
from msal_numpyro.sampler.blocks import map_blocks, members, of_row, total
from msal_numpyro.sampler.geometry import quadratic_forms
from msal_numpyro.sampler.target import Components, Rows, Target

_EVENT_DIMS = {"mu": 2, "alpha": 2, "whitener": 3, "inflation": 1}


def exchangeable_steps(stream: streams.Stream, count: int, shape: tuple[int, ...]) -> Array:
    """`count` random-walk steps that share a hidden centre. The first is zero."""
    noise = streams.normal(stream, (count, *shape))
    return noise - noise[0]


def pick_candidate(
    stream: streams.Stream, target: Target, candidates: Components, log_weight: Array, rows: Rows
) -> tuple[Components, Array]:
    """Choose for each component by `exp(log_weight)` times its rows' likelihood."""
    chosen, chance = choose_index(stream, log_weight + _log_likelihood(target, candidates, rows))
    picked = {
        name: value[chosen, jnp.arange(len(chosen))]
        for name, dims in _EVENT_DIMS.items()
        if (value := getattr(candidates, name)) is not None and value.ndim > dims
    }
    return candidates._replace(**picked), chance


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
    size, p = candidates.mu.shape[-2:]

    def sums(block: Rows) -> Array:
        forms = quadratic_forms(candidates, block.x)
        own = forms.of_row(block.z)
        if candidates.inflation is not None and block.outlier is not None:
            inflation = of_row(candidates.inflation[..., None], block.z)
            own = own.inflated(p, jnp.where(block.outlier, inflation, 1))
        terms = jnp.where(members(block, size), stored(own.log_density(p))[:, None], 0)
        return jnp.where((forms.delta < target.guard) & block.present, -jnp.inf, terms).sum(-1)

    return total(target, map_blocks(sums, rows))
