"""How long to run, how far to extend, and whether that fits in memory."""

from typing import NamedTuple

import numpy as np

from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.messages import Message, Option
from msal_numpyro.posterior.diagnostics import MIN_ESS, Diagnostics
from msal_numpyro.problems import Cause
from msal_numpyro.runtime.padding import work_of_sweep
from msal_numpyro.tables.limits import check_memory, count_cores
from msal_numpyro.tables.scales import SUBSAMPLE_ROWS

MOST_DRAWS = 2000  # of a chain; beyond this an extended run is thinned
_BUDGET_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 2e9, 4000, 32_000
# After how many sweeps a run is stopped if its budget would give fewer effective draws than these.
_FORECAST, _FORECAST_LONG = (4000, MIN_ESS / 2), (700, MIN_ESS)
# More draws do not cure these causes; those get a second chance, up to a few times the first run.
_HOPELESS, _DOUBTFUL, _SECOND_CHANCE = (
    (Cause.FROZEN_LOCATION, Cause.EMPTY_COMPONENT),
    (Cause.DIFFERENT_MODES, Cause.REDUNDANT_COMPONENT),
    6,
)


class Plan(NamedTuple):
    """The first run of each chain, and its `budget` of sweeps in all."""

    draws: int
    sweeps: int
    growth: float
    budget: int
    uses_pilot: bool

    def extension(self, found: Diagnostics, sweeps: int) -> int:
        """The draws to add, at `sweeps` each; 0 to stop."""
        if found.converged or found.cause in _HOPELESS:
            return 0
        budget, draws = self.budget, found.num_samples or 0
        if found.cause in _DOUBTFUL:
            budget = min(budget, _SECOND_CHANCE * self.draws * self.sweeps)
        # A run that would end far short of the rule is not worth it.
        judged_after, least = _FORECAST_LONG if self.uses_pilot else _FORECAST
        done = draws * sweeps
        if done >= judged_after and (found.min_ess or 0) * budget / done < least:
            return 0
        return max(min(int(draws * self.growth), budget // sweeps - draws), 0) // 2 * 2


SHORT_RUN = Plan(draws=80, sweeps=1, growth=0, budget=0, uses_pilot=False)


def make_plan(candidate: Candidate) -> Plan:
    """Checking costs little beside a long table's sweeps, so those runs grow in smaller steps."""
    options, rows = candidate.options, candidate.data.whole.num_rows
    long = rows > 2 * SUBSAMPLE_ROWS
    per_chain = max(1, 4 / options.num_chains)
    draws, sweeps, growth = (250, 1, 0.25) if long else (500, 2, 0.5)
    work = work_of_sweep(rows, candidate.n_components, len(candidate.data.names))
    budget = int(per_chain * np.clip(_BUDGET_WORK / work, _FEWEST_SWEEPS, _MOST_SWEEPS))
    plan = Plan(int(per_chain * draws), sweeps, growth, budget, long or options.mesh is not None)
    if options.num_samples is not None:
        plan = plan._replace(draws=options.num_samples, budget=0)
    with candidate.peers.together():
        _check_memory(candidate, plan)
    return plan


def _check_memory(candidate: Candidate, plan: Plan) -> None:
    options, own = candidate.options, candidate.data.own
    (n, p), size, chains = own.x.shape, candidate.n_components, options.num_chains
    running = min(chains, count_cores())
    cells = (
        own.resolution is not None or own.censored is not None or candidate.data.whole.missing_cells
    )
    rows = (
        1.3
        * n
        * (3 * p + 3 * size + running * (2 * p + 6) + cells * p * (3 + 3 * chains + 4 * running))
    )
    kept = chains * (max(plan.draws, MOST_DRAWS // 2) if plan.budget else plan.draws)
    draws = kept * (6 * size * (p + 1) ** 2 + 4 * n * options.keep_latent)
    remedy = Message(
        "Lower ",
        Option("num_samples"),
        " or ",
        Option("num_chains"),
        ", or drop keep_latent" * options.keep_latent,
        ".",
    )
    # Every sweep of the warm-up is held until it ends, and the default has 300 of them.
    warming = chains * (300 if options.num_warmup is None else options.num_warmup * plan.sweeps)
    if (warm_up := warming * 3 * size * (p + 1) ** 2) > draws:
        kept = warming
        draws = warm_up
        remedy = Message("Lower ", Option("num_warmup"), " or ", Option("num_chains"), ".")
    check_memory(
        rows + draws,
        f"A fit of {n:,} rows, {p} columns and {size} components with {kept:,} draws",
        remedy if draws > rows else "Use fewer rows, or share them among hosts with mesh=.",
    )
