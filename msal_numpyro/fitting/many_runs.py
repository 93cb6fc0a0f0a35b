"""Add short runs until their consensus is stable, or until a budget of work is spent."""

import math
from dataclasses import replace

import numpy as np

from msal_numpyro.fitting.options import options_of
from msal_numpyro.fitting.pool import Pool, Request, restored_pool
from msal_numpyro.fitting.run_model import RunModels
from msal_numpyro.fitting.short_run import Outcome, ShortRun
from msal_numpyro.posterior.consensus import Consensus, compared, consensus_of
from msal_numpyro.runtime.checkpoint import Step
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.forking import check_not_forked
from msal_numpyro.runtime.session import Session, opened
from msal_numpyro.runtime.threads import in_threads
from msal_numpyro.tables.arguments import check_count
from msal_numpyro.tables.limits import MAX_RUNS

# Fewer runs than this tell their own stability too poorly.
FIRST_RUNS = 8
# Runs are then added this many at a time, which keeps a few cores busy.
_FURTHER_RUNS = 4
# They are added until the stability reaches this, which leaves a margin over the rule.
_WANTED_STABILITY = 0.93
# They stop once they have taken about this many seconds of one core. That keeps the wait
# for a table with no clear clusters near that for any other.
_BUDGET_SECONDS = 4.0
# Beyond this many, the consensus hardly changes.
_MAX_RUNS = 24


def sample_runs(
    pool: Pool, session: Session, n_runs: int | None, earlier: Consensus | None = None
) -> Consensus:
    """Make `n_runs` runs, or as many as are needed, and add them to any `earlier` ones."""
    options, merging, choices = pool.request
    models = RunModels(pool)
    session.progress.stage("runs", unit="runs")
    session.progress.waiting_for(ShortRun(models, 0).compile_ahead())
    old = earlier.runs if earlier else []
    rows = pool.data.local.take(pool.sample)
    outcomes: list[Outcome] = []
    more = n_runs or max(FIRST_RUNS, options.num_chains)
    while more:
        first = len(old) + len(outcomes)
        outcomes += _runs(models, range(first, first + more), session)
        runs = old + [outcome.run for outcome in outcomes]
        agreement = compared(runs, rows, merging.n_clusters)
        work = sum(outcome.work for outcome in outcomes)
        is_spent = work >= _BUDGET_SECONDS or len(outcomes) >= _MAX_RUNS
        more = (
            0 if n_runs or is_spent or agreement.stability >= _WANTED_STABILITY else _FURTHER_RUNS
        )

    # Of the earlier runs, only the one that was most typical has kept its whole fit.
    typical = len(old) + int(np.argmax(agreement.typicality[len(old) :]))
    if earlier and agreement.typicality[earlier.typical] > agreement.typicality[typical]:
        typical = earlier.typical
        fit = earlier.fit
    else:
        outcome = outcomes[typical - len(old)]
        fit = models.fit(outcome.positions, outcome.draws)
    session.progress.stage("labelling")
    return consensus_of(
        fit, typical, runs, agreement, pool.table_rows[pool.sample], merging, choices
    )


def extend(
    consensus: Consensus, runs: int | None, num_samples: int | None, progress_bar: bool | None
) -> Consensus:
    """Return a consensus of more runs. `Clusters.extend` describes the arguments."""
    check_not_forked()
    fit = consensus.fit
    if runs is None and num_samples is not None:
        draws_of_run = fit.diagnostics.num_samples or 1
        runs = min(math.ceil(check_count("num_samples", num_samples) / draws_of_run), _MAX_RUNS)
    runs = None if runs is None else check_count("runs", runs, maximum=MAX_RUNS)
    lengths = {name: fit.settings[name] for name in ("num_warmup", "num_samples")}
    options = replace(options_of(fit, progress_bar), **lengths)
    request = Request(options, consensus.merging, consensus.choices)
    pool = restored_pool(fit.table, fit.classes[fit.known_components].tolist(), request)
    # Some problems of the table were found as it was read, which is not repeated.
    problems = tuple(problem for problem in fit.diagnostics.problems if not problem.cause)
    pool = replace(pool, data=replace(pool.data, problems=problems))
    with opened(pool.data.peers, options.progress_bar) as session:
        return sample_runs(pool, session, runs, consensus)


def _runs(models: RunModels, numbers: range, session: Session) -> list[Outcome]:
    """Make these runs on all cores, apart from any that a checkpoint holds."""
    session.progress.expect(len(numbers))
    found: list[Outcome] = []
    while len(found) < len(numbers) and (step := session.journal.replay()):
        found.append(step.draws)
    session.progress.advance(len(found))
    runs = [ShortRun(models, number) for number in numbers[len(found) :]]
    for outcome in in_threads(jax_settings()(ShortRun.outcome), runs):
        found.append(session.journal.record(Step([], outcome), []).draws)
        session.progress.advance(1)
    return found
