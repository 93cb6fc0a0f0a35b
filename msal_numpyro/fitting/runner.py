"""Advance chains over one set of rows, a short stretch at a time and on all cores."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from msal_numpyro.fitting import program
from msal_numpyro.fitting.checkpoint import Journal
from msal_numpyro.fitting.placement import Placement
from msal_numpyro.fitting.problem import Problem
from msal_numpyro.fitting.program import Arrays, Layout, Stretch
from msal_numpyro.fitting.progress import Progress
from msal_numpyro.model.hierarchy import LearnedPrior, first_shared
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variants.scales import SCALES
from msal_numpyro.parameters import Parameters, to_site_values
from msal_numpyro.posterior.criteria import Observed
from msal_numpyro.sampler.moves.adaptation import initial_adaptation
from msal_numpyro.tables.limits import count_cores

# About a second of work, after which Python is back to draw the bar and to hear Ctrl-C.
_WORK_OF_A_STRETCH = 2e7
_FEWEST_SWEEPS, _MOST_DRAWS = 10, 250


@dataclass(frozen=True)
class Session:
    """What the runs of one candidate share. `prior` is in standardised units."""

    problem: Problem
    prior: Prior
    rng: np.random.Generator
    journal: Journal
    progress: Progress


def work_of_sweep(rows: int, size: int, p: int) -> float:
    """In units of about 50 ns. It sets lengths and budgets, so that no clock affects a draw."""
    return size * (rows * (2 + p / 3 + p * p / 60) + 1000 + p**3 / 10)


class Runner:
    """A chain is a dict of arrays: its sites, its adaptation and any latent cells."""

    def __init__(self, session: Session, rows: Observed, *, final: bool) -> None:
        """Only the `final` runner has the mesh, and can keep z and w."""
        problem, options = session.problem, session.problem.options
        self._session, self._x = session, rows.x
        self._place = place = Placement(len(rows.x), options.mesh if final else None, problem.peers)
        missing = problem.data.missing_cells > 0
        self._rows = {"x": place.rows(rows.x)}
        informative = ~np.isnan(rows.x).all(1)
        if rows.known is not None:
            informative |= rows.known >= 0
            self._rows["labels"] = place.rows(rows.known, -1)
        self._rows["mask"] = place.rows(informative, False)
        if missing or rows.resolution is not None:
            exact = rows.resolution is None
            self._rows["rounding"] = place.rows(np.zeros_like(rows.x) if exact else rows.resolution)  # type: ignore[arg-type]
        self._prior = place.shared(
            type(session.prior)(*(np.asarray(field, float) for field in session.prior))
        )
        work = work_of_sweep(place.rows_per_device, problem.size, rows.x.shape[1])
        self._sweeps = max(int(_WORK_OF_A_STRETCH // work), _FEWEST_SWEEPS)
        draws, keep_latent = min(self._sweeps, _MOST_DRAWS), options.keep_latent and final
        self._layout = Layout(problem.covariance, missing, keep_latent, draws, place.mesh)

    def start(self, params: Parameters) -> Arrays:
        """A chain at these parameters, which has learnt nothing yet."""
        covariance = self._layout.covariance
        size, p = params.mu.shape
        adaptation = initial_adaptation(size, p, covariance, np.dtype(float))
        chain = to_site_values(params, covariance) | adaptation._asdict()
        if isinstance(self._session.prior, LearnedPrior):
            chain |= first_shared(params.sigma, SCALES[covariance])._asdict()
        return chain

    def advance(
        self, chains: list[Arrays], draws: int, *, sweeps: int = 1, warming: bool = False
    ) -> tuple[list[Arrays], Arrays]:
        """The chains after `draws` more, and those draws as (chains, draws, ...)."""
        session, pieces = self._session, []
        longest = int(np.clip(self._sweeps // sweeps, 1, self._layout.draws))
        session.progress.expect(len(chains) * draws * sweeps)
        for done in range(0, draws, longest):
            length = min(longest, draws - done)
            stretch = Stretch(*map(np.int64, (length, sweeps, length * warming)))
            seeds = session.rng.integers(2**32, size=(len(chains), 2), dtype=np.uint32)
            step = session.journal.replay() or session.journal.record(
                self._run_all(seeds, chains, stretch, keep_rows=not warming), chains
            )
            chains = [chain for chain, _ in step]
            session.problem.peers.require_in_step([chain["mu"] for chain in chains])
            pieces.append([drawn for _, drawn in step])
            session.progress.advance(len(chains) * length * sweeps)
        return chains, {
            name: np.concatenate(
                [np.stack([drawn[name] for drawn in piece]) for piece in pieces], 1
            )
            for name in (pieces[0][0] if pieces else ())
        }

    def _run_all(
        self, seeds: np.ndarray, chains: list[Arrays], stretch: Stretch, keep_rows: bool
    ) -> list[tuple[Arrays, Arrays]]:
        code = program.compiled(self._layout, *self._arguments(seeds[0], chains[0], stretch))

        def run(seed: np.ndarray, chain: Arrays) -> tuple[Arrays, Arrays]:
            with program.jax_settings():
                outputs = jax.block_until_ready(code(*self._arguments(seed, chain, stretch)))
            end, cells, draws, by_row = outputs
            end = {name: np.array(value) for name, value in end.items()}
            end |= {name: self._place.own_rows(value) for name, value in cells.items()}
            draws |= {name: self._place.own_rows(v, 1) for name, v in by_row.items() if keep_rows}
            return end, {
                name: np.asarray(value)[: stretch.draws].copy() for name, value in draws.items()
            }

        if self._place.mesh is not None:
            # Chains take turns in this thread: collectives must come in one order on every device.
            return list(map(run, seeds, chains))
        pool = ThreadPoolExecutor(count_cores())
        try:
            with _blas().limit(limits=1, user_api="blas"):  # its threads would fight the chains
                return list(pool.map(run, seeds, chains))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _arguments(self, seed: np.ndarray, chain: Arrays, stretch: Stretch) -> tuple[Any, ...]:
        place, cells = self._place, {}
        if "rounding" in self._rows:
            x_latent = chain["x_latent"] if "x_latent" in chain else np.nan_to_num(self._x)
            cells["x_latent"] = place.rows(x_latent)
        chain = {name: np.asarray(value) for name, value in chain.items() if name != "x_latent"}
        seed, chain, stretch = place.shared((seed, chain, stretch))
        return seed, chain, cells, self._rows, self._prior, stretch


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
