"""Start the chains around the best mode, and let their moves adapt.

1. Start each chain a few posterior standard deviations from the best mode.
2. Run them while their moves adapt.
3. If one ends clearly below the best chain, start it again near that one, and run it as long.

A long table takes these steps on its subsample, and then steps 2 and 3 again on all its rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from msal_numpyro.fitting.search import Mode, Search
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.runtime.chains import Runner, picked
from msal_numpyro.sampler.chain import Chain, Draws
from msal_numpyro.sampler.moves.adaptation import Adaptation
from msal_numpyro.sampler.sweep import Schedule

Run = Callable[[list[Chain]], tuple[list[Chain], Draws]]


class Warm(NamedTuple):
    """The chains, the number of `sweeps` that each has had on all rows, and the modes they met."""

    chains: list[Chain]
    sweeps: int
    modes: list[Mode]


def adapting(runner: Runner, sweeps: int, chains: list[Chain]) -> tuple[list[Chain], Draws]:
    """Run the chains for this many sweeps, while their moves adapt."""
    return runner.advance(chains, sweeps, Schedule(1, runner.steps, np.True_))


def warm_up(search: Search, best: Mode, num_chains: int, sweeps: int) -> Warm:
    """Warm up on the rows that were searched."""
    n_rows = len(best.labels)
    chains = [search.chain_near(best.params, n_rows) for _ in range(num_chains)]
    run = partial(adapting, search.runner, sweeps)
    return _with_restarts(search, run, chains, sweeps, n_rows)


def warm_up_long(
    search: Search, runner: Runner, best: Mode, num_chains: int, sweeps: int, n_rows: int
) -> Warm:
    """Learn the posterior's shape on the subsample, and then its centre on all `n_rows`."""
    chains, _, modes = warm_up(search, best, num_chains, SETTINGS.warmup_sweeps)
    if runner.steps.line:
        further = SETTINGS.subsample_warmup_sweeps - SETTINGS.warmup_sweeps
        chains, draws = adapting(search.runner, further, chains)
        thinned = picked(draws.components, np.s_[:, :: SETTINGS.sweeps_per_draw])
        chains = search.runner.with_slow_directions(chains, thinned) or chains
    chains = [_narrowed(chain, min(len(best.labels) / n_rows, 1)) for chain in chains]
    warm = _with_restarts(search, partial(_recentring, runner, sweeps), chains, sweeps, n_rows)
    return warm._replace(modes=modes + warm.modes)


def find_stuck(log_posterior: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the best chain, and those clearly below it, from values of shape (chains, draws).

    Chains are compared by their medians, because the density spikes in a draw whose location lies
    on a row. A chain is stuck if its median trails the best by more than the typical interquartile
    range within a chain, plus the error allowed for the log evidence.
    """
    level = np.median(log_posterior, 1)
    spread = np.median(np.subtract(*np.quantile(log_posterior, [0.75, 0.25], 1)))
    is_stuck = level < level.max() - SETTINGS.evidence_error - spread
    return int(level.argmax()), np.flatnonzero(is_stuck)


def _with_restarts(search: Search, run: Run, chains: list[Chain], sweeps: int, n_rows: int) -> Warm:
    if sweeps < SETTINGS.min_sweeps_to_compare:
        return Warm(run(chains)[0] if sweeps else chains, sweeps, [])
    chains, draws = run(chains)
    modes = search.modes_of(chains, draws)
    later = draws.log_likelihood[:, draws.log_likelihood.shape[1] // 2 :]
    best, stuck = find_stuck(later + [[mode.log_occam_factor] for mode in modes])
    if len(stuck):
        near = [search.chain_near(modes[best].params, n_rows).components for _ in stuck]
        again, _ = run([chains[best]._replace(components=components) for components in near])
        for index, chain in zip(stuck, again, strict=True):
            chains[index] = chain
    return Warm(chains, sweeps, modes)


def _narrowed(chain: Chain, factor: float) -> Chain:
    """Multiply a chain's adapted covariances by this factor, and drop its latent cell values.

    This prepares a chain from the subsample for all rows, whose posterior is narrower.
    """
    assert chain.adaptation is not None
    known, directions = chain.adaptation
    known = known._replace(covariance=known.covariance * factor, root=known.root * factor**0.5)
    return Chain(chain.components, Adaptation(known, directions * factor**0.5))


def _recentring(runner: Runner, sweeps: int, chains: list[Chain]) -> tuple[list[Chain], Draws]:
    """Adapt chains that have the posterior's covariance, but have yet to reach its centre.

    Their drift towards the centre would inflate the running estimate of the covariance. So that is
    reset at the start of each third of the run, where it counts as 5, 20 and then 200 earlier
    sweeps. The running mean thus follows the chain quickly at first, and then settles.
    """
    known = [chain.adaptation.approximations for chain in chains if chain.adaptation]
    for memory, part in zip((5, 20, 200), np.array_split(range(sweeps), 3), strict=True):
        for index, (chain, first) in enumerate(zip(chains, known, strict=True)):
            assert chain.adaptation is not None
            restored = chain.adaptation.approximations._replace(
                sweeps=np.full_like(first.sweeps, memory),
                covariance=first.covariance,
                root=first.root,
            )
            chains[index] = chain._replace(
                adaptation=chain.adaptation._replace(approximations=restored)
            )
        if len(part):
            chains, draws = adapting(runner, len(part), chains)
    return chains, draws
