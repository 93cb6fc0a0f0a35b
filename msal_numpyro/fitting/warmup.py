"""Start the chains dispersed from the best mode, and let their moves adapt."""

from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.fitting.search import SIMILAR_SCORE, Mode, Search
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variants import Variant
from msal_numpyro.runtime.chains import Runner, picked
from msal_numpyro.sampler.chain import Chain
from msal_numpyro.sampler.moves.line import slow_directions

WARMUP_SWEEPS = 300
_PILOT_SWEEPS, _SETTLING_SWEEPS = 1000, 150
_SHRINKING = {"covariance": 1, "root": 0.5, "directions": 0.5}


class Warm(NamedTuple):
    """The chains, the `sweeps` that each has had on all rows, and the modes they came upon."""

    chains: list[Chain]
    sweeps: int
    modes: list[Mode]


def warm_up(search: Search, best: Mode, count: int, sweeps: int | None) -> Warm:
    """If one chain ends clearly better than another, the worse starts again from it."""
    sweeps = WARMUP_SWEEPS if sweeps is None else sweeps
    runner, chains = search.runner, [search.chain_near(best.params) for _ in range(count)]
    if not sweeps:
        return Warm(chains, 0, [])
    chains, draws = runner.advance(chains, sweeps, warming=True)
    if sweeps < 100:
        return Warm(chains, sweeps, [])
    modes = search.settled(chains, draws)
    top = max(modes, key=lambda mode: mode.score)
    behind = [
        index
        for index, mode in enumerate(modes)
        if mode.score < top.score - SIMILAR_SCORE * (3 if search.same(mode, top) else 1)
    ]
    if behind:
        again = [search.chain_near(top.params) for _ in behind]
        for index, chain in zip(
            behind, runner.advance(again, sweeps, warming=True)[0], strict=True
        ):
            chains[index] = chain
    elif sweeps > 2 * WARMUP_SWEEPS:
        later = picked(draws.components, np.s_[:, WARMUP_SWEEPS::2])
        chains = with_slow_directions(search.variant, chains, later) or chains
    return Warm(chains, sweeps, modes)


def warm_up_from_pilot(
    search: Search, full: Runner, best: Mode, count: int, sweeps: int | None, num_rows: int
) -> Warm:
    """Learn the posterior's shape on the subsample, and then its centre on all rows."""
    chains, _, modes = warm_up(search, best, count, _PILOT_SWEEPS)
    shrink = min(search.num_rows / num_rows, 1)
    shapes = [
        {
            name: getattr(chain.adaptation, name) * shrink**power
            for name, power in _SHRINKING.items()
        }
        for chain in chains
    ]
    chains = [chain._replace(cells=None) for chain in chains]
    sweeps = _SETTLING_SWEEPS if sweeps is None else sweeps
    # At first the chains travel, so the running mean forgets fast and the covariance is spoilt.
    for length, memory in ((sweeps // 3, 5), (sweeps // 3, 20), (sweeps - sweeps // 3 * 2, 200)):
        chains = [
            _adapted(chain, sweeps=np.float64(memory), **shape)
            for chain, shape in zip(chains, shapes, strict=True)
        ]
        chains = full.advance(chains, length, warming=True)[0] if length else chains
    return Warm(chains, sweeps, modes)


def with_slow_directions(
    variant: Variant, chains: list[Chain], draws: Components
) -> list[Chain] | None:
    """The chains, taught the slow directions in these draws; None if there are none."""
    known = chains[0].adaptation.directions
    found = slow_directions(draws, variant, len(known))
    directions = np.concatenate([found, known])[: len(known)]
    return [_adapted(chain, directions=directions) for chain in chains] if len(found) else None


def _adapted(chain: Chain, **fields: Any) -> Chain:
    return chain._replace(adaptation=chain.adaptation._replace(**fields))
