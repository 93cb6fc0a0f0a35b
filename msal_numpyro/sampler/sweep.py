"""One sweep of the sampler."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.numerics import Array as AnyArray
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.fusing import fused
from msal_numpyro.sampler.assignments import Assignments, draw_assignments, draw_w
from msal_numpyro.sampler.cells import Exact
from msal_numpyro.sampler.contamination import update_outliers
from msal_numpyro.sampler.guard import apply_guard
from msal_numpyro.sampler.logistic import mean_weights
from msal_numpyro.sampler.moves.adaptation import Adaptation, Approximation, adapt, to_coordinates
from msal_numpyro.sampler.moves.marginal import Steps, move_components
from msal_numpyro.sampler.moves.rescale import rescale
from msal_numpyro.sampler.moves.slow_directions import move_along_directions
from msal_numpyro.sampler.rows import Members, Rows, count_used, find_members
from msal_numpyro.sampler.statistics import gather_statistics
from msal_numpyro.sampler.submodel_updates import update_submodels
from msal_numpyro.sampler.target import Target, fill, item, one_of, only_if
from msal_numpyro.sampler.weights import Weights

# These are the moves whose acceptance rates a chain reports.
MOVES = ("joint", "shape", "rescale", "line")


class Position(NamedTuple):
    """Where a chain is. Without an `adaptation` it takes the paper's plain sweep.

    Attributes:
        log_likelihood: with z and w integrated out.
        nearest: (G,), the least squared Mahalanobis distance from each location to a row.
        counts: (G,), the number of rows that each component was last drawn from.
        weights: any weights besides pi.
        acceptance: the last sweep's rate for each of `MOVES`, or NaN for one that it did not take.
    """

    components: Components
    rows: Rows
    adaptation: Adaptation | None
    log_likelihood: Array
    nearest: Array
    counts: Array
    weights: Weights
    acceptance: dict[str, Array]


class Schedule(NamedTuple):
    """What one draw consists of: its `sweeps`, the `steps` in each, and whether those adapt."""

    sweeps: Array | int
    steps: Steps
    adapting: Array | np.bool_


class Sweep:
    """The sweep for one posterior. It works out once what every sweep needs to know of the rows."""

    def __init__(self, target: Target, cells: Exact, rows: Rows) -> None:
        self._target = target
        self._cells = cells
        self._used = count_used(rows)
        self._inexact_columns = cells.columns_to_update(rows)

    def next_draw(
        self, stream: streams.Stream, position: Position, schedule: Schedule, starting: Array
    ) -> Position:
        """Take the sweeps of one draw. A chain that is `starting` first draws z and w."""

        def sweep(number: Array, position: Position) -> Position:
            parameter_stream, row_stream = streams.split(streams.branch(stream, number), 2)

            update = partial(self._update_parameters, parameter_stream, schedule=schedule)
            # Pass number 0 only draws z and w.
            position = only_if(number > 0, update, position)
            return self._update_rows(row_stream, position, (number > 0) * schedule.steps.line)

        position = lax.fori_loop(jnp.where(starting, 0, 1), schedule.sweeps + 1, sweep, position)
        target = position.weights.given_to(self._target)
        if target.coefficients is None:
            return position
        # A draw that takes no sweep is not stored, and so needs no pass over the rows.
        used = jnp.where(schedule.sweeps > 0, self._used, 0)
        pi = fused(mean_weights, target, target.coefficients, position.rows, used)
        pi = jnp.where(used > 0, pi, position.components.pi)
        return position._replace(components=position.components._replace(pi=pi))

    def _update_parameters(
        self, stream: streams.Stream, position: Position, schedule: Schedule
    ) -> Position:
        target = self._target
        mixing = target.variant.mixing
        components, rows, adaptation = position[:3]
        shared = streams.split(stream, 5)
        cell_stream, exchange_stream = streams.split(self._on_device(streams.branch(stream, 5)), 2)
        members = fused(find_members, rows, self._used, len(components.mu))

        # Given z and w, every update is a draw from a standard distribution.
        rows = self._update_cells(cell_stream, components, rows, members)
        components = update_submodels(streams.branch(stream, 6), target, components, rows, members)
        statistics = fused(gather_statistics, target, components, rows, members)
        components, weights = fused(
            position.weights.update, shared[0], target, components, rows, self._used, statistics
        )
        target = weights.given_to(target)
        drawn = fused(target.prior.draw, shared[1], target, components, statistics)
        drawn = drawn._replace(alpha=mixing.site_value("alpha", drawn.alpha))
        components, nearest = fused(apply_guard, target, rows, members, drawn, components)

        # The moves below rescale w or integrate it out without updating `rows.w`, so that array
        # must not be used until it is drawn again.
        rates = dict(position.acceptance)
        if adaptation is not None and "w" not in mixing.constants:
            components, rates["rescale"] = fused(
                rescale, shared[2], target, components, statistics, nearest
            )
        if adaptation is not None or mixing.sites:
            given = rows, members, adaptation, schedule.steps
            components, acceptance = fused(move_components, shared[3], target, components, *given)
            rates["joint"], rates["shape"] = target.masked(acceptance).sum(0) / target.n_components
        if adaptation is not None:
            adaptation = fused(
                self._adapt, adaptation, components, acceptance[:, 0], schedule.adapting
            )
        if rows.outlier is not None:
            components = fused(
                update_outliers, shared[4], target, components, rows, members, statistics
            )

        # This move changes x and z together but returns only x, so `rows.z` too must be drawn again
        # before it is used.
        x = fused(self._cells.exchange, exchange_stream, target, components, rows, members)
        rows = rows._replace(x=x)
        return position._replace(
            components=components,
            rows=rows,
            adaptation=adaptation,
            counts=statistics.counts,
            weights=weights,
            acceptance=rates,
        )

    def _update_cells(
        self, stream: streams.Stream, components: Components, rows: Rows, members: Members
    ) -> Rows:
        columns = self._inexact_columns
        if columns is None:
            return rows

        def update(x: Array) -> Array:
            given = components, rows._replace(x=x), members, columns
            return fused(self._cells.update, stream, self._target, *given)

        return rows._replace(x=only_if(columns[1] > 0, update, rows.x))

    def _update_rows(
        self, stream: streams.Stream, position: Position, line_steps: Array
    ) -> Position:
        target = self._target
        components, rows, adaptation = position[:3]
        weights = position.weights
        z_stream, w_stream = streams.split(stream, 2)

        def assign(stream: streams.Stream, components: Components, weights: Weights) -> Assignments:
            given = weights.given_to(target), components, rows, self._used
            return draw_assignments(self._on_device(stream), *given)

        rates = dict(position.acceptance)
        if adaptation is None:
            assignments = fused(assign, z_stream, components, weights)
        else:
            blank = Assignments(rows.z, rows.w, position.log_likelihood, position.nearest)
            move = partial(move_along_directions, z_stream, target, components, weights)
            components, weights, assignments, rates["line"] = fused(
                move, adaptation.directions, line_steps, assign, blank
            )
        w_stream = self._on_device(w_stream)
        return position._replace(
            components=components,
            rows=fused(draw_w, w_stream, target, components, rows, self._used, assignments),
            weights=weights,
            log_likelihood=assignments.log_likelihood,
            nearest=assignments.nearest,
            acceptance=rates,
        )

    def _adapt(
        self, adaptation: Adaptation, components: Components, acceptance: Array, adapting: AnyArray
    ) -> Adaptation:
        target = self._target

        def learn(g: Array) -> Approximation:
            coordinates = to_coordinates(target.variant, one_of(components, g))
            return adapt(
                target, item(adaptation.approximations, g), coordinates, item(acceptance, g)
            )

        learned = fill(adapting * target.n_components, learn, adaptation.approximations)
        return adaptation._replace(approximations=learned)

    def _on_device(self, stream: streams.Stream) -> streams.Stream:
        """Return a stream for this device's own rows. All devices share the parameters' streams."""
        axis = self._target.axis_name
        return streams.branch(stream, lax.axis_index(axis)) if axis else stream
