"""Pad a process's rows to a common length, and put them on its devices."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from msal_numpyro.runtime.hosts import Peers

AXIS = "rows"


class Placement:
    """With a mesh, rows are sharded over all of its devices, whatever its axes."""

    def __init__(self, num_rows: int, p: int, cost: int, mesh: Mesh | None, peers: Peers) -> None:
        self.num_rows, self.mesh, devices = num_rows, None, 1
        if mesh is not None:
            ordered = sorted(
                mesh.devices.flat, key=lambda device: (device.process_index, device.id)
            )
            self.mesh, devices = Mesh(np.array(ordered), (AXIS,)), len(mesh.local_devices)
            num_rows = max(peers.gather(-(-num_rows // devices)))
        self.rows_per_device = bucket(num_rows, p, cost)
        self._length = devices * self.rows_per_device

    def rows(self, values: np.ndarray, fill: Any = 0) -> Any:
        """An array with this process's rows first."""
        padded = np.full((self._length, *values.shape[1:]), fill, values.dtype)
        padded[: self.num_rows] = values
        if self.mesh is None:
            return jax.device_put(padded, jax.local_devices()[0])
        sharding = NamedSharding(self.mesh, PartitionSpec(AXIS))
        return jax.make_array_from_process_local_data(sharding, padded, self._whole(padded.shape))

    def shared(self, tree: Any) -> Any:
        """Arrays that every process has in full."""
        if self.mesh is None:
            return tree
        sharding = NamedSharding(self.mesh, PartitionSpec())
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, lambda _: np.asarray(a)), tree
        )

    def own_rows(self, array: jax.Array, axis: int = 0) -> np.ndarray:
        """The inverse of `rows`."""
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[axis].start or 0)
        joined = np.concatenate([np.asarray(shard.data) for shard in shards], axis)
        return joined[(slice(None),) * axis + (slice(self.num_rows),)]

    def _whole(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        assert self.mesh is not None
        return (self.mesh.size * self.rows_per_device, *shape[1:])


def bucket(num_rows: int, p: int, cost: int) -> int:
    """The padded length, which shares a program wherever padding costs less than compiling."""
    shortest = max((512 if p <= 4 else 256 if p <= 10 else 64) // cost, 64)
    halvings = 2 if num_rows * cost <= 2048 else 4
    step = max(shortest, 1 << max(num_rows.bit_length() - halvings, 0))
    return max(-(-num_rows // step), 1) * step
