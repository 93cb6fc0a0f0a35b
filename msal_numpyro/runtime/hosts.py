"""The processes that share a fit under `jax.distributed`. Usually there is one."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from msal_numpyro.errors import FitError, InputError


class Peers:
    """Small exchanges between the processes of a mesh. Each must make the same calls."""

    def __init__(self, mesh: Any) -> None:
        self.count, self.index = 1, 0
        if mesh is None:
            return
        import jax

        if not isinstance(mesh, jax.sharding.Mesh):
            raise InputError(f"mesh must be a jax.sharding.Mesh or None; got {mesh!r:.60}.")
        owners = {device.process_index for device in mesh.devices.flat}
        if owners != {jax.process_index()}:
            if len(owners) != jax.process_count():
                raise InputError("mesh must hold devices of every process, or of this one alone.")
            self.count, self.index = jax.process_count(), jax.process_index()

    def gather(self, value: Any) -> list[Any]:
        """Every process's value. Arrays arrive as lists, unless there is one process."""
        if self.count == 1:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        text = json.dumps(value, default=lambda array: array.tolist()).encode()
        longest = int(process_allgather(np.int32(len(text))).max())
        padded = text.ljust(max(1024, 1 << longest.bit_length()))  # few lengths, few compilations
        return [
            json.loads(row.tobytes()) for row in process_allgather(np.frombuffer(padded, np.uint8))
        ]

    def sum(self, value: Any) -> Any:
        return np.sum(self.gather(value), 0)

    def require_same(self, what: str, value: Any) -> None:
        """Processes that disagree would wait for each other for ever."""
        values = self.gather(value)
        if any(other != values[0] for other in values[1:]):
            raise InputError(f"Every process must pass the same {what}; they passed {values}.")

    def require_in_step(self, state: list[np.ndarray]) -> None:
        """Each process works out the shared state for itself, so all must round alike."""
        if self.count > 1 and len(set(map(str, self.gather(state)))) > 1:
            raise FitError(
                "The processes computed different draws from the same input. Use hosts with one "
                "kind of processor, and the same versions of Python's packages."
            )

    @contextmanager
    def without_persistent_cache(self) -> Iterator[None]:
        """Keep programs that span processes out of JAX's persistent cache.

        Only process 0 writes there. Under JAX 0.12, a program that it loads again waits for ever
        in its first exchange with those that the others have compiled.
        """
        if self.count == 1:
            yield
            return
        import jax

        name = "jax_persistent_cache_min_compile_time_secs"
        before = jax.config.values[name]
        jax.config.update(name, float("inf"))
        try:
            yield
        finally:
            jax.config.update(name, before)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Bad input in one process raises in all. The block must exchange nothing."""
        own = None
        try:
            yield
        except InputError as error:
            own = error
        messages = self.gather(own and str(own))
        if own:
            raise own
        for index, message in enumerate(messages):
            if message:
                raise InputError(f"In process {index}: {message}")
