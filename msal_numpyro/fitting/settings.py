"""Every tuning number of the search, the warm-up, the run's length and the choice among models.

None of them changes what is sampled, or the convergence rule. `python -m benchmarks.ablation`
switches the heuristics off in turn, and docs/method.md has what each one buys.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The numbers, in the order in which `fit` comes to them."""

    # Two partitions are one mode if no component differs by this Jaccard distance among the rows
    # that both are sure of. One mode's short runs differ by a few percent.
    same_mode_distance: float = 0.15
    # A row is sure if its responsibility is at least this. The others change sides within a mode.
    sure_responsibility: float = 0.9
    # Estimates of the log evidence that are this close do not tell two modes apart. It is the
    # error that tests/posterior/test_evidence.py allows them.
    evidence_error: float = 4.0

    # This many sweeps take a start to its mode, though not yet to the top of it.
    start_sweeps: int = 40
    # Rounds of splitting and merging, for each component beyond the first.
    split_merge_rounds: int = 2
    # With many components, the first round often picks the wrong pair. So allow one round without
    # improvement for each of this many components, up to the limit below.
    components_per_failed_round: int = 4
    max_failed_rounds: int = 2
    # This many of the best distinct modes are run on, for this many sweeps, before they are ranked.
    shortlist: int = 4
    shortlist_sweeps: int = 100
    # A mode is left off the shortlist if it trails the best by more than a short run can still
    # climb. That is a few errors of the evidence, plus an amount for each row.
    climb_errors: float = 5.0
    climb_per_row: float = 0.05
    # A short run need not find a partition's best locations: even a mirror image has scored 5 less.
    # So another mode is a rival if it trails by under this much.
    rival_margin: float = 8.0

    # The moves' normal approximations need about this many sweeps of warm-up.
    warmup_sweeps: int = 300
    # A long table warms up on its subsample, where this many sweeps are cheap and show the slow
    # directions too. The few that follow on all rows need only find the posterior's centre.
    subsample_warmup_sweeps: int = 1000
    long_warmup_sweeps: int = 150
    # After a shorter warm-up, the chains are still too unsettled to compare.
    min_sweeps_to_compare: int = 100

    # The first run of each of four chains. It meets the rule if draws are only a little correlated.
    first_draws: int = 500
    sweeps_per_draw: int = 2
    # Where a sweep takes longer than this, the rule is first tried after fewer draws. So it is on
    # a long table, whose draws are nearly independent.
    dear_sweep_seconds: float = 0.001
    short_first_draws: int = 250
    # A first run with fewer effective draws is better spent on learning the slow directions.
    slow_ess: float = 250.0
    # Moves along them seldom speed a run up by more than this, so a slower one is given up.
    directions_gain: float = 3.0
    # A run is extended only while it is forecast to converge within this many seconds of one core
    # for each chain, by `work_of_sweep`; but it may always reach the first number of sweeps, and
    # never more than the second.
    budget_seconds: float = 16.0
    min_budget_sweeps: int = 2000
    max_budget_sweeps: int = 64_000
    # An extension multiplies the run's length by between these. Smaller steps would spend their
    # time on diagnostics, and larger ones would trust the forecast too far.
    min_growth: float = 1.25
    max_growth: float = 2.0
    # Beyond this many draws a chain, an extended run is thinned, to bound its memory and its file.
    max_draws: int = 2000

    # The search over the number of components starts with this many candidates, and ends here.
    first_candidates: int = 3
    max_components: int = 12
    # The predictive criterion can dip and rise again, so go on this far past its best value.
    patience: int = 2
    # Screening gives each candidate two chains of this many draws, which rank it to within the
    # error below.
    screening_draws: int = 80
    screening_error: float = 3.0
    # At most this many screened candidates are searched, warmed up and given a first run.
    max_whole_runs: int = 3
    # Only the best of those is run longer. Its score hardly changes then, so a candidate this far
    # behind it cannot win, and its chains are let go.
    losing_margin: float = 10.0


SETTINGS = Settings()
