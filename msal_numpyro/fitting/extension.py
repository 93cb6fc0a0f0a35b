"""`Result.extend`: run a finished fit's chains on from their last draws.

A draw is all that a chain needs, since the latent variables are drawn afresh from it. The moves
are tuned again in a warm-up that is discarded, so a saved fit need not hold their state.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from msal_numpyro.errors import InputError, PriorWarning
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.dataset import restore
from msal_numpyro.fitting.gibbs import examined, judge_of, posterior_of, to_result
from msal_numpyro.fitting.options import Options
from msal_numpyro.fitting.recipe import Recipe
from msal_numpyro.fitting.run_length import Plan, check_plan, make_plan
from msal_numpyro.fitting.sampling import Run, extended, first_draws
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.fitting.warmup import adapting
from msal_numpyro.model.hierarchy import LearnedPrior
from msal_numpyro.model.parameters import Hyperparameters, factored, rescaled
from msal_numpyro.model.prior import Prior
from msal_numpyro.posterior.diagnostics import Diagnostics, forecast
from msal_numpyro.result import Result
from msal_numpyro.runtime.chains import Runner, Services, picked
from msal_numpyro.runtime.checkpoint import Journal
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.forking import check_not_forked
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.progress import Progress
from msal_numpyro.sampler.chain import Chain, Draws
from msal_numpyro.tables.arguments import check_count

# The user has asked to go on, so allow this multiple of the forecast number of sweeps, in case the
# forecast is too low.
_BUDGET_PER_FORECAST = 3
# A short run's forecast means little, so always allow this multiple of the budget of `fit`.
_BUDGET_PER_DEFAULT = 5
# Fewer draws of each chain cannot show which directions are slow.
_MIN_DRAWS_TO_LEARN = 100


def extend(
    result: Result,
    num_samples: int | None,
    progress_bar: bool | None,
    judge: Callable[[Result], Diagnostics] | None = None,
) -> Result:
    """Return a longer fit. `Result.extend` describes the arguments, and `Recipe` the `judge`."""
    _check_extendable(result)
    options = _options(result, progress_bar)
    options.recipe = Recipe(judge=judge)
    options.counts = result._observed.counts
    verdict = judge(result) if judge else result.diagnostics
    if num_samples is not None:
        num_samples = check_count("num_samples", num_samples)
    elif verdict.converged:
        return result
    check_not_forked()
    # These problems come from the table, the search or the selection, which are not repeated.
    inherited = tuple(
        problem
        for problem in result.diagnostics.problems
        if not problem.cause
        and problem.category is not PriorWarning
        and problem.code != "cluster_in_one_group"
    )
    data = replace(restore(result, options), problems=inherited)
    candidate = Candidate(data, options, Peers(None), result.n_components, result._variant)
    # Each extension of a fit has a random stream of its own.
    number = result.settings.get("extensions", 0) + 1
    rng = np.random.default_rng(np.random.SeedSequence(options.seed, spawn_key=(number,)))
    with closing(Progress(options.progress_bar)) as progress, jax_settings():
        services = Services(rng, candidate.peers, Journal(None, {}, candidate.peers), progress)
        longer = _continued(result, candidate, services, num_samples, verdict)
    longer.settings = result.settings | longer.settings | {"extensions": number}
    longer.settings |= {name: result.settings[name] for name in ("num_warmup", "num_samples")}
    longer.selection = None if result.selection is None else result.selection.copy()
    return longer


def _check_extendable(result: Result) -> None:
    if result._draws is None:
        raise InputError('EM has no chains to extend. Fit with method="gibbs".')
    if "site_dims" in result.settings:
        raise InputError(
            "A result of fit_model does not hold its model, and so cannot be extended. Call "
            "fit_model again with a larger num_samples."
        )
    rows = result._observed
    if rows.fitted_copies[~np.isnan(rows.x).all(1)].sum() != result._total_rows:
        raise InputError(
            "This fit was shared among hosts and holds only one host's rows, so it cannot be "
            "extended. Fit again with a larger num_samples."
        )


def _options(result: Result, progress_bar: bool | None) -> Options:
    """Return the arguments of the fit, with its lengths left at their defaults."""
    settings = result.settings
    prior: Prior | LearnedPrior | None = result.prior
    if "learned_prior" in settings:
        prior = LearnedPrior(**{k: np.array(v) for k, v in settings["learned_prior"].items()})
    elif "pooling" in result._sites:  # File format 2 only summarised a learned prior.
        prior = None
    same = ("seed", "covariance", "family", "contaminated", "relabel", "num_chains", "keep_latent")
    return Options(
        prior=prior,
        rounding=settings.get("rounding") or _likely_rounding(result),
        progress_bar=progress_bar,
        **{name: settings[name] for name in same},
    )


def _likely_rounding(result: Result) -> object:
    """Infer `rounding=` from the result, since file formats 1 and 2 did not store it."""
    if any(result.diagnostics.rounding):
        return result.diagnostics.rounding
    # Even if no column was rounded, repeated rows may have been given small intervals. A result
    # with counts does not store those intervals, so they have to be detected again.
    rows = result._observed
    return None if rows.resolution is None and rows.counts is None else "auto"


def _continued(
    result: Result,
    candidate: Candidate,
    services: Services,
    num_samples: int | None,
    verdict: Diagnostics,
) -> Result:
    """Warm up from the last draws, and sample."""
    old = _standardised_draws(result, candidate)
    n_chains, length = old.log_likelihood.shape
    # Old draws are kept only if a warm-up preceded them, which is not so after screening, and if
    # they have the statistics that the convergence rule needs, which file formats 1 and 2 lack.
    # Otherwise they only supply the starting values.
    keeps_draws = bool(result._statistics and result.diagnostics.num_warmup)
    plan = _plan(verdict, candidate, num_samples, length if keeps_draws else 0)
    options = candidate.options
    runner = Runner(
        posterior_of(candidate, candidate.data.own), services, None, options.keep_latent
    )

    services.progress.stage("warming up")
    chains = [Chain(picked(old.components, (k % n_chains, -1))) for k in range(options.num_chains)]
    chains, warm = adapting(runner, plan.warmup_sweeps, chains)
    # Look for slow directions in the new warm-up as well as in the old draws. The old chains may
    # have had a move along such a direction, and then their draws do not show it as slow.
    for draws in (picked(warm, np.s_[:, 1::2]), old):
        if draws.log_likelihood.shape[1] >= _MIN_DRAWS_TO_LEARN:
            chains = runner.with_slow_directions(chains, draws.components) or chains

    services.progress.stage("sampling")
    earlier_warmup = (result.diagnostics.num_warmup or 0) * plan.sweeps
    run = Run(chains, earlier_warmup, old) if keeps_draws else Run(chains, plan.warmup_sweeps)
    run = first_draws(runner, plan, run)
    sampled = extended(candidate, runner, plan, run, judge=judge_of(candidate))
    return to_result(candidate, examined(candidate, sampled))


def _plan(found: Diagnostics, candidate: Candidate, num_samples: int | None, kept: int) -> Plan:
    """Return the plan for a run that already has `kept` of the judged draws in each chain."""
    default = make_plan(candidate)
    length = found.num_samples or 0
    sweeps = found.sweeps_per_draw or 1
    if num_samples is None:
        # Start by adding a quarter to the length, or by reaching that of a default first run. The
        # forecast then decides how many more draws to make.
        total = max(length + length // 4, default.draws)
        needed = forecast(found) or 0
        budget = max(
            _BUDGET_PER_FORECAST * needed, length * sweeps + _BUDGET_PER_DEFAULT * default.budget
        )
    else:
        total = length + num_samples
        budget = 0
    # There is no warm-up on a subsample here, so a long table too needs the usual length.
    plan = Plan(total, sweeps, budget, SETTINGS.warmup_sweeps)
    check_plan(candidate, plan)
    return plan._replace(draws=total - kept, may_learn=not kept)


def _standardised_draws(result: Result, candidate: Candidate) -> Draws:
    """Return the result's draws as the sampler made them. This inverts `to_result`."""
    assert result._draws is not None and result._trace is not None
    centre = candidate.data.centre
    scale = candidate.scale
    sites = dict(result._sites)
    hyper = None
    if "pooling" in sites:
        hyper = Hyperparameters._make(map(sites.pop, Hyperparameters._fields))
        units = candidate.variant.scales.one_site(np.outer(scale, scale))
        hyper = hyper._replace(shared_scale=hyper.shared_scale / units)
    statistics = result._statistics
    shift = result._total_rows * np.log(scale).sum() - candidate.data.log_jacobian
    return Draws(
        components=factored(rescaled(result._draws, -centre / scale, 1 / scale), hyper),
        log_likelihood=result._trace + shift,
        nearest=np.where(statistics.get("at_guard", False), 0, np.inf),
        counts=statistics.get("rows_in_component"),
        sites=sites,
    )
