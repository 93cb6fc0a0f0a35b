"""One move of each component with w integrated out: the joint move, or now and then the apex's."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.rows import Rows
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.linalg import solve_left
from msal_numpyro.sampler.moves.adaptation import (
    Adaptation,
    from_coordinates,
    skew,
    spread,
    to_coordinates,
)
from msal_numpyro.sampler.moves.candidates import Proposal, pick_candidate
from msal_numpyro.sampler.target import Target, log_prior

_APEX_SHARE = 0.25
# A short table's pass is mostly overhead, so further candidates are nearly free.
_CANDIDATES_SHORT, _CANDIDATES_LONG = 6, 4
# The apex's posterior has heavier tails than a normal law.
_WIDENING = 1.1
# In posterior standard deviations: the long steps cross between the modes of an apex.
_SHORTEST, _LONGEST = 0.7, 6.0


def collapsed_move(
    stream: streams.Stream,
    target: Target,
    components: Components,
    rows: Rows,
    adaptation: Adaptation,
) -> tuple[Components, Array]:
    """Also returns the joint move's chance of leaving, or NaN where the apex move ran.

    A law with sites to move then takes a step of its own.
    """
    count = (
        _CANDIDATES_SHORT
        if len(rows.block) == 1 and not target.variant.mixing.sites
        else _CANDIDATES_LONG
    )

    def move(stream: streams.Stream, current: Components, of_law: Any) -> tuple[Components, Array]:
        kind_stream, proposal_stream, pick_stream = streams.split(stream, 3)
        arguments = (proposal_stream, target, current, adaptation, count)
        kinds = [lambda: _joint(*arguments), lambda: _apex(*arguments)]
        if target.variant.mixing.sites:
            kinds.append(lambda: _tails(proposal_stream, target, current, count))
        kind = jnp.where(of_law, 2, streams.uniform(kind_stream, ()) < _APEX_SHARE)
        candidates, log_weight = lax.switch(kind, kinds)
        log_weight += log_prior(target, candidates)
        moved, chance = pick_candidate(pick_stream, target, candidates, log_weight, rows)
        return moved, jnp.where(kind > 0, jnp.nan, chance)

    if not target.variant.mixing.sites:
        return move(stream, components, False)
    # As a loop, both steps share the code of the pass over the rows.
    moved, chances = lax.scan(
        lambda current, step: move(streams.branch(stream, step), current, step > 0),
        components,
        jnp.arange(2),
    )
    return moved, chances[0]


def _joint(
    stream: streams.Stream, target: Target, current: Components, adaptation: Adaptation, count: int
) -> Proposal:
    """Crank-Nicolson steps of all coordinates, which keep their normal approximation."""
    root, here = _WIDENING * adaptation.root, to_coordinates(target.variant, current)
    white = solve_left(root, (here - adaptation.mean)[..., None])[..., 0]
    step = jnp.exp(adaptation.log_step)[:, None]
    memory = jnp.sqrt(1 - step**2)
    noise = step * streams.normal(stream, (count, *white.shape))
    first = (jnp.arange(count) == 0)[:, None, None]
    moved = jnp.where(first, white, memory * (memory * white + noise[0]) + noise)
    shift = jnp.sum(root * (moved - white)[..., None, :], -1)
    candidates, log_jacobian = from_coordinates(
        target, current, jnp.where(first, here, here + shift)
    )
    return candidates, log_jacobian + jnp.sum(moved**2, -1) / 2


def _apex(
    stream: streams.Stream, target: Target, current: Components, adaptation: Adaptation, count: int
) -> Proposal:
    """Steps of mu that hold what the rows tell well: the mean and, if it can be, the covariance.

    The Jacobian is 1.
    """
    size, p = current.mu.shape
    reach = streams.uniform(streams.branch(stream, 0), (size, 1)) * math.log(_LONGEST / _SHORTEST)
    white = streams.exchangeable_steps(streams.branch(stream, 1), count, (size, p))
    white *= _SHORTEST * jnp.exp(reach) / math.sqrt(p)
    step = jnp.sum(jnp.nan_to_num(adaptation.root[:, :p, :p]) * white[..., None, :], -1)
    step /= spread(target.variant, current)
    own = {
        name: jnp.repeat(current.own[name][None], count, 0) for name in target.variant.mixing.sites
    }
    whitener = jnp.repeat(current.whitener[None], count, 0)
    moved = current._replace(
        mu=current.mu + step, alpha=current.alpha - step, whitener=whitener, own=current.own | own
    )
    skews = skew(target.variant, current), skew(target.variant, moved)
    moved = moved._replace(whitener=target.scales.absorb(moved.whitener, *skews))
    return moved, jnp.zeros((count, size))


def _tails(stream: streams.Stream, target: Target, current: Components, count: int) -> Proposal:
    """Steps of the log shape that hold the mean and, if it can be, the covariance."""
    (name,) = target.variant.mixing.sites
    (size, p), shape = current.mu.shape, current.own[name]
    reach, power = streams.uniform(streams.branch(stream, 0), (2, size))
    steps = streams.exchangeable_steps(streams.branch(stream, 1), count, (size,))
    steps *= 0.15 * jnp.exp(reach * math.log(1.2 / 0.15))
    moved = current._replace(
        alpha=current.alpha * jnp.exp(power * steps)[..., None],
        own=current.own | {name: shape * jnp.exp(steps)},
    )
    whitener = jnp.broadcast_to(current.whitener, (count, size, p, p))
    whitener = target.scales.absorb(
        whitener, skew(target.variant, current), skew(target.variant, moved)
    )
    mu = current.mu + (current.alpha - moved.alpha)
    return moved._replace(mu=mu, whitener=whitener), p * power * steps
