"""One sweep of the sampler."""

from typing import NamedTuple

from jax import Array, lax

from msal_numpyro.model.variants.scales import SCALES
from msal_numpyro.numerics import streams
from msal_numpyro.sampler.assignments import Fit, update_assignments
from msal_numpyro.sampler.cells import update_cells
from msal_numpyro.sampler.conjugate import update_weights
from msal_numpyro.sampler.contamination import update_contamination
from msal_numpyro.sampler.guard import apply_guard
from msal_numpyro.sampler.moves.adaptation import Adaptation, adapt, to_coordinates
from msal_numpyro.sampler.moves.collapsed import collapsed_move
from msal_numpyro.sampler.moves.line import line_move
from msal_numpyro.sampler.moves.rescale import rescale
from msal_numpyro.sampler.statistics import gather_statistics
from msal_numpyro.sampler.target import Components, Rows, Target


class Position(NamedTuple):
    """Where a chain is. Without an `adaptation` it takes the paper's plain sweep.

    - **counts** - (G,), the rows that each component was last drawn from.
    """

    components: Components
    rows: Rows
    fit: Fit
    counts: Array
    adaptation: Adaptation | None


def sweep(
    stream: streams.Stream, target: Target, position: Position, warming: Array, starting: Array
) -> Position:
    """Update everything once. A `starting` sweep has no z and w yet, and only draws those."""
    s = streams.split(stream, 8)

    def update_parameters() -> tuple[Components, Array, Adaptation | None]:
        components, rows, fit, _, adaptation = position
        statistics = gather_statistics(target, components, rows)
        components = update_weights(s[0], target, components, statistics)
        drawn = target.prior.components.draw(
            s[1], SCALES[target.covariance], components, statistics
        )
        components, nearest = apply_guard(target, rows, drawn, components, fit.nearest)

        # From the first of these until the assignments, w is stale and nothing may use it.
        if adaptation is not None:
            components = rescale(s[2], target, components, statistics, nearest)
            components, chance = collapsed_move(s[3], target, components, rows, adaptation)
            seen = to_coordinates(components, target.covariance)
            adaptation = lax.cond(warming, adapt, lambda kept, *_: kept, adaptation, seen, chance)
        components = update_contamination(s[4], target, components, rows, statistics)
        if adaptation is not None:  # and from here, so is z
            components = line_move(s[5], target, components, rows, adaptation)
        return components, statistics.counts, adaptation

    unchanged = position.components, position.counts, position.adaptation
    components, count, adaptation = lax.cond(starting, lambda: unchanged, update_parameters)
    rows, fit = update_assignments(s[6], target, components, position.rows)
    rows = update_cells(s[7], target, components, rows)
    return Position(components, rows, fit, count, adaptation)
