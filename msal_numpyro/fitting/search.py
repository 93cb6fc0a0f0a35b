"""Find the main mode: run many starts briefly, and keep the best."""

from typing import Any, NamedTuple

import numpy as np

from msal_numpyro import density, partitions
from msal_numpyro.fitting.program import Arrays
from msal_numpyro.fitting.runner import Runner
from msal_numpyro.model.hierarchy import Shared
from msal_numpyro.model.variants.scales import SCALES
from msal_numpyro.parameters import Parameters, each, from_site_values, take
from msal_numpyro.posterior.mass import Estimate, log_occam_factor
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.starts import Pilot

_FIRST_SWEEPS, _FINAL_SWEEPS, _FINALISTS = 40, 100, 4
# Scores this close, in log-likelihood units, do not tell two modes apart.
SIMILAR_SCORE = 4.0
_SAME_PARTITION = 0.15


class Mode(NamedTuple):
    """Where a short run settled, and the chain at its end."""

    score: float
    labels: np.ndarray
    params: Parameters
    chain: Arrays


class Search:
    """The search for one candidate model, on the pilot rows."""

    def __init__(
        self, runner: Runner, pilot: Pilot, covariance: str, rng: np.random.Generator, prior: Any
    ) -> None:
        self._runner, self._pilot, self._covariance, self._rng = runner, pilot, covariance, rng
        self._prior = prior

    def run(self) -> list[Mode]:
        """The best modes found, best first."""
        pilot = self._pilot
        modes = self._try(starts.varied_partitions(pilot, self._rng))
        for _ in range(pilot.size - 1):
            best = modes[0]
            tried = self._try(starts.split_and_merge(pilot, best.params, self._rng), best)
            modes = _ranked(modes + tried)
            if self.same(modes[0], best) or modes[0].score < best.score + SIMILAR_SCORE:
                break
        finalists: list[Mode] = []
        for mode in modes:
            if not any(self.same(mode, other) for other in finalists):
                finalists.append(mode)
        # A short run may still be climbing, by an amount that grows with the table.
        lag = 5 * SIMILAR_SCORE + 0.05 * len(pilot.x)
        finalists = [mode for mode in finalists[:_FINALISTS] if mode.score > modes[0].score - lag]
        if len(finalists) == 1:
            return finalists
        chains = [mode.chain for mode in finalists]
        return _ranked(self.settled(*self._runner.advance(chains, _FINAL_SWEEPS, warming=True)))

    def settled(self, chains: list[Arrays], draws: Arrays) -> list[Mode]:
        """Score each chain at the mean of the later half of its draws."""
        later = take(
            from_site_values(draws, self._covariance), np.s_[:, draws["pi"].shape[1] // 2 :]
        )
        means = each(lambda value: value.mean(1), later)
        modes = []
        for index, chain in enumerate(chains):
            shared = typical_shared({k: v[index, v.shape[1] // 2 :] for k, v in draws.items()})
            score, labels = self._mass(take(means, index), shared)
            modes.append(Mode(np.nan_to_num(score, nan=-np.inf), labels, take(means, index), chain))
        return modes

    def _mass(self, params: Parameters, shared: Shared | None) -> tuple[float, np.ndarray]:
        score, labels = starts.score(self._pilot, params)
        estimate = Estimate(params, shared, self._prior, SCALES[self._covariance], len(labels))
        return score + log_occam_factor(estimate), labels

    def same(self, mode: Mode, other: Mode) -> bool:
        return partitions.difference(mode.labels, other.labels, self._pilot.size) < _SAME_PARTITION

    def rival(
        self, modes: list[Mode], params: Parameters, shared: Shared | None
    ) -> tuple[float, float] | None:
        """The score of a mode that rivals these parameters, less theirs; and the rows it moves."""
        pilot = self._pilot
        score, labels = self._mass(params, shared)
        shares = density.normalise(
            density.restrict(density.log_joint(params, pilot.x), pilot.known)
        )[0]
        for mode in _ranked(modes):
            matched = partitions.best_match(mode.labels, labels, pilot.size)[mode.labels]
            # Rows on a soft border change sides within one mode, so only sure rows count.
            moved = shares[matched, np.arange(len(labels))] < 0.1
            if mode.score > score - SIMILAR_SCORE and moved.mean() > 0.15 / pilot.size:
                return mode.score - score, float(np.mean(matched != labels))
        return None

    def _try(self, found: list[np.ndarray], besides: Mode | None = None) -> list[Mode]:
        pilot = self._pilot
        if besides is not None:
            found = starts.distinct(pilot, [besides.labels, *found])[1:]
        chains = [self._runner.start(starts.from_partition(pilot, z, self._rng)) for z in found]
        if not chains:
            return []
        return _ranked(self.settled(*self._runner.advance(chains, _FIRST_SWEEPS, warming=True)))


def _ranked(modes: list[Mode]) -> list[Mode]:
    return sorted(modes, key=lambda mode: -mode.score)


def typical_shared(draws: Arrays) -> Shared | None:
    """From draws on the first axis. The volumes trade with the shared scale, so both are geometric."""
    if "pooling" not in draws:
        return None
    common, pooling, log_volume, variance = (draws[name] for name in Shared._fields)
    level = log_volume.reshape(len(log_volume), -1).mean(1)
    common = np.tensordot(np.exp(level - level.mean()), common, 1) / len(level)
    return Shared(common, np.median(pooling), log_volume.mean(0), np.median(variance))
