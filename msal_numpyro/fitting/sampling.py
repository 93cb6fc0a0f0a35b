"""Draw until a stopping rule holds, for as long as that is forecast to happen soon."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.capacity import count_cores
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.run_length import DIRECTIONS_GAIN, MAX_DRAWS, Plan
from msal_numpyro.model.row_weights import COEFFICIENTS, GROUP_DIMS
from msal_numpyro.posterior import relabel
from msal_numpyro.posterior.diagnostics import Diagnostics, diagnose, explain, occupancy
from msal_numpyro.posterior.draws import PosteriorDraws
from msal_numpyro.runtime.driver import Driver, State, joined, picked
from msal_numpyro.sampler.chain import Draws
from msal_numpyro.sampler.guard import default_threshold
from msal_numpyro.sampler.sweep import Schedule

# A draw is marked `at_guard` if the squared Mahalanobis distance from a location to its nearest row
# is below this multiple of the least that is allowed (see sampler/guard.py).
_AT_GUARD = 20
# If the first draws have a smaller ESS than this, they are spent on learning the slow directions,
# and sampling starts again with moves along those.
_SLOW_ESS = 250


class Chains(NamedTuple):
    """Some chains, with the draws that they have made so far, if any.

    Attributes:
        warmup_sweeps: how many sweeps of each chain came before the draws.
        sweeps_per_draw: the thinning interval.
    """

    states: list[State]
    warmup_sweeps: int
    sweeps_per_draw: int
    draws: Draws | None = None

    @property
    def length(self) -> int:
        """The number of draws of each chain."""
        return 0 if self.draws is None else self.draws.counts.shape[1]


class Sampled(NamedTuple):
    """Relabelled draws in standardised units, and their convergence.

    Attributes:
        has_switched: whether any chain's components had switched their labels.
    """

    draws: PosteriorDraws
    diagnostics: Diagnostics
    has_switched: bool


@dataclass(frozen=True)
class ConvergenceRule:
    """The usual stopping rule: every parameter must meet the thresholds of R-hat and ESS."""

    candidate: Candidate

    @property
    def _site_axes(self) -> dict[str, int | None]:
        """The components' axis in each site that is neither the mixture's nor the groups'."""
        has_predictors = bool(self.candidate.data.table.predictors)
        return {COEFFICIENTS: 1} if has_predictors else dict(self.candidate.site_axes)

    def relabelled(self, raw: Draws) -> tuple[PosteriorDraws, np.ndarray]:
        """Return the draws with their components in one order, and what reordered them."""
        candidate = self.candidate
        variant = candidate.variant
        components, log_likelihood, nearest, counts, sites, statistics = raw
        guard = default_threshold(candidate.data.overview.num_rows, len(candidate.scale))
        statistics = statistics | {
            "rows_in_component": counts,
            "at_guard": nearest < _AT_GUARD * guard,
        }
        sites = sites | (components.hyper._asdict() if components.hyper else {})
        draws = PosteriorDraws(variant.unfactored(components), log_likelihood, statistics, sites)
        order = relabel.find_order(draws.params, candidate.relabel, candidate.fixed)
        axes = variant.component_axes(learned=bool(components.hyper))
        return draws.reordered(order, axes | self._site_axes), order

    def check(self, chains: Chains) -> Sampled:
        """Relabel the draws so far, and apply the thresholds."""
        candidate = self.candidate
        variant = candidate.variant
        table = candidate.data.table
        assert chains.draws is not None
        draws, order = self.relabelled(chains.draws)
        of_groups = () if candidate.data.local.group is None else GROUP_DIMS
        scalars = draws.scalars([*of_groups, *self._site_axes])
        judged, occupied = self._judged(draws)
        classes = list(compress(candidate.classes, judged))
        of_judged = draws if judged.all() else draws.of_components(judged)
        found = diagnose(of_judged, variant, classes, table.names, candidate.fixed[judged], scalars)
        found = replace(
            found, sweeps_per_draw=chains.sweeps_per_draw, num_warmup=0, occupied=occupied
        )
        return Sampled(draws, found, bool((order != order[0, 0]).any()))

    def _judged(self, draws: PosteriorDraws) -> tuple[np.ndarray, tuple[float, ...]]:
        """Return which components must meet the rule, and `Diagnostics.occupied`.

        A Dirichlet parameter under 1 is meant to empty components, which then follow their prior.
        """
        is_occupied, occupied = occupancy(draws.counts)
        if np.max(self.candidate.prior.weight_concentration) >= 1 or not is_occupied.any():
            return np.ones_like(is_occupied), ()
        return is_occupied | self.candidate.fixed, occupied

    def verdict(self, sampled: Sampled) -> Diagnostics:
        """Return the diagnostics that decide whether to go on."""
        return sampled.diagnostics


def sample(
    driver: Driver, chains: Chains, plan: Plan, rule: ConvergenceRule
) -> tuple[Chains, Sampled]:
    """Bring the chains to the plan's first length, and go on for as long as the rule and it say."""
    may_learn = plan.may_learn and driver.kernel.steps.line > 0
    more = plan.draws - chains.length
    while True:
        chains = lengthened(driver, chains, more) if more > 0 else chains
        assert chains.draws is not None
        sampled = rule.check(chains)
        verdict = rule.verdict(sampled) if plan.budget else sampled.diagnostics

        is_slow = (verdict.min_ess or 0) < _SLOW_ESS and not sampled.has_switched
        learns = may_learn and is_slow and plan.extension(verdict, DIRECTIONS_GAIN)
        may_learn = False
        components = chains.draws.components
        if learns and (learned := driver.kernel.with_slow_directions(chains.states, components)):
            # These draws have now shaped a move, which makes them part of the warm-up.
            spent = chains.warmup_sweeps + chains.length * plan.sweeps
            chains = Chains(learned, spent, plan.sweeps)
            more = plan.draws
        elif not (more := plan.extension(verdict)):
            break
        elif chains.length + more > MAX_DRAWS:
            thinned = picked(chains.draws, np.s_[:, 1::2])
            chains = chains._replace(draws=thinned, sweeps_per_draw=2 * chains.sweeps_per_draw)
            more //= 2

    params = sampled.draws.params
    seconds = max(len(chains.states) / count_cores(), 1) * driver.kernel.sweep_seconds
    found = explain(sampled.diagnostics, sampled.draws.counts, params.pi, params.centre, seconds)
    found = replace(found, num_warmup=chains.warmup_sweeps // plan.sweeps)
    return chains, sampled._replace(diagnostics=found)


def lengthened(driver: Driver, chains: Chains, draws: int) -> Chains:
    """Return the chains after this many more draws."""
    schedule = Schedule(chains.sweeps_per_draw, driver.kernel.steps, np.False_)
    states, new = driver.advance(chains.states, draws, schedule)
    return chains._replace(
        states=states, draws=joined([chains.draws, new]) if chains.draws else new
    )
