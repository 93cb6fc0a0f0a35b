"""The update of the true values behind rounded and missing cells."""

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import log
from msal_numpyro.sampler.assignments import log_weights
from msal_numpyro.sampler.blocks import map_blocks, of_row
from msal_numpyro.sampler.target import Components, Rows, Target


def update_cells(
    stream: streams.Stream, target: Target, components: Components, rows: Rows
) -> Rows:
    """Move each cell within its bounds, given z and w. Does nothing if all cells are exact."""
    if rows.recorded is None:
        return rows

    def update(block: Rows) -> tuple[Array, Array]:
        switch_stream, cell_stream = streams.split(streams.branch(stream, block.block), 2)
        if target.has_missing_cells:
            block = _switch_component(switch_stream, components, block)
        return _draw_cells(cell_stream, components, block, target.has_missing_cells), block.z

    x, z = map_blocks(update, rows)
    return rows._replace(x=x, z=z)


def _draw_cells(
    stream: streams.Stream, components: Components, block: Rows, has_missing_cells: bool
) -> Array:
    """Column by column, a slice step on the truncated normal law of a cell given the others.

    The slice is an interval in closed form, so the step is never refused, whether the law is far
    narrower than the cell (near an apex) or far wider.
    """
    assert block.recorded is not None and block.half_width is not None
    centre, stretch = _row_law(components, block, block.z)
    precision = jnp.moveaxis(components.whitener.mT @ components.whitener, 0, -1)[..., None]
    low, high = block.recorded - block.half_width, block.recorded + block.half_width
    depth = 2 * streams.exponential(streams.branch(stream, 0), block.x.shape)
    position = streams.uniform(streams.branch(stream, 1), block.x.shape)
    noise = streams.normal(streams.branch(stream, 2), block.x.shape) if has_missing_cells else None

    def update(j: Array, x: Array) -> Array:
        weights = of_row(precision[j], block.z)
        own = of_row(precision[j, j], block.z)
        excess = jnp.sum(weights * (x - centre), 0) / own
        mean, variance = x[j] - excess, block.w * stretch**2 / own
        reach = jnp.sqrt(excess**2 + depth[j] * variance)
        start, end = jnp.maximum(mean - reach, low[j]), jnp.minimum(mean + reach, high[j])
        value = jnp.clip(start + position[j] * (end - start), low[j], high[j])
        if noise is not None:
            value = jnp.where(high[j] == jnp.inf, mean + jnp.sqrt(variance) * noise[j], value)
        return x.at[j].set(jnp.where(block.present, value, x[j]))

    return lax.fori_loop(0, len(block.x), update, block.x)


def _switch_component(stream: streams.Stream, components: Components, block: Rows) -> Rows:
    """Propose another component for each row, and carry its missing cells along.

    Otherwise the imputed cells would tie a row to the component that imputed them.
    """
    size, p = components.mu.shape
    missing = (block.half_width == jnp.inf) & block.present
    pick, threshold = streams.uniform(stream, (2, len(block.z)))
    other = (block.z + 1 + (pick * (size - 1)).astype(block.z.dtype)) % size
    spread = lax.rsqrt(jnp.sum(components.whitener**2, -2)).T[..., None]
    (centre, stretch), (new_centre, new_stretch) = (
        _row_law(components, block, z) for z in (block.z, other)
    )
    ratio = of_row(spread, other) * new_stretch / (of_row(spread, block.z) * stretch)
    moved = jnp.where(missing, new_centre + ratio * (block.x - centre), block.x)

    log_weight = log_weights(components, block)
    if components.outlier_share is not None and block.outlier is not None:
        share = components.outlier_share[:, None]
        log_weight += jnp.where(block.outlier, jnp.log(share), jnp.log1p(-share))

    def log_joint(x: Array, z: Array, stretch: Array) -> Array:
        forms = quadratic_forms(components, x).of_row(z).inflated(p, stretch**2)
        exponent = forms.tilt - (forms.delta / block.w + forms.phi * block.w) / 2
        return of_row(log_weight, z) - forms.log_root_det + exponent

    gain = log_joint(moved, other, new_stretch) - log_joint(block.x, block.z, stretch)
    accept = log(threshold) < gain + jnp.sum(jnp.where(missing, log(ratio), 0), 0)
    return block._replace(x=jnp.where(accept, moved, block.x), z=jnp.where(accept, other, block.z))


def _row_law(components: Components, block: Rows, z: Array) -> tuple[Array, Array]:
    """Each row's mean given w in component z, and the factor by which an outlier is stretched."""
    stretch = jnp.ones_like(block.w)
    if components.inflation is not None and block.outlier is not None:
        stretch = jnp.where(block.outlier, of_row(jnp.sqrt(components.inflation)[:, None], z), 1)
    mu, alpha = (of_row(value.T[..., None], z) for value in components[:2])
    return mu + stretch * block.w * alpha, stretch
