"""How long to run, how far to extend, and whether that fits in memory."""

from typing import NamedTuple

from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.messages import Message, Option
from msal_numpyro.posterior.diagnostics import Diagnostics, forecast, sweeps_so_far
from msal_numpyro.runtime.padding import Padding, work_of_sweep
from msal_numpyro.tables.limits import check_memory, count_cores
from msal_numpyro.tables.scales import SUBSAMPLE_ROWS


class Plan(NamedTuple):
    """The length of each chain.

    Attributes:
        draws: the number of draws before convergence is first checked.
        sweeps: the number of sweeps for each draw, that is, the thinning interval.
        budget: the sweeps that it may take in all, if it is extended.
        warmup_sweeps: the number of sweeps that are discarded before the first draw.
        is_final: False for a run that only screens a candidate.
        may_learn: whether a slow first run may be spent on learning the slow directions.
    """

    draws: int
    sweeps: int
    budget: int
    warmup_sweeps: int = 0
    is_final: bool = True
    may_learn: bool = True

    def extension(self, diagnostics: Diagnostics, speed_up: float = 1) -> int:
        """Return the number of draws to add; 0 unless the run is forecast to converge in budget.

        `speed_up` is the factor by which the chains may yet come to mix faster.
        """
        needed = forecast(diagnostics)
        done = sweeps_so_far(diagnostics)
        if needed is None or done >= self.budget or needed > speed_up * self.budget:
            return 0
        added = min(needed, SETTINGS.max_growth * done, self.budget) - done
        # A multiple of 4 can be thinned by half, and still be split into two equal halves.
        return int(added // (diagnostics.sweeps_per_draw or 1)) // 4 * 4


def is_long(candidate: Candidate) -> bool:
    """Return whether the table is long enough for a subsample to save time."""
    return candidate.data.whole.num_rows > 2 * SUBSAMPLE_ROWS


def make_plan(candidate: Candidate) -> Plan:
    """Return the plan of a whole run, or refuse one that would not fit in memory."""
    options = candidate.options
    if is_long(candidate):
        plan = Plan(SETTINGS.short_first_draws, 1, 0, SETTINGS.long_warmup_sweeps)
    else:
        plan = Plan(SETTINGS.first_draws, SETTINGS.sweeps_per_draw, 0, SETTINGS.warmup_sweeps)
    if options.num_warmup is not None:
        plan = plan._replace(warmup_sweeps=options.num_warmup * plan.sweeps, may_learn=False)
    if options.num_samples is not None:
        plan = plan._replace(draws=options.num_samples)
    else:
        shape = candidate.data.whole.num_rows, candidate.n_components, len(candidate.data.names)
        seconds = work_of_sweep(*shape, candidate.variant)
        if seconds > SETTINGS.slow_sweep_seconds:
            plan = plan._replace(draws=SETTINGS.short_first_draws)
        affordable = SETTINGS.budget_seconds / seconds
        budget = max(affordable, SETTINGS.min_budget_sweeps)
        # Fewer than four chains must each be longer, to give as many draws.
        factor = max(1, 4 / options.num_chains)
        plan = plan._replace(draws=int(factor * plan.draws), budget=int(factor * budget))
    with candidate.peers.together():
        check_plan(candidate, plan)
    return plan


def check_plan(candidate: Candidate, plan: Plan) -> None:
    """Refuse a run whose rows and draws would not fit in memory."""
    options = candidate.options
    own = candidate.data.own
    n, p = own.x.shape
    n_components = candidate.n_components
    chains = options.num_chains
    running = min(chains, count_cores())
    # These formulas give the peak number of float64 values in memory, for each row and for each
    # draw. Their coefficients were measured.
    width = Padding(candidate.variant, n_components, p).width
    of_row = 3 * p + 3 * n_components + running * (2 * width + 6)
    if own.resolution is not None or own.censored is not None or candidate.data.whole.missing_cells:
        of_row += width * (3 + 3 * chains + 4 * running)
    of_draw = 3 * n_components * (p + 1) ** 2
    kept = chains * (max(plan.draws, SETTINGS.max_draws // 2) if plan.budget else plan.draws)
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
