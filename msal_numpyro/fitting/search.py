"""Find the posterior's main mode.

1. Make varied partitions of the rows, and run a short chain from each.
2. Rank the modes that they reach by their log evidence.
3. Make more starts from the best mode by split-and-merge, run those too, and repeat while it helps.
4. Run the best few distinct modes for longer, and rank them again.

Screening, which has many candidate models to look at, uses fewer partitions and leaves out step 3.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.model import density
from msal_numpyro.model.hierarchy import LearnedPrior, starting_hyper, typical_hyper
from msal_numpyro.model.parameters import Hyperparameters, Parameters, each, factored, take
from msal_numpyro.numerics import partitions
from msal_numpyro.posterior.evidence import Estimate, log_occam_factor
from msal_numpyro.runtime.chains import Posterior, Runner, in_threads, picked
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.chain import Chain, Draws
from msal_numpyro.sampler.moves.marginal import Steps
from msal_numpyro.sampler.sweep import Schedule
from msal_numpyro.tables.limits import count_cores

# A short run keeps every fourth sweep. Its only Metropolis step is that for the mixing
# distribution's parameters, since the other proposals need a longer warm-up.
_SHORT_RUN = Schedule(
    sweeps=4, steps=Steps(joint=0, location=0, shape=1, line=0), adapting=np.False_
)


class Mode(NamedTuple):
    """Where a run settled.

    Attributes:
        log_evidence: the logarithm of the posterior mass there, up to a constant.
        log_occam_factor: the log evidence less the log-likelihood at `params`.
        labels: each row's likeliest component.
        is_sure: whether that component's responsibility is at least `sure_responsibility`.
        params: the run's mean.
        chain: its last state.
    """

    log_evidence: float
    log_occam_factor: float
    labels: np.ndarray
    is_sure: np.ndarray
    params: Parameters
    chain: Chain

    def is_same(self, other: "Mode") -> bool:
        """Return whether the two group the rows alike, whatever they call the components."""
        sure = self.is_sure & other.is_sure
        distance = partitions.difference(self.labels[sure], other.labels[sure], len(self.params.pi))
        return distance < SETTINGS.same_mode_distance


class Search:
    """The search for one candidate model, on its rows or on a subsample of them."""

    def __init__(self, runner: Runner, posterior: Posterior, rng: np.random.Generator) -> None:
        self.runner = runner
        self.posterior = posterior
        self._rng = rng
        rows, variant, _, prior = posterior[:4]
        self._data = starts.SearchData(
            rows.edges(), rows.known, prior.scale_matrix, prior.n_components, variant, rows.censored
        )

    def prepare(self, *others: Runner) -> None:
        """Have the programs compiled in the background, while the starts are made."""
        n_components = self._data.n_components
        p = self._data.x.shape[1]
        zeros = np.zeros((n_components, p))
        sigma = np.tile(np.eye(p), (n_components, 1, 1))
        params = self._data.variant.parameters(np.ones(n_components), zeros, zeros, sigma)
        for runner in (self.runner, *others):
            runner.prepare(self.chain_at(params))

    def screen(self, smaller: Mode | None) -> Mode:
        """Return the best mode of a few starts, some grown from a `smaller` fit."""
        self.prepare()
        found = starts.varied_partitions(self._data, self._rng, few=smaller is not None)
        if smaller is not None:
            found += starts.grown(self._data, smaller.params, self._rng)
        best_two = [mode.chain for mode in self._run_from(found)[:2]]
        return self._run(best_two, SETTINGS.start_sweeps)[0]

    def thorough(self, known: Mode | None) -> list[Mode]:
        """Return the best distinct modes, best first. One may be `known` from screening."""
        n_components = self._data.n_components
        modes = self._run_from(starts.varied_partitions(self._data, self._rng), known)

        for _ in range(SETTINGS.split_merge_rounds * (n_components - 1)):
            best = modes[0]
            found = starts.split_and_merge(self._data, best.params, self._rng)
            modes = _ranked(modes[1:] + self._run_from(found, best))
            gain = modes[0].log_evidence - best.log_evidence
            if gain < SETTINGS.evidence_error or modes[0].is_same(best):
                break

        climb = SETTINGS.climb_errors * SETTINGS.evidence_error
        lowest = modes[0].log_evidence - climb - SETTINGS.climb_per_row * len(self._data.x)
        shortlist = modes[:1]
        for mode in modes[1:]:
            has_room = len(shortlist) < SETTINGS.shortlist and mode.log_evidence > lowest
            if has_room and not any(map(mode.is_same, shortlist)):
                shortlist.append(mode)
        if len(shortlist) == 1:
            return shortlist
        return self._run([mode.chain for mode in shortlist], SETTINGS.shortlist_sweeps)

    def rival(self, modes: list[Mode], final: Mode) -> tuple[float, float] | None:
        """Look among the modes for one that rivals the `final` estimate.

        Returns:
            Its log evidence less the final one's, and the fraction of rows that it moves; or None.
        """
        others = _ranked([mode for mode in modes if not mode.is_same(final)])
        # Short runs and the final long run estimate the evidence with different biases. So compare
        # the rival with the short runs that reached the final mode, if there are any.
        own = [mode.log_evidence for mode in modes if mode.is_same(final)] or [final.log_evidence]
        if not others or (gap := others[0].log_evidence - np.median(own)) < -SETTINGS.rival_margin:
            return None
        labels = others[0].labels
        matched = partitions.best_match(labels, final.labels, self._data.n_components)[labels]
        return float(gap), float(np.mean(matched != final.labels))

    def chain_at(self, params: Parameters) -> Chain:
        """Return a chain at these parameters, whose proposals have not yet been adapted."""
        variant = self._data.variant
        is_learned = isinstance(self.posterior.prior, LearnedPrior)
        hyper = starting_hyper(params.sigma, variant.scales) if is_learned else None
        return Chain(factored(variant.from_sites(variant.to_sites(params)), hyper))

    def chain_near(self, params: Parameters, n_rows: int) -> Chain:
        """Return a new chain a few posterior standard deviations from `params`, given `n_rows`."""
        return self.chain_at(starts.disperse(params, n_rows, self._rng))

    def modes_of(self, chains: list[Chain], draws: Draws) -> list[Mode]:
        """Return each chain's mode, at the mean of the later half of its draws."""
        later = picked(draws.components, np.s_[:, draws.counts.shape[1] // 2 :])
        means = each(lambda value: value.mean(1), self._data.variant.unfactored(later))
        return [
            self.mode_at(
                take(means, k), later.hyper and typical_hyper(picked(later.hyper, k)), chain, joint
            )
            for k, (chain, joint) in enumerate(zip(chains, self._log_joints(means), strict=True))
        ]

    def mode_at(
        self,
        params: Parameters,
        hyper: Hyperparameters | None,
        chain: Chain,
        log_joint: np.ndarray | None = None,
    ) -> Mode:
        """Return the mode at this estimate, whose `_log_joint` may be known already."""
        log_joint = self._log_joint(params) if log_joint is None else log_joint
        responsibilities, log_density = density.normalise(log_joint)
        scales = self._data.variant.scales
        estimate = Estimate(params, hyper, self.posterior.prior, scales, len(log_density))
        occam = log_occam_factor(estimate)
        log_evidence = np.nan_to_num(log_density.sum() + occam, nan=-np.inf)
        is_sure = responsibilities.max(0) >= SETTINGS.sure_responsibility
        return Mode(float(log_evidence), occam, responsibilities.argmax(0), is_sure, params, chain)

    def _log_joints(self, estimates: Parameters) -> Sequence[np.ndarray | None]:
        """Return `_log_joint` at several estimates, where that is quicker than one at a time.

        With censored cells it is, since each pattern of those is then set up only once a thread.
        """
        count = len(estimates.pi)
        if self._data.censored is None:
            return [None] * count
        batches = np.array_split(range(count), min(count_cores(), count))
        found = in_threads(lambda batch: self._log_joint(take(estimates, batch)), batches)
        return list(np.concatenate(found))

    def _log_joint(self, params: Parameters) -> np.ndarray:
        """Return log pi plus each row's log density, (G, n). `UserSearch` adds the user's terms."""
        return starts.capped_log_joint(self._data, params)

    def _run_from(self, found: list[np.ndarray], known: Mode | None = None) -> list[Mode]:
        """Run a chain from each new partition, and rank their modes with the `known` one."""
        old = [known] if known else []
        found = starts.distinct(self._data, [mode.labels for mode in old] + found)[len(old) :]
        chains = [self.chain_at(starts.from_partition(self._data, z, self._rng)) for z in found]
        return _ranked(old + (self._run(chains, SETTINGS.start_sweeps) if chains else []))

    def _run(self, chains: list[Chain], sweeps: int) -> list[Mode]:
        draws = sweeps // int(_SHORT_RUN.sweeps)
        return _ranked(self.modes_of(*self.runner.advance(chains, draws, _SHORT_RUN)))


def _ranked(modes: list[Mode]) -> list[Mode]:
    return sorted(modes, key=lambda mode: -mode.log_evidence)
