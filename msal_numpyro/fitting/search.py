"""Find the posterior's main mode.

1. Make varied partitions of the rows, and run a short chain from each.
2. Rank the modes that they reach by their log evidence.
3. Make more starts from the best mode by split-and-merge, run those too, and repeat while it helps.
4. Run the best few distinct modes for longer, and rank them again.

Screening, which has many candidate models to look at, uses fewer partitions and leaves out step 3.
"""

from collections.abc import Mapping
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.data.observed import Observed
from msal_numpyro.errors.problems import Problem
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.model import mixture_density
from msal_numpyro.model.learned_prior import LearnedPrior, starting_hyper, typical_hyper
from msal_numpyro.model.parameters import Parameters, each, factored
from msal_numpyro.model.row_weights import COEFFICIENT_SCALE, COEFFICIENTS
from msal_numpyro.numerics import partitions
from msal_numpyro.posterior.evidence import ModeEstimate, log_occam_factor
from msal_numpyro.runtime.driver import Driver, State, picked
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.chain import Draws
from msal_numpyro.sampler.moves.marginal import PLAIN_STEPS
from msal_numpyro.sampler.sweep import Schedule

# A short run keeps every fourth sweep.
SHORT_RUN = Schedule(sweeps=4, steps=PLAIN_STEPS, adapting=np.False_)
# This many sweeps bring a chain near a mode, though not yet to its highest density.
START_SWEEPS = 40
# Short runs in one mode differ by a few percent of a component's rows, as a Jaccard distance.
_SAME_MODE_DISTANCE = 0.15
# Rows with a smaller responsibility than this change component even between runs in one mode.
_SURE_RESPONSIBILITY = 0.9
# Kass and Raftery (1995) call a difference in log evidence of 3 to 5 strong. A smaller gain is not
# worth another round of the search.
EVIDENCE_ERROR = 4.0
# Each component beyond the first allows this many rounds of splitting and merging.
SPLIT_MERGE_ROUNDS = 2
# Short runs rank modes only roughly, so this many of the best distinct ones are run on.
SHORTLIST = 4
# They get this many sweeps, in which a chain reaches its mode's highest density.
_SHORTLIST_SWEEPS = 100
# Those sweeps can raise the log evidence by about this much.
_CLIMB = 20.0
# The log evidence is a sum over rows, so it can rise by this much more for each.
_CLIMB_PER_ROW = 0.05
# Another mode is reported as a rival if its log evidence is within this much of the reported
# mode's. The margin is wide because a short run may miss a mode's best locations: a mode and
# its mirror image, which should tie, have scored 5 apart.
_RIVAL_MARGIN = 8.0


class Mode(NamedTuple):
    """Where a run settled.

    Attributes:
        log_evidence: the logarithm of the posterior mass there, up to a constant.
        log_occam_factor: the log evidence less the log-likelihood at `params`.
        labels: each row's likeliest component.
        is_sure: whether that component's responsibility is high.
        params: the run's mean.
        chain: its last state.
    """

    log_evidence: float
    log_occam_factor: float
    labels: np.ndarray
    is_sure: np.ndarray
    params: Parameters
    chain: State

    @classmethod
    def of(
        cls, estimate: ModeEstimate, log_joint: np.ndarray, chain: State, log_prior: float = 0
    ) -> "Mode":
        """Score an estimate, given its `log_joint`, (G, n), and the log prior of further sites."""
        responsibilities, log_density = mixture_density.normalise(log_joint)
        occam = log_occam_factor(estimate._replace(n_rows=len(log_density))) + log_prior
        log_evidence = float(np.nan_to_num(log_density.sum() + occam, nan=-np.inf))
        is_sure = responsibilities.max(0) >= _SURE_RESPONSIBILITY
        return cls(log_evidence, occam, responsibilities.argmax(0), is_sure, estimate.params, chain)

    def is_same(self, other: "Mode") -> bool:
        """Return whether the two group the rows alike, whatever they call the components."""
        sure = self.is_sure & other.is_sure
        distance = partitions.difference(self.labels[sure], other.labels[sure], len(self.params.pi))
        return distance < _SAME_MODE_DISTANCE


class Search:
    """The search for one candidate model, on the rows that its driver has."""

    schedule = SHORT_RUN

    def __init__(self, driver: Driver, candidate: Candidate, rows: Observed) -> None:
        self.driver = driver
        self._prior = candidate.standard_prior
        self._predictors = rows.predictors
        rows = rows.standardised(candidate.data.centre, candidate.scale)
        self.data = starts.SearchData(
            rows.edges(),
            rows.known,
            self._prior.scale_matrix,
            candidate.n_components,
            candidate.variant,
            rows.censored,
            candidate.variant.data_of(rows),
        )

    def compile_ahead(self, *others: Driver) -> Future:
        """Have the programs compiled in the background, and return the first one's future."""
        n_components = self.data.n_components
        p = self.data.x.shape[1]
        zeros = np.zeros((n_components, p))
        sigma = np.tile(np.eye(p), (n_components, 1, 1))
        params = self.data.variant.parameters(np.ones(n_components), zeros, zeros, sigma)
        programs = [one.kernel.program(self.chain_at(params)) for one in (self.driver, *others)]
        return programs[0]

    def screen(self, smaller: Mode | None) -> Mode:
        """Return the best mode of a few starts, some grown from a `smaller` fit."""
        self.compile_ahead()
        found = starts.varied_partitions(self.data, self.driver.rng, few=smaller is not None)
        if smaller is not None:
            found += starts.grown(self.data, smaller.params, self.driver.rng)
        best_two = [mode.chain for mode in self.run_from(found)[:2]]
        return self.run(best_two, START_SWEEPS)[0]

    def thorough(self, known: Mode | None) -> list[Mode]:
        """Return the best distinct modes, best first. One may be `known` from screening."""
        rng = self.driver.rng
        modes = self.run_from(starts.varied_partitions(self.data, rng), known)
        for _ in range(SPLIT_MERGE_ROUNDS * (self.data.n_components - 1)):
            best = modes[0]
            found = starts.split_and_merge(self.data, best.params, rng)
            modes = _ranked(modes[1:] + self.run_from(found, best))
            if modes[0].log_evidence < best.log_evidence + EVIDENCE_ERROR or modes[0].is_same(best):
                break

        lowest = modes[0].log_evidence - _CLIMB - _CLIMB_PER_ROW * len(self.data.x)
        shortlist = modes[:1]
        for mode in modes[1:]:
            may_win = len(shortlist) < SHORTLIST and mode.log_evidence > lowest
            if may_win and not any(map(mode.is_same, shortlist)):
                shortlist.append(mode)
        if len(shortlist) == 1:
            return shortlist
        return self.run([mode.chain for mode in shortlist], _SHORTLIST_SWEEPS)

    def rivals(
        self, modes: list[Mode], estimate: ModeEstimate, draws: Mapping[str, np.ndarray]
    ) -> list[Problem]:
        """Return a problem if one of the modes rivals the final estimate, which has these sites."""
        final = self.mode_at(estimate, {name: x.mean((0, 1)) for name, x in draws.items()}, None)
        others = _ranked([mode for mode in modes if not mode.is_same(final)])
        # Short runs and the final long run estimate the evidence with different biases. So compare
        # the rival with the short runs that reached the final mode, if there are any.
        same = [mode.log_evidence for mode in modes if mode.is_same(final)] or [final.log_evidence]
        if not others or (gap := others[0].log_evidence - np.median(same)) < -_RIVAL_MARGIN:
            return []
        labels = others[0].labels
        matched = partitions.best_match(labels, final.labels, self.data.n_components)[labels]
        fields = {"log_evidence_gap": gap, "fraction": np.mean(matched != final.labels)}
        return [Problem("rival_mode", fields)]

    def chain_at(self, params: Parameters) -> State:
        """Return a chain at these parameters, whose proposals have not yet been adapted."""
        variant = self.data.variant
        hyper = None
        if isinstance(self._prior, LearnedPrior):
            hyper = starting_hyper(params.sigma, variant.scales, self._prior.max_pooling)
        return self.driver.kernel.start(
            factored(variant.from_sites(variant.to_sites(params)), hyper)
        )

    def chain_near(self, mode: Mode) -> State:
        """Return a new chain a few posterior standard deviations from a mode.

        Any weights of the rows' own start at the mode's, and move apart during the warm-up.
        """
        params = starts.disperse(mode.params, len(mode.labels), self.driver.rng)
        return self.chain_at(params)._replace(weights=mode.chain.weights)

    def run_from(self, found: list[np.ndarray], known: Mode | None = None) -> list[Mode]:
        """Run a chain from each new partition, and rank their modes with the `known` one."""
        old = [known] if known else []
        found = starts.distinct(self.data, [mode.labels for mode in old] + found)[len(old) :]
        chains = [
            self.chain_at(starts.from_partition(self.data, z, self.driver.rng)) for z in found
        ]
        return _ranked(old + (self.run(chains, START_SWEEPS) if chains else []))

    def run(self, chains: list[State], sweeps: int) -> list[Mode]:
        """Run the chains for this many sweeps, and rank their modes."""
        draws = sweeps // int(self.schedule.sweeps)
        return _ranked(self.modes_of(*self.driver.advance(chains, draws, self.schedule)))

    def modes_of(self, chains: list[State], draws: Draws) -> list[Mode]:
        """Return each chain's mode, at the mean of the later half of its draws."""
        variant = self.data.variant
        modes = []
        for k, chain in enumerate(chains):
            later = picked(draws, np.s_[k, draws.counts.shape[1] // 2 :])
            params = each(lambda value: value.mean(0), variant.unfactored(later.components))
            hyper = later.components.hyper and typical_hyper(later.components.hyper)
            estimate = ModeEstimate(params, hyper, self._prior, variant.scales, len(self.data.x))
            modes.append(
                self.mode_at(estimate, {n: x.mean(0) for n, x in later.sites.items()}, chain)
            )
        return modes

    def mode_at(self, estimate: ModeEstimate, sites: dict[str, np.ndarray], chain: State) -> Mode:
        """Return the mode at this estimate, and at these means of any further sites."""
        log_joint = starts.capped_log_joint(self.data, estimate.params)
        if self._predictors is None:
            return Mode.of(estimate, log_joint, chain)
        coefficients = sites[COEFFICIENTS]
        log_weights = special.log_softmax(self._predictors @ coefficients, 1)
        log_joint = log_joint + (log_weights - np.log(estimate.params.pi)).T
        return Mode.of(
            estimate, log_joint, chain, -np.sum((coefficients / COEFFICIENT_SCALE) ** 2) / 2
        )


def _ranked(modes: list[Mode]) -> list[Mode]:
    return sorted(modes, key=lambda mode: -mode.log_evidence)
