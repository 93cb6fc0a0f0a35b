"""The one way in which chains are advanced: a short segment at a time, on all cores."""

from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import numpy as np
from jax.stages import Compiled

from msal_numpyro.model.parameters import Components
from msal_numpyro.runtime.checkpoint import Step
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.session import Session
from msal_numpyro.runtime.threads import in_threads
from msal_numpyro.sampler.chain import Draws
from msal_numpyro.sampler.moves.marginal import Steps
from msal_numpyro.sampler.sweep import Schedule

# A chain's state is a named tuple of arrays that only its kernel understands. Whatever it has for
# each row is in a field `cells`, which a checkpoint forgets once the chain has moved on.
State: TypeAlias = Any
_Tree = TypeVar("_Tree")


class Kernel(Protocol):
    """A compiled sampler of one posterior.

    Attributes:
        steps: the Metropolis steps that suit the table.
        sweep_seconds: about how long one sweep of one chain takes.
        is_sharded: whether the rows are spread over several devices.
    """

    steps: Steps
    sweep_seconds: float
    is_sharded: bool

    def start(self, components: Components) -> State:
        """Return a chain at these parameters, which has not adapted yet."""

    def program(self, chain: State) -> Future[Compiled]:
        """Start to get the program for chains like this one, and return at once."""

    def longest_segment(self, sweeps: int) -> int:
        """Return how many draws of this many sweeps to make in one call of the program."""

    def segment(
        self, seed: np.ndarray, chain: State, schedule: Schedule, draws: int
    ) -> tuple[State, Draws]:
        """Return one chain after this many more draws, and those draws."""

    def with_slow_directions(self, chains: list[State], draws: Components) -> list[State] | None:
        """Return the chains with moves along these draws' slow directions, or None if none.

        A slow direction is a linear combination of the parameters with high autocorrelation.
        """


@dataclass(frozen=True)
class Driver:
    """Advances chains of a kernel. `rng` seeds the segments, and also makes the starts."""

    kernel: Kernel
    session: Session
    rng: np.random.Generator

    def advance(
        self, chains: list[State], draws: int, schedule: Schedule
    ) -> tuple[list[State], Draws]:
        """Return the chains after `draws` more draws, which is at least one; and those draws."""
        peers, journal, progress = self.session
        sweeps = int(schedule.sweeps)
        longest = self.kernel.longest_segment(sweeps)
        progress.expect(len(chains) * draws * sweeps)
        pieces = []
        for done in range(0, draws, longest):
            length = min(longest, draws - done)
            seeds = self.rng.integers(2**32, size=(len(chains), 2), dtype=np.uint32)
            chains, piece = journal.replay() or journal.record(
                self._segments(seeds, chains, schedule, length), chains
            )
            peers.require_in_step([piece.components.mu[:, -1]])
            pieces.append(piece)
            progress.advance(len(chains) * length * sweeps)
        return chains, joined(pieces)

    def _segments(
        self, seeds: np.ndarray, chains: list[State], schedule: Schedule, length: int
    ) -> Step:
        self.session.progress.waiting_for(self.kernel.program(chains[0]))
        segment = jax_settings()(partial(self.kernel.segment, schedule=schedule, draws=length))
        # On a mesh, chains take turns: collectives must come in one order on every device.
        each = map if self.kernel.is_sharded else in_threads
        ends, draws = zip(*each(segment, seeds, chains), strict=True)
        return Step(list(ends), jax.tree.map(lambda *parts: np.stack(parts), *draws))


def joined(draws: list[Draws]) -> Draws:
    """Concatenate successive runs of the same chains along the axis of draws."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *draws)


def picked(draws: _Tree, index: object) -> _Tree:
    """Index the leading axes of every array."""
    return jax.tree.map(lambda value: value[index], draws)
