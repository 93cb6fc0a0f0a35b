"""Find the main mode: run many starts briefly, and keep the best."""

from typing import NamedTuple

import numpy as np

from msal_numpyro.model import density
from msal_numpyro.model.hierarchy import LearnedPrior, first_shared, typical_shared
from msal_numpyro.model.parameters import Hyperparameters, Parameters, each, factored, take
from msal_numpyro.numerics import partitions
from msal_numpyro.posterior.evidence import Estimate, log_occam_factor
from msal_numpyro.runtime.chains import Posterior, Runner, picked
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.chain import Chain, Draws
from msal_numpyro.sampler.moves.adaptation import initial_adaptation

_FIRST_SWEEPS, _FINAL_SWEEPS, _FINALISTS = 40, 100, 4
# Scores, which are log posterior masses, this close do not tell two modes apart.
SIMILAR_SCORE = 4.0
_SAME_PARTITION = 0.15


class Mode(NamedTuple):
    """Where a short run settled, and the chain at its end."""

    score: float
    labels: np.ndarray
    params: Parameters
    chain: Chain


class Search:
    """The search for one candidate model, on the pilot rows."""

    def __init__(self, runner: Runner, posterior: Posterior, rng: np.random.Generator) -> None:
        rows, self.variant, _, self._prior = posterior
        self.runner, self._rng, ridge = runner, rng, self._prior.scale_matrix
        self._pilot = starts.SearchData(
            rows.edges(),
            rows.known,
            ridge,
            self._prior.n_components,
            self.variant,
            rows.censored,
        )

    @property
    def num_rows(self) -> int:
        return len(self._pilot.x)

    def chain_at(self, params: Parameters) -> Chain:
        """A chain that has learnt nothing yet."""
        learned = isinstance(self._prior, LearnedPrior)
        shared = first_shared(params.sigma, self.variant.scales) if learned else None
        adaptation = initial_adaptation(
            len(params.pi), params.mu.shape[1], self.variant, np.dtype(float)
        )
        structured = self.variant.from_sites(self.variant.to_sites(params))
        return Chain(factored(structured, shared), adaptation)

    def chain_near(self, params: Parameters, num_rows: int | None = None) -> Chain:
        """The same, a few posterior standard deviations away."""
        return self.chain_at(starts.disperse(params, num_rows or self.num_rows, self._rng))

    def prepare(self, *others: Runner) -> None:
        """Have the programs made in the background, while the starts are."""
        size, p = self._pilot.n_components, len(self._pilot.scale_matrix)
        zeros = np.zeros((size, p))
        params = self.variant.parameters(
            np.ones(size), zeros, zeros, np.tile(np.eye(p), (size, 1, 1))
        )
        for runner in (self.runner, *others):
            runner.prepare(self.chain_at(params))

    def briefly(self, neighbour: Mode | None) -> list[Mode]:
        """The best modes of a few starts, some grown from a fit with one component fewer."""
        self.prepare()
        found = starts.varied_partitions(self._pilot, self._rng, few=neighbour is not None)
        if neighbour is not None:
            found = starts.distinct(
                self._pilot, found + starts.grown(self._pilot, neighbour.params, self._rng)
            )
        return self._settle([mode.chain for mode in self._try(found)[:2]], _FIRST_SWEEPS)

    def run(self, known: list[Mode]) -> list[Mode]:
        """The best modes found, best first. One may be `known` already."""
        pilot = self._pilot
        modes = _ranked(known + self._try(starts.varied_partitions(pilot, self._rng), *known))
        # Among many components, the two least missed are often not the ones to give up.
        patience, fruitless = min(pilot.n_components // 4, 2), 0
        for _ in range(2 * (pilot.n_components - 1) if patience else pilot.n_components - 1):
            best = modes[0]
            found = starts.split_and_merge(pilot, best.params, self._rng, 2 * fruitless)
            modes = _ranked(modes + self._try(found, best))
            gained = not self.same(modes[0], best) and modes[0].score >= best.score + SIMILAR_SCORE
            if (fruitless := 0 if gained else fruitless + 1) > patience:
                break
        finalists: list[Mode] = []
        for mode in modes:
            if not any(self.same(mode, other) for other in finalists):
                finalists.append(mode)
        # A short run may still be climbing, by an amount that grows with the table.
        lag = 5 * SIMILAR_SCORE + 0.05 * len(pilot.x)
        finalists = [mode for mode in finalists[:_FINALISTS] if mode.score > modes[0].score - lag]
        return (
            finalists
            if len(finalists) == 1
            else self._settle([mode.chain for mode in finalists], _FINAL_SWEEPS)
        )

    def _settle(self, chains: list[Chain], sweeps: int) -> list[Mode]:
        return _ranked(self.settled(*self.runner.advance(chains, sweeps, warming=True)))

    def settled(self, chains: list[Chain], draws: Draws) -> list[Mode]:
        """Score each chain at the mean of the later half of its draws."""
        later = picked(draws.components, np.s_[:, draws.counts.shape[1] // 2 :])
        means = each(lambda value: value.mean(1), self.variant.unfactored(later))
        modes = []
        for index, chain in enumerate(chains):
            shared = later.hyper and typical_shared(picked(later.hyper, index))
            score, labels = self._mass(take(means, index), shared)
            modes.append(Mode(np.nan_to_num(score, nan=-np.inf), labels, take(means, index), chain))
        return modes

    def _mass(self, params: Parameters, shared: Hyperparameters | None) -> tuple[float, np.ndarray]:
        score, labels = starts.score(self._pilot, params)
        estimate = Estimate(params, shared, self._prior, self.variant.scales, len(labels))
        return score + log_occam_factor(estimate), labels

    def same(self, mode: Mode, other: Mode) -> bool:
        return (
            partitions.difference(mode.labels, other.labels, self._pilot.n_components)
            < _SAME_PARTITION
        )

    def rival(
        self, modes: list[Mode], params: Parameters, shared: Hyperparameters | None
    ) -> tuple[float, float] | None:
        """The score of a mode that rivals these parameters, less theirs; and the rows it moves."""
        pilot = self._pilot
        score, labels = self._mass(params, shared)
        shares = density.normalise(
            density.restrict(density.log_joint(params, pilot.x), pilot.known)
        )[0]

        def moves(mode: Mode) -> float:
            matched = partitions.best_match(mode.labels, labels, pilot.n_components)[mode.labels]
            # Rows on a soft border change sides within one mode, so only sure rows count.
            sure = np.mean(shares[matched, np.arange(len(labels))] < 0.1)
            return float(np.mean(matched != labels)) if sure > 0.15 / pilot.n_components else 0.0

        # Short runs on a subsample score otherwise than the final estimate, so like meets like.
        score = float(np.median([mode.score for mode in modes if not moves(mode)] or [score]))
        other = next(filter(moves, _ranked(modes)), None)
        # A short run need not find a partition's best apexes: even a mirror image scored 5 less.
        if other and score - other.score < 2 * SIMILAR_SCORE:
            return other.score - score, moves(other)
        return None

    def _try(self, found: list[np.ndarray], besides: Mode | None = None) -> list[Mode]:
        pilot = self._pilot
        if besides is not None:
            found = starts.distinct(pilot, [besides.labels, *found])[1:]
        chains = [self.chain_at(starts.from_partition(pilot, z, self._rng)) for z in found]
        return self._settle(chains, _FIRST_SWEEPS) if chains else []


def _ranked(modes: list[Mode]) -> list[Mode]:
    return sorted(modes, key=lambda mode: -mode.score)
