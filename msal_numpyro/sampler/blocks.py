"""Passes over the rows, a block at a time, so that temporaries stay in the processor's cache."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.rows import Rows
from msal_numpyro.numerics.gig_draws import LANES
from msal_numpyro.sampler.target import Target

BLOCK_ROWS = 4096

Output = TypeVar("Output")


def in_blocks(rows: Rows, axis_name: str | None = None) -> Rows:
    """From arrays with the rows on their first axis."""
    blocks = jax.tree.map(to_blocks, rows)
    count = len(blocks.x)
    return blocks._replace(
        block=jnp.arange(count) + (count * lax.axis_index(axis_name) if axis_name else 0),
        x=jnp.where(blocks.present[:, None], blocks.x, 0),
        w=to_blocks(rows.w, 1),
    )


def to_blocks(per_row: Array, fill: float = 0) -> Array:
    """(n, ...) as (blocks, ..., rows of a block), padded with `fill`."""
    count = -(-len(per_row) // BLOCK_ROWS)
    size = len(per_row) if count == 1 else -(-len(per_row) // (count * LANES)) * LANES
    padding = [(0, count * size - len(per_row))] + [(0, 0)] * (per_row.ndim - 1)
    padded = jnp.pad(per_row, padding, constant_values=fill) if padding[0][1] else per_row
    return jnp.moveaxis(padded.reshape(count, size, *per_row.shape[1:]), 1, -1)


def from_blocks(blocks: Array, num_rows: int) -> Array:
    """The inverse of `to_blocks`."""
    return jnp.moveaxis(blocks, -1, 1).reshape(-1, *blocks.shape[1:-1])[:num_rows]


def map_blocks(function: Callable[[Rows], Output], rows: Rows) -> Output:
    """The function's outputs for each block, stacked."""
    count = len(rows.block)

    def block_at(index: Array | int) -> Rows:
        return jax.tree.map(lambda value: lax.dynamic_index_in_dim(value, index, 0, False), rows)

    if count == 1:
        return jax.tree.map(lambda value: lax.expand_dims(value, [0]), function(block_at(0)))
    # Each block is fetched a step ahead. `lax.map` would fuse the fetch into the loops over the
    # rows, which then take one row at a time.
    following = (jnp.arange(count) + 1) % count
    return lax.scan(
        lambda block, index: (block_at(index), function(block)), block_at(0), following
    )[1]


def total(target: Target, per_block: Array) -> Array:
    """The sum over blocks and devices. With `least`, all that crosses the network."""
    local = per_block.sum(0)
    return lax.psum(local, target.axis_name) if target.axis_name else local


def least(target: Target, per_block: Array) -> Array:
    """The minimum over blocks and devices."""
    local = per_block.min(0)
    return lax.pmin(local, target.axis_name) if target.axis_name else local
