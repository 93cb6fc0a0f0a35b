"""How a table's cells were recorded, and the update of the true values behind them.

A rounded, censored or missing cell is an interval, with two, one or no finite ends.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.platform import is_on_cpu
from msal_numpyro.sampler.metropolis import accepts
from msal_numpyro.sampler.rows import Members, Rows, fold_members, log_weight_of, rows_at
from msal_numpyro.sampler.target import Target, item, one_of, with_item


@dataclass(frozen=True)
class Exact:
    """Every cell is its true value."""

    def columns_to_update(self, rows: Rows) -> tuple[Array, Array] | None:
        """Return the indices of the columns that have an inexact cell, and how many those are.

        The array has a place for every column, and its entries beyond that count mean nothing.
        """
        return None

    def update(
        self,
        stream: streams.Stream,
        target: Target,
        components: Components,
        rows: Rows,
        members: Members,
        columns: tuple[Array, Array] | None,
    ) -> Array:
        """Return x with each cell of these `columns` moved within its interval, given z and w."""
        return rows.x

    def exchange(
        self,
        stream: streams.Stream,
        target: Target,
        components: Components,
        rows: Rows,
        members: Members,
    ) -> Array:
        """Return x after a joint move of x and z, with w integrated out.

        The new z is not returned, so z and w must both be drawn again before they are used.
        """
        return rows.x


@dataclass(frozen=True)
class Bounded(Exact):
    """Cells lie in finite intervals, which may have no width."""

    def columns_to_update(self, rows: Rows) -> tuple[Array, Array]:
        assert rows.low is not None and rows.high is not None
        has_interval = jnp.any((rows.low < rows.high) & rows.present[:, None], 0)
        # This is `flatnonzero(has_interval)`, in operations that `fused` can take. The index of the
        # k-th such column, from 0, is the number of columns whose running count is at most k.
        order = jnp.sum(jnp.cumsum(has_interval) <= jnp.arange(len(has_interval))[:, None], 1)
        return order, has_interval.sum()

    def update(
        self,
        stream: streams.Stream,
        target: Target,
        components: Components,
        rows: Rows,
        members: Members,
        columns: tuple[Array, Array] | None,
    ) -> Array:
        assert columns is not None
        order, count = columns

        def of_component(g: Array, x: Array) -> Array:
            component = one_of(components, g)
            precision = component.whitener.T @ component.whitener

            def of_block(x: Array, index: Array, is_member: Array) -> Array:
                block = rows_at(rows._replace(x=x), index)
                assert block.low is not None and block.high is not None
                low = block.low.T
                high = block.high.T
                part = target.variant.outliers.part_of_rows(component.family_params, block.outlier)
                skew = component.alpha[:, None] * block.w * part.inflation**0.5
                centre = _location(component, g, block) + skew
                block_stream = streams.branch(stream, index[0])

                def of_column(number: Array, cells: Array) -> Array:
                    # Given the other columns, column j is normal. `excess` is how far each cell
                    # now lies above its conditional mean.
                    j = item(order, number)
                    weights = item(precision, j)
                    excess = jnp.sum(weights[:, None] * (cells - centre), 0) / item(weights, j)
                    variance = block.w * part.inflation / item(weights, j)
                    value, *ends = item((cells, low, high), j)
                    moved = self._step(
                        streams.branch(block_stream, j), value, value - excess, variance, *ends
                    )
                    return with_item(cells, j, moved)

                return _put(x, index, is_member, lax.fori_loop(0, count, of_column, block.x.T))

            return fold_members(of_block, x, members, g)

        # If every cell is exact, the loop makes no pass.
        return lax.fori_loop(0, target.n_components, of_component, rows.x)

    def _step(
        self,
        stream: streams.Stream,
        value: Array,
        mean: Array,
        variance: Array,
        low: Array,
        high: Array,
    ) -> Array:
        """Take a slice step on a normal distribution that is truncated to each cell.

        The slice is an interval in closed form. So the step is never refused, whether the
        distribution is far narrower than the cell, as it is near a location, or far wider.
        """
        depth_stream, position_stream = streams.split(stream, 2)
        depth = 2 * streams.exponential(depth_stream, value.shape)
        radius = jnp.sqrt((value - mean) ** 2 + depth * variance)
        start = jnp.maximum(mean - radius, low)
        end = jnp.minimum(mean + radius, high)
        position = streams.uniform(position_stream, value.shape)
        return jnp.clip(start + position * (end - start), low, high)


@dataclass(frozen=True)
class Unbounded(Bounded):
    """Cells lie in intervals, which may be infinite."""

    def exchange(
        self,
        stream: streams.Stream,
        target: Target,
        components: Components,
        rows: Rows,
        members: Members,
    ) -> Array:
        """Propose another component for each row, and carry its unbounded cells along.

        Each such cell keeps its standardised distance from the centre of the row's component.
        Otherwise the imputed cells would tie a row to the component that imputed them.
        """
        # Component g proposes `pair_sum - g`, modulo G, so that each proposal is its own reverse.
        # Of two components, each always proposes the other.
        pair_stream, test_stream = streams.split(stream, 2)
        n_components = target.n_components
        pair_sum = (streams.uniform(pair_stream, ()) * n_components).astype(jnp.int32)
        pair_sum = jnp.where(n_components == 2, 1, pair_sum)

        def of_component(g: Array, x: Array) -> Array:
            other = (pair_sum - g) % n_components

            def of_block(x: Array, index: Array, is_member: Array) -> Array:
                block = rows_at(rows._replace(x=x), index)
                assert block.low is not None and block.high is not None
                is_free = (block.high - block.low == jnp.inf).T
                old_centre, old_sd = _centre_and_sd(target, components, g, block)
                centre, sd = _centre_and_sd(target, components, other, block)
                moved = jnp.where(
                    is_free, centre + sd / old_sd * (block.x.T - old_centre), block.x.T
                )

                def log_joint(h: Array, cells: Array) -> Array:
                    component = one_of(components, h)
                    part = target.variant.outliers.part_of_rows(
                        component.family_params, block.outlier
                    )
                    log_weight = log_weight_of(target, block, component, h)
                    log_weight += jnp.log(part.probability)
                    cells = block._replace(x=cells.T).x_in(component, h).T
                    return log_weight + target.log_density_in_part(component, cells, block.outlier)

                log_ratio = log_joint(other, moved) - log_joint(g, block.x.T)
                # The Jacobian has a factor for each cell that was rescaled.
                log_ratio += jnp.sum(jnp.where(is_free, jnp.log(sd / old_sd), 0), 0)
                inside = jnp.all(~is_free | ((moved >= block.low.T) & (moved <= block.high.T)), 0)
                accept = accepts(streams.branch(test_stream, index[0]), log_ratio)
                return _put(x, index, is_member, jnp.where(inside & accept, moved, block.x.T))

            return fold_members(of_block, x, members, g)

        return lax.fori_loop(0, n_components, of_component, rows.x)

    def _step(
        self,
        stream: streams.Stream,
        value: Array,
        mean: Array,
        variance: Array,
        low: Array,
        high: Array,
    ) -> Array:
        """Keep an untruncated draw if it falls in an unbounded cell, or else take a slice step.

        Whether it falls inside does not depend on the present value, so the mixture of the two
        steps leaves the truncated distribution invariant.
        """
        free = mean + jnp.sqrt(variance) * streams.normal(streams.branch(stream, 2), value.shape)
        is_kept = (high - low == jnp.inf) & (low < free) & (free < high)
        return jnp.where(is_kept, free, super()._step(stream, value, mean, variance, low, high))


def _centre_and_sd(
    target: Target, components: Components, g: Array, block: Rows
) -> tuple[Array, Array]:
    """Return component g's centre, and each column's standard deviation given the other columns."""
    component = one_of(components, g)
    part = target.variant.outliers.part_of_rows(component.family_params, block.outlier)
    factor = part.inflation**0.5
    sd = jnp.sum(component.whitener**2, 0) ** -0.5
    return _location(component, g, block) + factor * component.alpha[:, None], factor * sd[:, None]


def _location(component: Components, g: Array, block: Rows) -> Array:
    """Return component g's location with any offset of its own, as (width, rows or 1)."""
    mu = component.mu[:, None]
    return mu - block._replace(x=0 * block.x).x_in(component, g).T if block.has_offsets else mu


def _put(x: Array, index: Array, is_member: Array, cells: Array) -> Array:
    """Return x with new cells, (width, rows), in those of a block's rows that are members."""
    if not is_on_cpu():
        return x.at[jnp.where(is_member, index, len(x))].set(cells.T, mode="drop")

    def put_row(place: Array, x: Array) -> Array:
        return with_item(x, item(index, place), item(cells.T, place))

    # The members fill the block's first places. A loop, unlike a scatter, can be `fused`.
    return lax.fori_loop(0, is_member.sum(), put_row, x)
