"""Advance chains over one set of rows, a short segment at a time and on all cores."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled
from threadpoolctl import ThreadpoolController

from msal_numpyro.model.group_weights import GROUP_DIMS
from msal_numpyro.model.hierarchy import LearnedPrior
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variant import Variant
from msal_numpyro.runtime import compiling
from msal_numpyro.runtime.checkpoint import Journal, Step
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.padding import Padding, padded_length, work_of_sweep
from msal_numpyro.runtime.progress import Progress
from msal_numpyro.runtime.sharding import AXIS, Placement
from msal_numpyro.sampler.cells import Bounded, Exact, Unbounded
from msal_numpyro.sampler.chain import Chain, Draws, Layout, Table
from msal_numpyro.sampler.moves.marginal import Steps, default_steps
from msal_numpyro.sampler.moves.slow_directions import find_slow_directions
from msal_numpyro.sampler.sweep import Schedule
from msal_numpyro.tables.limits import count_cores
from msal_numpyro.tables.observed import Observed

# A segment is one call of the compiled program. It lasts about this many seconds, so that the
# progress bar is updated and Ctrl-C takes effect soon.
_SEGMENT_SECONDS = 0.5
# Each segment begins by drawing z and w, which would dominate a shorter one.
_MIN_SEGMENT_SWEEPS = 10
# Every call fills its whole buffer of draws, however few were asked for, so the buffer is limited
# to about this many numbers.
_DRAW_NUMBERS = 2**17
# Storing more draws would slow the search's many short segments, and fewer would need more calls.
_MAX_SEGMENT_DRAWS = 125

_Tree = TypeVar("_Tree")


class Posterior(NamedTuple):
    """What the chains sample, in standardised units.

    Attributes:
        unbounded: whether any host has a missing or a censored cell.
        guard: the least squared Mahalanobis distance allowed between a location and its rows.
        n_groups: the number of groups with their own weights, or 0 to pool all rows.
    """

    rows: Observed
    variant: Variant
    unbounded: bool
    prior: Prior | LearnedPrior
    guard: float
    n_groups: int = 0


class Services(NamedTuple):
    """What all the runs of one fit share. `rng` seeds the segments."""

    rng: np.random.Generator
    peers: Peers
    journal: Journal
    progress: Progress


def joined(draws: list[Draws]) -> Draws:
    """Concatenate successive runs of the same chains along the axis of draws."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *draws)


def picked(draws: _Tree, index: object) -> _Tree:
    """Index the leading axes of every array."""
    return jax.tree.map(lambda value: value[index], draws)


class Runner:
    """Runs chains on one posterior, and keeps its rows on their devices.

    Attributes:
        steps: the Metropolis steps that suit the table.
        sweep_seconds: about how long one sweep of one chain takes.
    """

    def __init__(
        self,
        posterior: Posterior,
        services: Services,
        mesh: Mesh | None = None,
        keep_latent: bool = False,
    ) -> None:
        rows, variant, unbounded, prior, guard, n_groups = posterior
        n_rows, p = rows.x.shape
        self._services = services
        self._place = place = Placement(n_rows, p, mesh, services.peers)
        self._padding = padding = Padding(variant, prior.n_components, p, n_groups)
        self.steps = default_steps(p, variant.mixing)
        self.sweep_seconds = work_of_sweep(place.longest_shard, prior.n_components, p, variant)

        # A short table gets interval bounds even if its cells are exact, so that rounded and exact
        # tables share one compiled program. A long exact table goes without them, to save memory.
        self._has_cells = unbounded or rows.resolution is not None
        is_short = place.rows_per_device == padded_length(1, p)
        cells = Unbounded() if unbounded else Bounded() if self._has_cells or is_short else Exact()
        known = np.full(n_rows, -1, np.int32) if rows.known is None else rows.known.astype(np.int32)
        informative = ~np.isnan(rows.x).all(1) | (known >= 0)
        low, high = (None, None) if cells == Exact() else map(self._on_devices, rows.ends())
        group = place.rows(rows.group, 0) if n_groups and rows.group is not None else None
        self._table = Table(place.rows(informative, False), place.rows(known, -1), low, high, group)
        self._x = self._on_devices(np.nan_to_num(rows.x))
        self._model = place.shared(padding.model(prior, guard))

        numbers = (
            padding.room * (padding.width**2 + padding.group_room)
            + keep_latent * place.rows_per_device
        )
        max_draws = int(np.clip(_DRAW_NUMBERS // numbers, _MIN_SEGMENT_SWEEPS, _MAX_SEGMENT_DRAWS))
        self._layout = Layout(
            variant, cells, keep_latent, max_draws, None if mesh is None else AXIS
        )
        self._program: Future[Compiled] | None = None

    def prepare(self, chain: Chain) -> Future[Compiled]:
        """Start to get the program for chains like this one, and return at once."""
        if self._program is None:
            schedule = Schedule(0, Steps(0, 0, 0, 0), np.False_)
            arguments = self._arguments(np.zeros(2, np.uint32), chain, schedule, 0)
            self._program = compiling.program(self._layout, self._place.mesh, *arguments)
        return self._program

    def advance(
        self, chains: list[Chain], draws: int, schedule: Schedule
    ) -> tuple[list[Chain], Draws]:
        """Return the chains after `draws` more draws, which is at least one; and those draws."""
        rng, peers, journal, progress = self._services
        sweeps = max(_SEGMENT_SECONDS / self.sweep_seconds, _MIN_SEGMENT_SWEEPS)
        longest = int(np.clip(sweeps // schedule.sweeps, 1, self._layout.max_draws))
        progress.expect(len(chains) * draws * int(schedule.sweeps))
        pieces = []
        for done in range(0, draws, longest):
            length = min(longest, draws - done)
            seeds = rng.integers(2**32, size=(len(chains), 2), dtype=np.uint32)
            step = journal.replay() or journal.record(
                self._run_all(seeds, chains, schedule, length), chains
            )
            chains = step.chains
            peers.require_in_step([chain.components.mu for chain in chains])
            pieces.append(step.draws)
            progress.advance(len(chains) * length * int(schedule.sweeps))
        return chains, joined(pieces)

    def with_slow_directions(self, chains: list[Chain], draws: Components) -> list[Chain] | None:
        """Return the chains with moves along these draws' slow directions, or None if none."""
        found = find_slow_directions(self._padding.widened(draws), self._layout.variant)
        if not len(found):
            return None
        taught = []
        for chain in chains:
            adaptation = self._padding.chain(chain).adaptation
            assert adaptation is not None
            taught.append(chain._replace(adaptation=adaptation.with_directions(found)))
        return taught

    def _run_all(
        self, seeds: np.ndarray, chains: list[Chain], schedule: Schedule, length: int
    ) -> Step:
        place = self._place
        padding = self._padding
        program = self._services.progress.waiting_for(self.prepare(chains[0]))

        def run(seed: np.ndarray, chain: Chain) -> tuple[Chain, Draws]:
            with compiling.jax_settings():
                end, draws = jax.block_until_ready(
                    program(*self._arguments(seed, chain, schedule, length))
                )
            cells = None
            if self._has_cells:
                cells = place.own_rows(end.cells)[:, : chain.components.mu.shape[1]]
            end = jax.tree.map(np.array, end._replace(cells=None))
            sites = {
                name: value if name in GROUP_DIMS else place.own_rows(value, 1)
                for name, value in draws.sites.items()
            }
            draws = draws._replace(sites={} if schedule.adapting else sites)
            draws = jax.tree.map(lambda value: np.asarray(value)[:length], draws)
            groups = end.groups and padding.unpadded_groups(end.groups)
            end = Chain(padding.unpadded(end.components), end.adaptation, cells, groups)
            return end, padding.unpadded_draws(draws)

        # On a mesh, chains take turns: collectives must come in one order on every device.
        results = map(run, seeds, chains) if place.mesh else in_threads(run, seeds, chains)
        ends, draws = zip(*results, strict=True)
        return Step(list(ends), jax.tree.map(lambda *each: np.stack(each), *draws))

    def _arguments(
        self, seed: np.ndarray, chain: Chain, schedule: Schedule, length: int
    ) -> tuple[object, ...]:
        cells = self._x if chain.cells is None else self._on_devices(chain.cells)
        counts = jax.tree.map(np.int32, (schedule, length))
        seed, chain, counts = self._place.shared((seed, self._padding.chain(chain), counts))
        return seed, chain._replace(cells=cells), self._table, self._model, *counts

    def _on_devices(self, values: np.ndarray) -> jax.Array:
        return self._place.rows(self._padding.columns(values))


def in_threads(function: Callable[..., _Tree], *arguments: object) -> list[_Tree]:
    """Map a function over the arguments on all cores, while this thread listens for Ctrl-C."""
    pool = ThreadPoolExecutor(count_cores())
    try:
        with one_blas_thread():
            running = [pool.submit(function, *each) for each in zip(*arguments, strict=True)]  # type: ignore[call-overload]
            return list(map(compiling.waited_for, running))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


_blas_users: list[None] = []
_blas_lock = threading.Lock()
_blas_limit = ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, since the chains already use all the cores.

    If several fits run at once, the limit is lifted when the last of them leaves this block.
    """
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _blas_users.append(None)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.pop()
            if not _blas_users:
                _blas_limit.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
