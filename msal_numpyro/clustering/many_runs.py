"""Add short runs until their consensus is stable, or until a budget of work is spent."""

from dataclasses import replace

import numpy as np

from msal_numpyro.clustering.agreement import (
    Agreement,
    Comparison,
    joined_like,
    normalised,
    stability,
)
from msal_numpyro.clustering.consensus import Consensus, consensus_of
from msal_numpyro.clustering.naming import Clustering
from msal_numpyro.clustering.pool import Pool, Request, restored_pool
from msal_numpyro.clustering.run_model import RunModels
from msal_numpyro.clustering.short_run import Outcome, ShortRun
from msal_numpyro.clustering.votes import Runs
from msal_numpyro.fitting.options import options_of
from msal_numpyro.runtime.checkpoint import Step
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.forking import check_not_forked
from msal_numpyro.runtime.session import Session, opened
from msal_numpyro.runtime.threads import in_threads

# Fewer runs than this tell their own stability too poorly. Half as many are then added at a time,
# up to three times as many, beyond which the consensus hardly changes.
FIRST_RUNS = 8
# They are added until the stability reaches this, which leaves a margin over the rule.
_WANTED_STABILITY = 0.93
# They stop once they have taken about this many seconds of one core. That keeps the wait
# for a table with no clear clusters near that for any other.
_BUDGET_SECONDS = 3.0


def sample_runs(
    pool: Pool, session: Session, n_runs: int | None, earlier: Clustering | None = None
) -> Consensus:
    """Make `n_runs` runs, or as many as are needed, and add them to any `earlier` ones."""
    _, merging, choices = pool.request
    models = RunModels(pool)
    session.progress.stage("runs", unit="runs")
    program = ShortRun(models, 0).compile_ahead()
    sample = pool.sample
    session.progress.waiting_for(program)
    before = earlier.made_of if earlier else None
    old = before.runs if before else []
    outcomes: list[Outcome] = []
    more = n_runs or FIRST_RUNS
    while more:
        first = len(old) + len(outcomes)
        outcomes += _runs(models, range(first, first + more), session)
        runs = old + [outcome.run for outcome in outcomes]
        comparison = Comparison(runs, sample)
        agreement = comparison.agreement(merging.n_clusters)
        found = stability(agreement.labels, agreement.resampled, sample.chosen.weights)
        work = sum(outcome.work for outcome in outcomes)
        is_spent = work >= _BUDGET_SECONDS or len(outcomes) >= 3 * FIRST_RUNS
        more = 0 if n_runs or is_spent or found >= _WANTED_STABILITY else FIRST_RUNS // 2

    # Of the earlier runs, only the one that was most typical has kept its whole fit.
    typical = len(old) + int(np.argmax(agreement.typicality[len(old) :]))
    typicality = agreement.typicality
    if earlier and before and (earlier.naming or typicality[before.typical] >= typicality[typical]):
        typical = before.typical
        fit = earlier.fit
    else:
        outcome = outcomes[typical - len(old)]
        fit = models.fit(outcome.positions, outcome.draws)
    session.progress.stage("labelling")
    made_of = Runs(runs, typical, fit, sample.chosen, merging, choices)
    if earlier is None or earlier.naming is None:
        return consensus_of(made_of, agreement)

    # Named clusters stay. The new runs vote on their borders, and all tell their stability.
    parts, target = earlier.naming
    new = comparison.ballots_for(parts.labels[sample.chosen.positions], target)[len(old) :]
    ballots = normalised([len(old) * run.ballot for run in old] + new)
    labels = comparison.labels_by(ballots)
    agreement = Agreement(ballots, labels, typicality, joined_like(labels, agreement.resampled))
    return consensus_of(made_of, agreement, parts.classes.tolist()).named_like(earlier)


def extend(
    consensus: Clustering, made_of: Runs, n_runs: int | None, progress_bar: bool | None
) -> Consensus:
    """Return a consensus of more runs. `Clusters.extend` describes the arguments."""
    check_not_forked()
    fit = consensus.fit
    request = Request(options_of(fit, progress_bar), consensus.merging, made_of.choices)
    pool = restored_pool(fit.table, fit.classes[fit.known_components].tolist(), request)
    # Some problems of the table were found as it was read, which is not repeated.
    problems = tuple(problem for problem in fit.diagnostics.problems if not problem.cause)
    pool = replace(pool, data=replace(pool.data, problems=problems))
    with opened(pool.data.peers, request.options.progress_bar) as session:
        return sample_runs(pool, session, n_runs, consensus)


def _runs(models: RunModels, numbers: range, session: Session) -> list[Outcome]:
    """Make these runs on all cores, apart from any that a checkpoint holds."""
    session.progress.expect(len(numbers))
    found: list[Outcome] = []
    while len(found) < len(numbers) and (step := session.journal.replay()):
        found.append(step.draws)
    session.progress.advance(len(found))

    @jax_settings()
    def outcome_of(number: int) -> Outcome:
        return ShortRun(models, number).outcome()

    for outcome in in_threads(outcome_of, numbers[len(found) :]):
        found.append(session.journal.record(Step([], outcome), []).draws)
        session.progress.advance(1)
    return found
