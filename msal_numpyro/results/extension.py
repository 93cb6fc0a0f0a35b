"""`Result.extend`: run a finished fit's chains on from their last draws.

A draw is all that a chain needs, since the latent variables are drawn afresh from it. The moves
are tuned again in a warm-up that is discarded, so a saved fit need not hold their state.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from msal_numpyro.custom import user_fit
from msal_numpyro.data.argument_checks import check_count
from msal_numpyro.errors import InputError, PriorWarning
from msal_numpyro.fitting.candidate import Candidate, default_prior
from msal_numpyro.fitting.dataset import restored_intake, surveyed
from msal_numpyro.fitting.options import Options, options_of
from msal_numpyro.fitting.problems_of_estimate import examined
from msal_numpyro.fitting.run_length import WARMUP_SWEEPS, Plan, check_plan, make_plan
from msal_numpyro.fitting.sampling import Chains, ConvergenceRule, Sampled, sample
from msal_numpyro.fitting.starting import driver_for
from msal_numpyro.fitting.summary import summarise, with_group_problems
from msal_numpyro.fitting.warmup import adapting
from msal_numpyro.io.saved.migrations import prior_of
from msal_numpyro.model.parameters import Hyperparameters, factored, hyper_among
from msal_numpyro.posterior.diagnostics import Diagnostics, forecast
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.record import Fit
from msal_numpyro.runtime.driver import Driver, State, picked
from msal_numpyro.runtime.forking import check_not_forked
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.session import opened
from msal_numpyro.sampler.chain import Chain, Draws
from msal_numpyro.sampler.weights import weights_among

# The user has asked to go on, so allow this multiple of the forecast number of sweeps, in case the
# forecast is too low.
_BUDGET_PER_FORECAST = 3
# A short run's forecast means little, so always allow this multiple of the budget of `fit`.
_BUDGET_PER_DEFAULT = 5
# Fewer draws of each chain cannot show which directions are slow.
_MIN_DRAWS_TO_LEARN = 100


@dataclass(frozen=True)
class ClusterRule(ConvergenceRule):
    """The stopping rule of merged components: only their clusters need converge."""

    clusters_of: Callable[[Fit], Partition]

    def verdict(self, sampled: Sampled) -> Diagnostics:
        fit = summarise(self.candidate, sampled.draws, sampled.diagnostics)
        return self.clusters_of(fit).diagnostics


def extend(
    partition: Partition,
    num_samples: int | None,
    progress_bar: bool | None,
    clusters_of: Callable[[Fit], Partition] | None = None,
) -> Fit:
    """Return a longer fit, as `Result.extend` does. Only any `clusters_of` it need converge."""
    fit = partition.fit
    _check_extendable(fit)
    num_samples = None if num_samples is None else check_count("num_samples", num_samples)
    if num_samples is None and partition.diagnostics.converged:
        return fit
    check_not_forked()
    options = options_of(fit, progress_bar)
    # Each extension of a fit has a random stream of its own.
    number = fit.settings.get("extensions", 0) + 1
    rng = np.random.default_rng(np.random.SeedSequence(options.seed, spawn_key=(number,)))
    # These problems come from the table, the search or the selection, which are not repeated.
    inherited = tuple(
        problem
        for problem in fit.diagnostics.problems
        if not problem.cause
        and problem.category is not PriorWarning
        and problem.code not in ("cluster_in_one_group", "misfitted_regressor")
    )
    with opened(Peers(None), options.progress_bar) as session:
        model = user_fit.model_of(fit)
        candidate = (
            user_fit.candidate_of(model, options) if model else restored_candidate(fit, options)
        )
        candidate = replace(candidate, data=replace(candidate.data, problems=inherited))
        old = _standardised_draws(fit, candidate)
        last = [picked(old, (k % len(old.counts), -1)) for k in range(options.num_chains)]
        if model:
            driver, states = user_fit.restarted(model, candidate, last, session, rng)
        else:
            driver = driver_for(candidate, session, rng)
            states = [Chain(one.components, weights=weights_among(one.sites)) for one in last]
        plan = _plan(partition.diagnostics, candidate, num_samples)
        chains = _warmed_up(driver, states, old, plan, fit)
        rule = ClusterRule(candidate, clusters_of) if clusters_of else ConvergenceRule(candidate)
        draws, found, _ = sample(driver, chains, plan._replace(may_learn=not chains.draws), rule)[1]
        longer = summarise(candidate, draws, examined(candidate, draws, found, []))
        longer = user_fit.under_model(longer, model, candidate) if model else longer
    settings = fit.settings | {"extensions": number}
    return with_group_problems(replace(longer, settings=settings, selection=fit.selection))


def _check_extendable(fit: Fit) -> None:
    if fit.draws is None:
        raise InputError('EM has no chains to extend. Fit with method="gibbs".')
    if fit.user and not fit.user.function:
        raise InputError(
            "A saved result of fit_model does not hold its model, and so cannot be extended. Call "
            "fit_model again with a larger num_samples."
        )
    rows = fit.table.rows
    if rows.fitted_copies[~rows.is_blank].sum() != fit.table.total_rows:
        raise InputError(
            "This fit was shared among hosts and holds only one host's rows, so it cannot be "
            "extended. Fit again with a larger num_samples."
        )


def restored_candidate(fit: Fit, options: Options) -> Candidate:
    """Return the model that a fit was made of, unless that is a user's own."""
    data = surveyed(restored_intake(fit.table, list(range(fit.n_components))), options, Peers(None))
    prior = prior_of(fit) or default_prior(data, fit.n_components)
    classes = fit.classes.tolist()
    relabel = fit.settings["relabel"]
    return Candidate(data, options, fit.variant, classes, fit.known_components, prior, relabel)


def _warmed_up(driver: Driver, states: list[State], old: Draws, plan: Plan, fit: Fit) -> Chains:
    """Tune the moves again, and return the chains with those of the old draws that are kept."""
    driver.session.progress.stage("warming up")
    states, warm = adapting(driver, states, plan.warmup_sweeps)
    # Look for slow directions in the new warm-up as well as in the old draws. The old chains may
    # have had a move along such a direction, and then their draws do not show it as slow.
    for draws in (picked(warm, np.s_[:, 1::2]), old):
        if draws.log_likelihood.shape[1] >= _MIN_DRAWS_TO_LEARN:
            states = driver.kernel.with_slow_directions(states, draws.components) or states
    driver.session.progress.stage("sampling")

    # Old draws are kept only if a warm-up preceded them, which is not so after screening, and if
    # they have the statistics that the convergence rule needs.
    if not (fit.diagnostics.num_warmup and "at_guard" in fit.posterior.statistics):
        return Chains(states, plan.warmup_sweeps, plan.sweeps)
    unknown = np.full(old.log_likelihood.shape, np.nan)
    statistics = {name: fit.posterior.statistics.get(name, unknown) for name in warm.statistics}
    kept = old._replace(statistics=statistics)
    return Chains(states, fit.diagnostics.num_warmup * plan.sweeps, plan.sweeps, kept)


def _plan(found: Diagnostics, candidate: Candidate, num_samples: int | None) -> Plan:
    default = make_plan(candidate)
    length = found.num_samples or 0
    sweeps = found.sweeps_per_draw or 1
    # There is no warm-up on a subsample here, so a long table too needs the usual length.
    plan = Plan(length + (num_samples or 0), sweeps, 0, WARMUP_SWEEPS)
    if num_samples is None:
        # Start by adding a quarter to the length, or by reaching that of a default first run. The
        # forecast then decides how many more draws to make.
        budget = length * sweeps + _BUDGET_PER_DEFAULT * default.budget
        budget = max(budget, _BUDGET_PER_FORECAST * (forecast(found) or 0))
        plan = plan._replace(draws=max(length + length // 4, default.draws), budget=budget)
    check_plan(candidate, plan)
    return plan


def _standardised_draws(fit: Fit, candidate: Candidate) -> Draws:
    """Return the fit's draws as the sampler made them. This inverts `summarise`."""
    scale = candidate.scale
    shift = -candidate.data.centre / scale
    draws = fit.posterior.rescaled(fit.variant, shift, 1 / scale, -candidate.log_jacobian)
    derived = set(fit.user.dims) - {*fit.user.names, "x_latent"} if fit.user else set()
    dropped = derived | set(Hyperparameters._fields)
    blank = np.zeros(draws.params.pi.shape)
    return Draws(
        components=factored(draws.params, hyper_among(draws.sites)),
        log_likelihood=draws.log_likelihood,
        nearest=np.where(draws.statistics.get("at_guard", blank), 0, np.inf),
        counts=draws.statistics.get("rows_in_component", blank),
        sites={name: value for name, value in draws.sites.items() if name not in dropped},
        statistics={},
    )
