"""Start the chains dispersed from the best mode, and let their moves adapt."""

from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.fitting.search import SIMILAR_SCORE, Mode, Search
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variant import Variant
from msal_numpyro.runtime.chains import Runner, picked
from msal_numpyro.sampler.chain import Chain, Draws
from msal_numpyro.sampler.moves.adaptation import to_coordinates
from msal_numpyro.sampler.moves.line import slow_directions

WARMUP_SWEEPS = 300
_PILOT_SWEEPS, _SETTLING_SWEEPS, _ENOUGH_TO_COMPARE = 1000, 150, 100
_APART = 6.0  # posterior standard deviations between the means of two chains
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
    if sweeps < _ENOUGH_TO_COMPARE:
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
        again = runner.advance(again, min(sweeps, WARMUP_SWEEPS), warming=True)[0]
        for index, chain in zip(behind, again, strict=True):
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
    chains = [
        _adapted(
            chain._replace(cells=None),
            **{
                name: getattr(chain.adaptation, name) * shrink**by
                for name, by in _SHRINKING.items()
            },
        )
        for chain in chains
    ]
    sweeps = _SETTLING_SWEEPS if sweeps is None else sweeps
    if not sweeps:
        return Warm(chains, 0, modes)
    chains, draws = _settled(full, chains, sweeps)
    if sweeps < _ENOUGH_TO_COMPARE:
        return Warm(chains, sweeps, modes)
    # Modes that run together on the subsample may lie apart on all rows, so the search ends here.
    leader, astray = leader_and_strays(search.variant, draws)
    if astray:
        modes += search.settled(chains, draws)
        params = search.variant.unfactored(chains[leader].components)
        near = [search.chain_near(params, num_rows).components for _ in astray]
        again = [chains[leader]._replace(components=components) for components in near]
        for index, chain in zip(astray, _settled(full, again, sweeps)[0], strict=True):
            chains[index] = chain
    return Warm(chains, sweeps, modes)


def _settled(runner: Runner, chains: list[Chain], sweeps: int) -> tuple[list[Chain], Draws]:
    """At first the chains travel, so the running mean forgets fast and the covariance is spoilt."""
    shapes = [{name: getattr(chain.adaptation, name) for name in _SHRINKING} for chain in chains]
    for length, memory in ((sweeps // 3, 5), (sweeps // 3, 20), (sweeps - sweeps // 3 * 2, 200)):
        chains = [
            _adapted(chain, sweeps=np.float64(memory), **shape)
            for chain, shape in zip(chains, shapes, strict=True)
        ]
        if length:
            chains, draws = runner.advance(chains, length, warming=True)
    return chains, draws


def leader_and_strays(variant: Variant, draws: Draws) -> tuple[int, list[int]]:
    """The chain of the highest likelihood, and those that lie in another mode than it."""
    leader = int(np.median(draws.log_likelihood, 1).argmax())
    seen = to_coordinates(variant, draws.components)
    gaps, spread = np.abs(seen.mean(1) - seen[leader].mean(0)), seen.std(1).max(0)
    return leader, np.flatnonzero((gaps > _APART * spread).any((1, 2))).tolist()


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
