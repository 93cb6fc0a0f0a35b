"""Advance chains over one set of rows, a short stretch at a time and on all cores."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from msal_numpyro.model.variant import Variant
from msal_numpyro.model.variants.cells import Exact
from msal_numpyro.runtime import compiling
from msal_numpyro.runtime.checkpoint import Journal, Step
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.padding import Padding, work_of_sweep
from msal_numpyro.runtime.progress import Progress
from msal_numpyro.runtime.sharding import AXIS, Placement
from msal_numpyro.sampler.chain import Chain, Draws, Layout, Stretch, Table
from msal_numpyro.tables.limits import count_cores
from msal_numpyro.tables.observed import Observed

# About a second of work, after which Python is back to draw the bar and to hear Ctrl-C.
_WORK_OF_A_STRETCH = 2e7
_FEWEST_SWEEPS, _MOST_DRAWS = 10, 250


class Posterior(NamedTuple):
    """What the chains sample, in standardised units."""

    rows: Observed
    variant: Variant
    cells: Exact
    prior: Any


def joined(draws: list[Draws]) -> Draws:
    """One run of all chains after another."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *draws)


def picked(draws: Any, index: Any) -> Any:
    """Index the leading axes of every array."""
    return jax.tree.map(lambda value: value[index], draws)


class Runner:
    """It keeps the rows on their devices. `rng` seeds the stretches.

    A `shared` runner pads the components, so that several numbers of them use one program.
    """

    def __init__(
        self,
        posterior: Posterior,
        rng: np.random.Generator,
        peers: Peers,
        journal: Journal,
        progress: Progress,
        *,
        mesh: Any = None,
        keep_latent: bool = False,
        shared: bool = False,
    ) -> None:
        self._rng, self._peers, self._journal, self._progress = rng, peers, journal, progress
        (rows, variant, cells, prior), x = posterior, posterior.rows.x
        self._place = place = Placement(
            len(x), x.shape[1], 4 if variant.mixing.sites else 1, mesh, peers
        )
        informative = ~np.isnan(x).all(1) | (False if rows.known is None else rows.known >= 0)
        self._first_cells = None if cells == Exact() else np.nan_to_num(x)
        self._table = Table(
            place.rows(np.nan_to_num(x)),
            place.rows(informative, False),
            None if rows.known is None else place.rows(rows.known, -1),
            *(() if cells == Exact() else map(place.rows, rows.ends())),
        )
        self._padding = Padding(variant, prior.n_components, x.shape if shared else None)
        prior = self._padding.prior(prior)
        self._prior = place.shared(type(prior)(*(np.asarray(field, float) for field in prior)))
        work = work_of_sweep(place.rows_per_device, prior.n_components, x.shape[1])
        self._sweeps = max(int(_WORK_OF_A_STRETCH // work), _FEWEST_SWEEPS)
        draws = min(self._sweeps, _MOST_DRAWS)
        self._layout = Layout(variant, cells, keep_latent, draws, None if mesh is None else AXIS)

    def prepare(self, chain: Chain) -> Future[Any]:
        """Start on the program for chains like this one, and return at once."""
        arguments = self._arguments(np.zeros(2, np.uint32), chain, _stretch(0, 0, False))
        return compiling.program(self._layout, self._place.mesh, *arguments)

    def advance(
        self, chains: list[Chain], draws: int, *, sweeps: int = 1, warming: bool = False
    ) -> tuple[list[Chain], Draws]:
        """The chains after `draws` more, at least one; and those draws."""
        pieces, longest = [], int(np.clip(self._sweeps // sweeps, 1, self._layout.draws))
        self._progress.expect(len(chains) * draws * sweeps)
        for done in range(0, draws, longest):
            stretch = _stretch(min(longest, draws - done), sweeps, warming)
            seeds = self._rng.integers(2**32, size=(len(chains), 2), dtype=np.uint32)
            step = self._journal.replay() or self._journal.record(
                self._run_all(seeds, chains, stretch), chains
            )
            chains = step.chains
            self._peers.require_in_step([chain.components.mu for chain in chains])
            pieces.append(step.draws)
            self._progress.advance(len(chains) * int(stretch.draws) * sweeps)
        return chains, joined(pieces)

    def _run_all(self, seeds: np.ndarray, chains: list[Chain], stretch: Stretch) -> Step:
        code, place = compiling.waited_for(self.prepare(chains[0])), self._place

        def run(seed: np.ndarray, chain: Chain) -> tuple[Chain, Draws]:
            with compiling.jax_settings():
                end, draws = jax.block_until_ready(code(*self._arguments(seed, chain, stretch)))
            end = end._replace(cells=jax.tree.map(place.own_rows, end.cells))
            latent = None if stretch.warming else draws.latent
            draws = draws._replace(latent=jax.tree.map(lambda a: place.own_rows(a, 1), latent))
            draws = jax.tree.map(lambda a: np.asarray(a)[: stretch.draws], draws)
            return self._padding.without(jax.tree.map(np.array, end), draws)

        if place.mesh is not None:
            # Chains take turns in this thread: collectives must come in one order on every device.
            results = list(map(run, seeds, chains))
        else:
            pool = ThreadPoolExecutor(count_cores())
            try:
                with one_blas_thread():
                    running = [pool.submit(run, *pair) for pair in zip(seeds, chains, strict=True)]
                    results = list(map(compiling.waited_for, running))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
        ends, draws = zip(*results, strict=True)
        return Step(list(ends), jax.tree.map(lambda *each: np.stack(each), *draws))

    def _arguments(self, seed: np.ndarray, chain: Chain, stretch: Stretch) -> tuple[Any, ...]:
        cells = self._first_cells if chain.cells is None else chain.cells
        rest = self._padding.chain(jax.tree.map(np.asarray, chain._replace(cells=None)))
        seed, chain, stretch = self._place.shared((seed, rest, stretch))
        chain = chain._replace(cells=None if cells is None else self._place.rows(cells))
        return seed, chain, self._table, self._prior, stretch


def _stretch(draws: int, sweeps: int, warming: bool) -> Stretch:
    return Stretch(np.int64(draws), np.int64(sweeps), np.bool_(warming))


_blas_users: list[None] = []
_blas_lock, _blas_limit = threading.Lock(), ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's threads would fight the chains. The last of several fits to leave lifts the limit."""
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
