"""How a table's cells were recorded, and the update of the true values behind them.

A rounded, censored or missing cell is an interval, with two, one or no finite ends.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.rows import Rows, log_weights, of_row, own_conditional, row_stretch
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import log


@dataclass(frozen=True)
class Exact:
    """Every cell is its true value."""

    def update(self, stream: Any, variant: Variant, components: Components, block: Rows) -> Rows:
        """Move each cell within its interval, given z and w."""
        return block


@dataclass(frozen=True)
class Bounded(Exact):
    """Cells lie in finite intervals."""

    def update(self, stream: Any, variant: Variant, components: Components, block: Rows) -> Rows:
        return _draw_cells(streams.branch(stream, 1), variant, components, block, None)


@dataclass(frozen=True)
class Unbounded(Exact):
    """Cells lie in intervals, which may be infinite."""

    def update(self, stream: Any, variant: Variant, components: Components, block: Rows) -> Rows:
        switch_stream, cell_stream = streams.split(stream, 2)
        block = _switch_component(switch_stream, variant, components, block)
        noise = streams.normal(streams.branch(cell_stream, 2), block.x.shape)
        return _draw_cells(cell_stream, variant, components, block, noise)


def _draw_cells(
    stream: Any, variant: Variant, components: Components, block: Rows, noise: Array | None
) -> Rows:
    """Column by column, a slice step on the truncated normal law of a cell given the others.

    The slice is an interval in closed form, so the step is never refused, whether the law is far
    narrower than the cell (near an apex) or far wider. With `noise`, an untruncated draw comes
    first, and is kept if it falls within the cell.
    """
    low, high = block.low, block.high
    centre, stretch = _row_law(variant, components, block, block.z)
    precision = jnp.moveaxis(components.whitener.mT @ components.whitener, 0, -1)[..., None]
    depth = 2 * streams.exponential(streams.branch(stream, 0), block.x.shape)
    position = streams.uniform(streams.branch(stream, 1), block.x.shape)

    def update(j: Array, x: Array) -> Array:
        weights = of_row(precision[j], block.z)
        own = of_row(precision[j, j], block.z)
        excess = jnp.sum(weights * (x - centre), 0) / own
        mean, variance = x[j] - excess, block.w * stretch**2 / own
        reach = jnp.sqrt(excess**2 + depth[j] * variance)
        start, end = jnp.maximum(mean - reach, low[j]), jnp.minimum(mean + reach, high[j])
        value = jnp.clip(start + position[j] * (end - start), low[j], high[j])
        if noise is not None:
            free = mean + jnp.sqrt(variance) * noise[j]
            kept = (high[j] - low[j] == jnp.inf) & (low[j] < free) & (free < high[j])
            value = jnp.where(kept, free, value)
        return x.at[j].set(jnp.where(block.present, value, x[j]))

    return block._replace(x=lax.fori_loop(0, len(block.x), update, block.x))


def _switch_component(stream: Any, variant: Variant, components: Components, block: Rows) -> Rows:
    """Propose another component for each row, and carry its unbounded cells along.

    Otherwise the imputed cells would tie a row to the component that imputed them.
    """
    size = len(components.mu)
    free = (block.high - block.low == jnp.inf) & block.present
    pick, threshold = streams.uniform(stream, (2, len(block.z)))
    other = (block.z + 1 + (pick * (size - 1)).astype(block.z.dtype)) % size
    spread = lax.rsqrt(jnp.sum(components.whitener**2, -2)).T[..., None]
    (centre, stretch), (new_centre, new_stretch) = (
        _row_law(variant, components, block, z) for z in (block.z, other)
    )
    ratio = of_row(spread, other) * new_stretch / (of_row(spread, block.z) * stretch)
    moved = jnp.where(free, new_centre + ratio * (block.x - centre), block.x)
    values = {name: value[:, None] for name, value in components.own.items()}
    part = variant.outliers.part_of_rows(values, block.part)
    log_weight = log_weights(components, block) + jnp.log(part.probability)

    def log_joint(x: Array, z: Array) -> Array:
        forms = own_conditional(variant, components, quadratic_forms(components, x), z, block.part)
        return of_row(log_weight, z) + forms.log_value(block.w)

    gain = log_joint(moved, other) - log_joint(block.x, block.z)
    accept = log(threshold) < gain + jnp.sum(jnp.where(free, log(ratio), 0), 0)
    accept &= jnp.all(~free | ((block.low <= moved) & (moved <= block.high)), 0)
    return block._replace(x=jnp.where(accept, moved, block.x), z=jnp.where(accept, other, block.z))


def _row_law(variant: Variant, components: Components, block: Rows, z: Array) -> tuple[Array, Any]:
    """Each row's mean given w in component z, and its stretch."""
    stretch = row_stretch(variant, components, z, block.part)
    mu, alpha = (of_row(value.T[..., None], z) for value in (components.mu, components.alpha))
    return mu + stretch * block.w * alpha, stretch
