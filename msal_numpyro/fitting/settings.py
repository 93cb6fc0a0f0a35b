"""Every tuning number of the search, the warm-up, the run's length and the choice among models.

None of them changes what is sampled, or the convergence rule. `python -m benchmarks.ablation`
switches the heuristics off in turn, and docs/method.md has what each one buys.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The numbers, in the order in which `fit` comes to them."""

    # Two partitions count as one mode if every component differs by less than this Jaccard
    # distance, among the rows that both assign confidently. Short runs in one mode differ by a few
    # percent.
    same_mode_distance: float = 0.15
    # A row is assigned confidently if its largest responsibility is at least this. Other rows
    # change component even between runs in the same mode.
    sure_responsibility: float = 0.9
    # Estimates of the log evidence that are this close do not tell two modes apart. It is the
    # error that tests/posterior/test_evidence.py allows them.
    evidence_error: float = 4.0

    # This many sweeps bring a chain near a mode, though not yet to its highest density.
    start_sweeps: int = 40
    # The most rounds of splitting and merging, for each component beyond the first.
    split_merge_rounds: int = 2
    # This many of the best distinct modes are run on, for this many sweeps, before they are ranked.
    shortlist: int = 4
    shortlist_sweeps: int = 100
    # A mode is left off the shortlist if its log evidence trails the best by more than further
    # sweeps could make up: `climb_errors` times `evidence_error`, plus `climb_per_row` for each
    # row.
    climb_errors: float = 5.0
    climb_per_row: float = 0.05
    # Another mode is reported as a rival if its log evidence is within this much of the reported
    # mode's. The margin is wide because a short run may miss a mode's best locations: a mode and
    # its mirror image, which should tie, have scored 5 apart.
    rival_margin: float = 8.0

    # The moves' normal approximations need about this many sweeps of warm-up.
    warmup_sweeps: int = 300
    # A long table first warms up on its subsample, where sweeps are cheap enough to run this many
    # and so learn the slow directions too. The shorter warm-up that follows on all rows only has to
    # move the chains to the centre of the full posterior.
    subsample_warmup_sweeps: int = 1000
    long_warmup_sweeps: int = 150
    # After a shorter warm-up, the chains are still too unsettled to compare.
    min_sweeps_to_compare: int = 100

    # Each of four chains makes this many draws before convergence is first checked. That is enough
    # if their autocorrelation is low.
    first_draws: int = 500
    sweeps_per_draw: int = 2
    # If a sweep is estimated to take longer than this, convergence is first checked after only
    # `short_first_draws`. The same goes for a long table, whose draws are nearly independent.
    slow_sweep_seconds: float = 0.001
    short_first_draws: int = 250
    # If the first run's smallest ESS is below this, its draws are used to learn the slow directions
    # (those of high autocorrelation), and sampling starts again with moves along them.
    slow_ess: float = 250.0
    # Moves along the slow directions seldom speed up mixing by more than this factor. So they are
    # not learned if the run is forecast to need more than this multiple of its budget.
    directions_gain: float = 3.0
    # A run is extended only if it is forecast to converge within its budget. The budget is the
    # number of sweeps that one chain can make in this many seconds, as `work_of_sweep` estimates
    # it. A large problem is still allowed `min_budget_sweeps`.
    budget_seconds: float = 16.0
    min_budget_sweeps: int = 2000
    # An extension multiplies the run's length by at most this, since a forecast is rough.
    max_growth: float = 2.0
    # Beyond this many draws a chain, an extended run is thinned, to bound its memory and its file.
    max_draws: int = 2000

    # The search over the number of components first tries `first_candidates` values, and adds none
    # beyond `max_components`.
    first_candidates: int = 3
    max_components: int = 12
    # The predictive criterion can dip and rise again, so go on this far past its best value.
    patience: int = 2
    # Screening gives each candidate two chains of this many draws. Its predictive score is then
    # taken to be within `screening_error` of the score from a whole run.
    screening_draws: int = 80
    screening_error: float = 3.0
    # Screened candidates are searched, warmed up and given a first run until this many of them have
    # a non-degenerate fit. Degenerate and failed fits do not count towards the limit.
    max_whole_runs: int = 3
    # Only the best of those is extended. Extending hardly changes a score, so a candidate more than
    # this far behind cannot win, and its chains are dropped to free their memory.
    losing_margin: float = 10.0


SETTINGS = Settings()
