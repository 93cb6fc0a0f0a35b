"""Pad a process's rows to a common length, and put them on its devices."""

import math
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from msal_numpyro.runtime.hosts import Peers

# This is the name of the mesh axis along which rows are divided among devices.
AXIS = "rows"

_Tree = TypeVar("_Tree")


class Placement:
    """Move arrays between this process and its devices.

    Args:
        num_rows: the number of rows that this process holds.
        p: the number of columns.
        cost: the work for one row, as a multiple of that in a plain SAL mixture.
        mesh: the devices among which the rows are divided, whatever its axes, or None for one.
        peers: the processes that own those devices.

    Attributes:
        mesh: the same devices along the one axis `AXIS`, or None.
        rows_per_device: the padded number of rows, which is the same on every device.
    """

    def __init__(self, num_rows: int, p: int, cost: int, mesh: Mesh | None, peers: Peers) -> None:
        self.num_rows = num_rows
        self.mesh = None
        num_devices = 1
        if mesh is not None:
            ordered = sorted(
                mesh.devices.flat, key=lambda device: (device.process_index, device.id)
            )
            self.mesh = Mesh(np.array(ordered), (AXIS,))
            num_devices = len(mesh.local_devices)
            num_rows = max(peers.gather(math.ceil(num_rows / num_devices)))
        self.rows_per_device = padded_length(num_rows, p, cost)
        self._length = num_devices * self.rows_per_device

    def rows(self, values: np.ndarray, fill: float = 0) -> jax.Array:
        """Pad an array of shape (num_rows, ...) with `fill`, and divide it among the devices."""
        padded = np.full((self._length, *values.shape[1:]), fill, values.dtype)
        padded[: self.num_rows] = values
        if self.mesh is None:
            return jax.device_put(padded, jax.local_devices()[0])
        sharding = NamedSharding(self.mesh, PartitionSpec(AXIS))
        global_shape = (self.mesh.size * self.rows_per_device, *values.shape[1:])
        return jax.make_array_from_process_local_data(sharding, padded, global_shape)

    def shared(self, tree: _Tree) -> _Tree:
        """Copy arrays that every process has in full, such as parameters, to every device."""
        if self.mesh is None:
            return tree
        sharding = NamedSharding(self.mesh, PartitionSpec())
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, lambda _: np.asarray(a)), tree
        )

    def own_rows(self, array: jax.Array, axis: int = 0) -> np.ndarray:
        """Undo `rows`: return this process's rows, which lie along `axis`, without padding."""
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[axis].start or 0)
        joined = np.concatenate([np.asarray(shard.data) for shard in shards], axis)
        return joined[(slice(None),) * axis + (slice(self.num_rows),)]


def padded_length(num_rows: int, p: int, cost: int) -> int:
    """Round a number of rows up, so that tables of similar length share one compiled program.

    The padding rows are wasted work, so there are fewer of them where a row costs more.
    """
    # Below this length a sweep takes hardly less time, so all such tables share a program.
    min_length = max((512 if p <= 4 else 256 if p <= 10 else 64) // cost, 64)
    # Keep two leading binary digits of a short table's length, and four of a long one's. That adds
    # at most a half or an eighth to the rows.
    leading_digits = 2 if num_rows * cost <= 2048 else 4
    step = max(min_length, 1 << max(num_rows.bit_length() - leading_digits, 0))
    return max(math.ceil(num_rows / step), 1) * step
