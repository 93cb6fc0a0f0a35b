"""The processes that share a fit under `jax.distributed`. Usually there is one."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from msal_numpyro.errors import FitError, InputError

if TYPE_CHECKING:
    from jax.sharding import Mesh

_Value = TypeVar("_Value")

# JAX compiles an exchange for each length of message. So messages are padded to a power of two,
# and to at least this length, which is enough for nearly all of them.
_MIN_MESSAGE_BYTES = 1024


class Peers:
    """Exchange small values between the processes that own the devices of a mesh.

    Every process must make the same calls in the same order, or the others wait for ever.

    Args:
        mesh: the devices over which the rows are spread, or None for this process alone.

    Attributes:
        count: the number of processes.
        index: this process's number, from 0.
    """

    def __init__(self, mesh: "Mesh | None") -> None:
        self.count = 1
        self.index = 0
        if mesh is None:
            return
        import jax

        if not isinstance(mesh, jax.sharding.Mesh):
            raise InputError(f"mesh must be a jax.sharding.Mesh or None; got {mesh!r:.60}.")
        owners = {device.process_index for device in mesh.devices.flat}
        if owners != {jax.process_index()}:
            if len(owners) != jax.process_count():
                raise InputError("mesh must hold devices of every process, or of this one alone.")
            self.count = jax.process_count()
            self.index = jax.process_index()

    def gather(self, value: _Value) -> list[_Value]:
        """Return every process's value, in the order of their indices.

        Between processes a value travels as JSON, so its arrays and tuples arrive as lists.
        """
        if self.count == 1:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        text = json.dumps(value, default=lambda array: array.tolist()).encode()
        longest = int(process_allgather(np.int32(len(text))).max())
        padded = text.ljust(max(_MIN_MESSAGE_BYTES, 1 << longest.bit_length()))
        return [
            json.loads(row.tobytes()) for row in process_allgather(np.frombuffer(padded, np.uint8))
        ]

    def sum(self, value: ArrayLike) -> np.ndarray:
        """Return the elementwise sum of every process's value."""
        return np.sum(np.array(self.gather(value)), 0)

    def require_same(self, what: str, value: object) -> None:
        """Refuse input that differs between processes, which would otherwise hang the fit."""
        values = self.gather(value)
        if any(other != values[0] for other in values[1:]):
            raise InputError(f"Every process must pass the same {what}; they passed {values}.")

    def require_in_step(self, state: list[np.ndarray]) -> None:
        """Check that all processes hold the same parameters.

        Each computes them for itself, so a difference in floating-point rounding makes them drift.
        """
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
        """Raise an `InputError` in every process if the block raises one in any.

        The block must exchange nothing, since a process that fails would miss the exchange.
        """
        local = None
        try:
            yield
        except InputError as error:
            local = error
        messages = self.gather(local and str(local))
        if local:
            raise local
        for index, message in enumerate(messages):
            if message:
                raise InputError(f"In process {index}: {message}")
