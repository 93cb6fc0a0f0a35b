"""Start the chains a few posterior standard deviations from the best mode, and let moves adapt.

A long table does so on its subsample, and then adapts again on all its rows.
"""

import numpy as np

from msal_numpyro.fitting.run_length import WARMUP_SWEEPS
from msal_numpyro.fitting.search import Mode, Search
from msal_numpyro.runtime.driver import Driver, State, picked
from msal_numpyro.sampler.chain import Chain, Draws
from msal_numpyro.sampler.moves.adaptation import Adaptation
from msal_numpyro.sampler.sweep import Schedule

# Sweeps of a subsample are cheap enough to run this many more, and so learn the slow directions.
_FURTHER_SWEEPS = 700
# After a shorter warm-up, the chains are still too unsettled to show which mode they are in.
_MIN_SWEEPS_TO_COMPARE = 100


def adapting(driver: Driver, chains: list[State], sweeps: int) -> tuple[list[State], Draws]:
    """Run the chains for this many sweeps, while their moves adapt."""
    return driver.advance(chains, sweeps, Schedule(1, driver.kernel.steps, np.True_))


def warm_up(
    search: Search, best: Mode, num_chains: int, sweeps: int
) -> tuple[list[State], list[Mode]]:
    """Warm up on the rows that were searched. Return the chains, and the modes that they met."""
    chains = [search.chain_near(best) for _ in range(num_chains)]
    if not sweeps:
        return chains, []
    chains, draws = adapting(search.driver, chains, sweeps)
    return chains, search.modes_of(chains, draws) if sweeps >= _MIN_SWEEPS_TO_COMPARE else []


def warm_up_long(
    search: Search, driver: Driver, best: Mode, num_chains: int, sweeps: int, n_rows: int
) -> tuple[list[Chain], list[Mode]]:
    """Learn the posterior's shape on the subsample, and then its centre on all `n_rows`."""
    chains, modes = warm_up(search, best, num_chains, WARMUP_SWEEPS)
    if driver.kernel.steps.line:
        chains, draws = adapting(search.driver, chains, _FURTHER_SWEEPS)
        thinned = picked(draws.components, np.s_[:, ::2])
        chains = search.driver.kernel.with_slow_directions(chains, thinned) or chains
    chains = [_narrowed(chain, min(len(best.labels) / n_rows, 1)) for chain in chains]
    if not sweeps:
        return chains, modes
    chains, draws = _recentring(driver, sweeps, chains)
    return chains, modes + (
        search.modes_of(chains, draws) if sweeps >= _MIN_SWEEPS_TO_COMPARE else []
    )


def _narrowed(chain: Chain, factor: float) -> Chain:
    """Multiply a chain's adapted covariances by this factor, and drop its latent cell values.

    This prepares a chain from the subsample for all rows, whose posterior is narrower.
    """
    assert chain.adaptation is not None
    known, directions = chain.adaptation
    known = known._replace(covariance=known.covariance * factor, root=known.root * factor**0.5)
    return chain._replace(adaptation=Adaptation(known, directions * factor**0.5), cells=None)


def _recentring(driver: Driver, sweeps: int, chains: list[Chain]) -> tuple[list[Chain], Draws]:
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
            chains, draws = adapting(driver, chains, len(part))
    return chains, draws
