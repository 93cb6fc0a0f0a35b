"""One sweep of the sampler."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.rows import Rows
from msal_numpyro.numerics import streams
from msal_numpyro.sampler.assignments import Fit, update_assignments, update_cells
from msal_numpyro.sampler.conjugate import update_weights
from msal_numpyro.sampler.guard import apply_guard
from msal_numpyro.sampler.moves.adaptation import Adaptation, adapt, to_coordinates
from msal_numpyro.sampler.moves.candidates import Proposal, pick_candidate
from msal_numpyro.sampler.moves.collapsed import collapsed_move
from msal_numpyro.sampler.moves.line import line_move
from msal_numpyro.sampler.moves.rescale import rescale
from msal_numpyro.sampler.statistics import gather_statistics
from msal_numpyro.sampler.target import Target


class Position(NamedTuple):
    """Where a chain is. Without an `adaptation` it takes the paper's plain sweep.

    - **counts** - (G,), the rows that each component was last drawn from.
    """

    components: Components
    rows: Rows
    fit: Fit
    counts: Array
    adaptation: Adaptation | None


def next_draw(
    key: Array,
    number: Any,
    target: Target,
    position: Position,
    sweeps: Any,
    *,
    warming: Any,
    starting: Any,
) -> Position:
    """The sweeps of one draw. If it is `starting`, z and w are drawn first."""
    stream = streams.branch(streams.from_key(key), number)

    def step(index: Array, position: Position) -> Position:
        return sweep(streams.branch(stream, index), target, position, warming, index == 0)

    return lax.fori_loop(jnp.where(starting, 0, 1), sweeps + 1, step, position)


def sweep(
    stream: streams.Stream, target: Target, position: Position, warming: Array, starting: Array
) -> Position:
    """Update everything once. A `starting` sweep has no z and w yet, and only draws those."""
    s = streams.split(stream, 8)

    def pick(stream: streams.Stream, proposal: Proposal) -> Components:
        return pick_candidate(stream, target, *proposal, position.rows)[0]

    def update_parameters() -> tuple[Components, Array, Adaptation | None]:
        components, rows, fit, _, adaptation = position
        statistics = gather_statistics(target, components, rows)
        components = update_weights(s[0], target, components, statistics)
        drawn = target.prior.draw(s[1], target, components, statistics)
        components, nearest = apply_guard(target, rows, drawn, components, fit.nearest)

        # From the first of these until the assignments, w is stale and nothing may use it.
        if adaptation is not None:
            components = rescale(s[2], target, components, statistics, nearest)
            components, chance = collapsed_move(s[3], target, components, rows, adaptation)
            seen = to_coordinates(target.variant, components)
            adaptation = lax.cond(warming, adapt, lambda kept, *_: kept, adaptation, seen, chance)
        counts = statistics.counts, statistics.in_second_part
        if target.variant.outliers.sites:
            components = _update_outliers(s[4], target.own_priors, components, counts, pick)
        if adaptation is not None:  # and from here, so is z
            components = line_move(s[5], target, components, rows, adaptation)
        return components, statistics.counts, adaptation

    unchanged = position.components, position.counts, position.adaptation
    components, count, adaptation = lax.cond(starting, lambda: unchanged, update_parameters)
    rows, fit = update_assignments(s[6], target, components, position.rows)
    return Position(
        components, update_cells(s[7], target, components, rows), fit, count, adaptation
    )


def _update_outliers(
    stream: Any, priors: Any, components: Components, counts: Any, pick: Any
) -> Components:
    """The shares are conjugate, and the inflations take a step."""
    share_stream, step_stream, pick_stream = streams.split(stream, 3)
    (rows, outliers), beta, pareto = counts, priors["outlier_share"], priors["inflation"]
    seen = jnp.stack([beta.concentration1 + outliers, beta.concentration0 + rows - outliers])
    mass = streams.gamma(share_stream, seen)
    share = jnp.minimum(mass[0] / mass.sum(0), 1 - jnp.finfo(mass.dtype).eps)
    steps = streams.exchangeable_steps(step_stream, 4, outliers.shape)
    inflation = components.own["inflation"] * jnp.exp(steps * 3 / jnp.sqrt(1 + outliers))
    height = jnp.where(inflation >= pareto.scale, -pareto.alpha * jnp.log(inflation), -jnp.inf)
    candidates = components._replace(own=components.own | {"inflation": inflation})
    moved = pick(pick_stream, (candidates, height))
    return moved._replace(own=moved.own | {"outlier_share": share})
