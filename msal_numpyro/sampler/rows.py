"""The rows with their latent variables, and the two ways to pass over them.

A pass takes a block of rows at a time, so that its temporaries stay in the processor's cache, and
so that the number of rows need not be known when the program is compiled. On an accelerator, the
whole table is one block.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.numerics.elementary import stored
from msal_numpyro.numerics.platform import is_on_cpu
from msal_numpyro.sampler.target import Target, Tree, item, with_item

# XLA's fast kernel for a product of matrices takes blocks of at most this many rows of the table.
SMALL_BLOCK = 128
# In more columns than this, those products are most of the work, so all blocks are small.
_MAX_WIDTH_FOR_LARGE_BLOCKS = 12
# Each entry maps a largest number of rows to the block size for such tables. Small blocks waste
# less work on a component's last, partly filled block, and large ones have less overhead.
_BLOCK_SIZES = {8192: SMALL_BLOCK, 65_536: 512}
# The temporaries of a larger block would leave the processor's cache.
_MAX_BLOCK_SIZE = 2048


class Rows(NamedTuple):
    """Arrays with one entry for each row, which may be padded with absent rows.

    Attributes:
        x: (rows, width), the true values less any offset.
        present: False for padding and for masked rows.
        outlier: whether each row is an outlier, in a contaminated mixture.
        known: each row's known component, or -1.
        log_weight: (rows, G), what else a user's model says of z, besides pi and x.
        low, high: (rows, width), the interval in which each cell lies, unless all are exact.
        group: the number of each row's group, if groups have their own weights.
        offset: (rows, G, width), a further offset in each component, which x still holds.
        further: (rows, terms), any predictors and each submodel's data, by the name of its field.
    """

    x: Array
    present: Array
    z: Array
    w: Array
    outlier: Array | None = None
    known: Array | None = None
    log_weight: Array | None = None
    low: Array | None = None
    high: Array | None = None
    group: Array | None = None
    offset: Array | None = None
    further: dict[str, Array] = {}  # noqa: RUF012

    @property
    def has_offsets(self) -> bool:
        """Whether the components see different values of x."""
        return self.offset is not None or Regression.field in self.further

    def x_in(self, component: Components, g: Array, index: Array | None = None) -> Array:
        """Return x less component g's own offset, for the rows at `index` or for all."""
        arrays = self.x, self.offset, self.further.get(Regression.field)
        x, offset, regressors = arrays if index is None else rows_at(arrays, index)
        if regressors is not None:
            x -= jnp.sum(regressors[:, :, None] * component.slopes, 1)
        return x if offset is None else x - lax.dynamic_index_in_dim(offset, g, 1, False)


class Members(NamedTuple):
    """Which rows each component has: those of g are `order[start[g] : start[g] + size[g]]`.

    `places` is `arange` of the block size. It tells `fold_members` how long a block is.
    """

    order: Array
    start: Array
    size: Array
    places: Array


def block_size(rows: Rows) -> int:
    """Return the number of rows in a block."""
    num_rows, width = rows.x.shape
    if not is_on_cpu():
        return num_rows
    if width > _MAX_WIDTH_FOR_LARGE_BLOCKS:
        return min(num_rows, SMALL_BLOCK)
    sizes = [size for longest, size in _BLOCK_SIZES.items() if num_rows <= longest]
    return min(num_rows, _MAX_BLOCK_SIZE, *sizes)


def padded_to_blocks(rows: Rows) -> Rows:
    """Add absent rows, so that the last block is as long as the others."""
    extra = -len(rows.x) % block_size(rows)
    rows = rows._replace(x=jnp.where(rows.present[:, None], rows.x, 0))
    return jax.tree.map(lambda a: jnp.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1)), rows)


def count_used(rows: Rows) -> Array:
    """Return the number of rows up to the last one that is present."""
    return jnp.max(jnp.where(rows.present, jnp.arange(len(rows.x), dtype=jnp.int32) + 1, 0))


def fold_rows(
    function: Callable[[Tree, Rows, Array], Tree], value: Tree, rows: Rows, used: Array
) -> Tree:
    """Fold `function(value, block, first)` over blocks of the first `used` rows.

    `first` is the index of the block's first row.
    """
    size = block_size(rows)

    def step(number: Array, value: Tree) -> Tree:
        block = jax.tree.map(lambda array: _slice(array, number * size, size), rows)
        return function(value, block, number * size)

    return lax.fori_loop(0, (used + size - 1) // size, step, value)


def put_rows(arrays: Tree, first: Array, block: Tree) -> Tree:
    """Return the arrays with a block of new entries, from row `first` on."""
    return jax.tree.map(
        lambda array, new: lax.dynamic_update_slice_in_dim(
            array, new, first, 0, allow_negative_indices=False
        ),
        arrays,
        block,
    )


def fold_members(
    function: Callable[[Tree, Array, Array], Tree],
    value: Tree,
    members: Members,
    g: Array,
    max_size: int = _MAX_BLOCK_SIZE,
) -> Tree:
    """Fold `function(value, index, is_member)` over blocks of component g's rows.

    `index` holds the rows' indices. `is_member` is False in the unused places of the last block.
    Only a CPU heeds `max_size`.
    """
    size = min(len(members.places), max_size) if is_on_cpu() else len(members.places)
    start, count = item((members.start, members.size), g)

    def step(number: Array, value: Tree) -> Tree:
        index = _slice(members.order, start + number * size, size)
        return function(value, index, number * size + members.places[:size] < count)

    return lax.fori_loop(0, (count + size - 1) // size, step, value)


def rows_at(arrays: Tree, index: Array) -> Tree:
    """Return the entries of these rows."""
    return jax.tree.map(
        lambda array: array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False),
        arrays,
    )


def find_members(rows: Rows, used: Array, capacity: int) -> Members:
    """Sort the first `used` rows by component, for arrays with that `capacity` of components."""
    bucket = jnp.where(rows.present, rows.z, capacity)
    count = tally(bucket, used, capacity + 1)
    start = jnp.sum(jnp.tri(capacity + 1, k=-1, dtype=jnp.int32) * count, 1, dtype=jnp.int32)

    def place(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # `free` is raised first and read afterwards. Reading first makes XLA copy it for each row.
        order, free = state
        free = _raised(free, item(bucket, row))
        return with_item(order, item(free, item(bucket, row)) - 1, row), free

    size = block_size(rows)
    order = jnp.zeros(len(bucket) + size, jnp.int32)
    if is_on_cpu():
        # XLA compiles this counting sort to machine code several times as fast as its own sort.
        order, _ = lax.fori_loop(0, used, place, (order, start))
    else:
        order = order.at[: len(bucket)].set(jnp.argsort(bucket).astype(jnp.int32))
    return Members(order, start, count[:capacity], jnp.arange(size, dtype=jnp.int32))


def tally(values: Array, used: Array, length: int) -> Array:
    """Return how often each whole number below `length` is among the first `used` values."""
    counts = jnp.zeros(length, jnp.int32)
    if is_on_cpu():
        # A loop, unlike a scatter, can be `fused`.
        return lax.fori_loop(0, used, lambda row, done: _raised(done, item(values, row)), counts)
    return counts.at[values].add((jnp.arange(len(values)) < used).astype(jnp.int32))


def log_weight_of(target: Target, block: Rows, component: Components, g: Array) -> Array:
    """Return each row's log probability of component g, with all it holds but its measurements.

    Weights that depend on predictors are not yet divided by their total.
    """
    pi = component.pi
    value = jnp.zeros(block.z.shape, block.x.dtype) if pi is None else jnp.log(pi)
    if block.group is not None and target.log_group_pi is not None:
        value = rows_at(item(target.log_group_pi, g), block.group)
    if target.coefficients is not None:
        value = block.further["predictors"] @ item(target.coefficients, g)
    if block.log_weight is not None:
        value += lax.dynamic_index_in_dim(block.log_weight, g, 1, False)
    for kind in target.variant.observations:
        natural = kind.natural(component.submodel_params[kind.site])
        value += block.further[kind.field].astype(natural.dtype) @ stored(natural)
    if block.known is not None:
        value = jnp.where((block.known < 0) | (block.known == g), value, -jnp.inf)
    return value


def _raised(counts: Array, index: Array) -> Array:
    return with_item(counts, index, item(counts, index) + 1)


def _slice(array: Array, first: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, first, size, allow_negative_indices=False)
