"""How long to run, how far to extend, and whether that fits in memory."""

from typing import NamedTuple

from msal_numpyro.data.capacity import check_memory, count_cores
from msal_numpyro.data.standardisation import SUBSAMPLE_ROWS
from msal_numpyro.errors.messages import Message, Option
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.posterior.diagnostics import Diagnostics, forecast, sweeps_so_far
from msal_numpyro.runtime.padding import Padding, work_of_sweep

# The moves' normal approximations need about this many sweeps of warm-up.
WARMUP_SWEEPS = 300
# A long table has warmed up on its subsample, and only has to reach the centre of its posterior.
_LONG_WARMUP_SWEEPS = 150
# Each of four chains makes this many draws before convergence is first checked. That is enough if
# their autocorrelation is low.
_FIRST_DRAWS = 500
# Successive sweeps of a short table are much alike, so only every second is kept.
_SWEEPS_PER_DRAW = 2
# If a sweep is estimated to take longer than this, convergence is first checked after fewer draws.
_SLOW_SWEEP_SECONDS = 0.001
# This many then meet the rule if they are nearly independent, as those of a long table are.
_FEWER_FIRST_DRAWS = 250
# A run is extended only if it is forecast to converge within the sweeps that one chain can make in
# this many seconds, as `work_of_sweep` estimates them.
_BUDGET_SECONDS = 16.0
# A large problem is still allowed this many sweeps, or it could never be extended.
_MIN_BUDGET_SWEEPS = 2000
# Moves along the slow directions seldom speed up mixing by more than this factor.
DIRECTIONS_GAIN = 3.0
# An extension multiplies the run's length by at most this, since a forecast is rough.
_MAX_GROWTH = 2.0
# Beyond this many draws a chain, an extended run is thinned, to bound its memory and its file.
MAX_DRAWS = 2000


class Plan(NamedTuple):
    """The length of each chain.

    Attributes:
        draws: the number of draws before convergence is first checked.
        sweeps: the number of sweeps for each draw, that is, the thinning interval.
        budget: the sweeps that it may take in all, if it is extended.
        warmup_sweeps: the number of sweeps that are discarded before the first draw.
        may_learn: whether a slow first run may be spent on learning the slow directions.
    """

    draws: int
    sweeps: int
    budget: int
    warmup_sweeps: int = 0
    may_learn: bool = True

    def extension(self, diagnostics: Diagnostics, speed_up: float = 1) -> int:
        """Return the number of draws to add; 0 unless the run is forecast to converge in budget.

        `speed_up` is the factor by which the chains may yet come to mix faster.
        """
        needed = forecast(diagnostics)
        done = sweeps_so_far(diagnostics)
        if needed is None or done >= self.budget or needed > speed_up * self.budget:
            return 0
        added = min(needed, _MAX_GROWTH * done, self.budget) - done
        # A multiple of 4 can be thinned by half, and still be split into two equal halves.
        return int(added // (diagnostics.sweeps_per_draw or 1)) // 4 * 4


def is_long(candidate: Candidate) -> bool:
    """Return whether the table is long enough for a subsample to save time."""
    return candidate.data.overview.num_rows > 2 * SUBSAMPLE_ROWS


def make_plan(candidate: Candidate) -> Plan:
    """Return the plan of a full run, or refuse one that would not fit in memory."""
    options = candidate.options
    if is_long(candidate):
        plan = Plan(_FEWER_FIRST_DRAWS, 1, 0, _LONG_WARMUP_SWEEPS)
    else:
        plan = Plan(_FIRST_DRAWS, _SWEEPS_PER_DRAW, 0, WARMUP_SWEEPS)
    if options.num_warmup is not None:
        plan = plan._replace(warmup_sweeps=options.num_warmup * plan.sweeps, may_learn=False)
    if options.num_samples is not None:
        plan = plan._replace(draws=options.num_samples)
    else:
        shape = candidate.data.overview.num_rows, candidate.n_components, len(candidate.data.scale)
        seconds = work_of_sweep(*shape, candidate.variant)
        if seconds > _SLOW_SWEEP_SECONDS:
            plan = plan._replace(draws=_FEWER_FIRST_DRAWS)
        affordable = _BUDGET_SECONDS / seconds
        budget = max(affordable, _MIN_BUDGET_SWEEPS)
        # Fewer than four chains must each be longer, to give as many draws.
        factor = max(1, 4 / options.num_chains)
        plan = plan._replace(draws=int(factor * plan.draws), budget=int(factor * budget))
    with candidate.data.peers.together():
        check_plan(candidate, plan)
    return plan


def check_plan(candidate: Candidate, plan: Plan) -> None:
    """Refuse a run whose rows and draws would not fit in memory."""
    options = candidate.options
    local = candidate.data.local
    n, p = local.x.shape
    n_components = candidate.n_components
    chains = options.num_chains
    running = min(chains, count_cores())
    # These formulas give the peak number of float64 values in memory, for each row and for each
    # draw. Their coefficients were measured.
    width = Padding(candidate.variant, n_components, p).width
    of_row = 3 * p + 3 * n_components + running * (2 * width + 6)
    if (
        local.resolution is not None
        or local.censored is not None
        or candidate.data.overview.missing_cells
    ):
        of_row += width * (3 + 3 * chains + 4 * running)
    of_draw = 3 * n_components * (p + 1) ** 2
    kept = chains * (max(plan.draws, MAX_DRAWS // 2) if plan.budget else plan.draws)
    draws = kept * (2 * of_draw + 4 * n * options.keep_latent)
    remedy = Message(
        "Lower ",
        Option("num_samples"),
        " or ",
        Option("num_chains"),
        ", or drop keep_latent" * options.keep_latent,
        ".",
    )
    # Every sweep of the warm-up is held until it ends.
    if chains * plan.warmup_sweeps * of_draw > draws:
        kept = chains * plan.warmup_sweeps
        draws = kept * of_draw
        remedy = Message("Lower ", Option("num_warmup"), " or ", Option("num_chains"), ".")
    rows = 1.3 * n * of_row
    check_memory(
        rows + draws,
        f"A fit of {n:,} rows, {p} columns and {n_components} components with {kept:,} draws",
        remedy if draws > rows else "Use fewer rows, or share them among hosts with mesh=.",
    )
