"""Pad a process's rows to a common length, and put them on its devices."""

import math
from typing import TypeVar

import jax
import numpy as np
from jax.extend.backend import get_default_device
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.padding import padded_length

# This is the name of the mesh axis along which rows are divided among devices.
AXIS = "rows"

_Tree = TypeVar("_Tree")


class Placement:
    """Move arrays between this process and its devices.

    Args:
        num_rows: the number of rows that this process holds.
        p: the number of columns.
        mesh: the devices among which the rows are divided, whatever its axes, or None for one.
        peers: the processes that own those devices.

    Attributes:
        mesh: the same devices along the one axis `AXIS`, or None.
        longest_shard: the number of rows on the device that has most.
        rows_per_device: the padded number of rows, which is the same on every device.
    """

    def __init__(self, num_rows: int, p: int, mesh: Mesh | None, peers: Peers) -> None:
        self.num_rows = num_rows
        self.mesh = None
        # The chains' threads do not see the default device that the caller has set for its own.
        self._device = get_default_device()
        num_devices = 1
        if mesh is not None:
            ordered = sorted(
                mesh.devices.flat, key=lambda device: (device.process_index, device.id)
            )
            self.mesh = Mesh(np.array(ordered), (AXIS,))
            num_devices = len(mesh.local_devices)
            num_rows = max(peers.gather(math.ceil(num_rows / num_devices)))
        self.longest_shard = num_rows
        self.rows_per_device = padded_length(num_rows, p)
        self._length = num_devices * self.rows_per_device
        self._places: slice | np.ndarray = slice(self.num_rows)
        # Each device gets an equal share of the rows, followed by its padding.
        if num_devices > 1:
            device, place = np.divmod(np.arange(self.num_rows), num_rows)
            self._places = device * self.rows_per_device + place

    def rows(self, values: np.ndarray, fill: float = 0) -> jax.Array:
        """Pad an array of shape (num_rows, ...) with `fill`, and divide it among the devices."""
        padded = np.full((self._length, *values.shape[1:]), fill, values.dtype)
        padded[self._places] = values
        if self.mesh is None:
            return jax.device_put(padded, self._device)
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

    def local_rows(self, array: jax.Array, axis: int = 0) -> np.ndarray:
        """Undo `rows`: return this process's rows, which lie along `axis`, without padding."""
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[axis].start or 0)
        joined = np.concatenate([np.asarray(shard.data) for shard in shards], axis)
        return joined[(slice(None),) * axis + (self._places,)].copy()
