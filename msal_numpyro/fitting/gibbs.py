"""The story of a Bayesian fit: search starts, warm up, sample, relabel, diagnose, extend."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msal_numpyro.fitting import program
from msal_numpyro.fitting.checkpoint import Journal
from msal_numpyro.fitting.plan import MOST_DRAWS, Plan, make_plan
from msal_numpyro.fitting.problem import Problem
from msal_numpyro.fitting.program import Arrays
from msal_numpyro.fitting.progress import Progress
from msal_numpyro.fitting.runner import Runner, Session
from msal_numpyro.fitting.search import Search, typical_shared
from msal_numpyro.fitting.warmup import Warm, warm_up, warm_up_from_pilot, with_slow_directions
from msal_numpyro.model.hierarchy import Shared, as_fixed
from msal_numpyro.model.prior import rescaled_prior
from msal_numpyro.parameters import ROW_LATENTS, Parameters, each, from_site_values, rescaled
from msal_numpyro.posterior import relabel
from msal_numpyro.posterior.diagnostics import Diagnostics, Trace, diagnose
from msal_numpyro.posterior.result import Result
from msal_numpyro.sampler.guard import default_threshold
from msal_numpyro.sampler.starts import Pilot

Promising = Callable[[dict[str, float]], bool]

# A first run with fewer effective draws is better spent on learning the slow directions.
_SLOW_ESS = 250


@program.jax_settings()
def fit_gibbs(
    problem: Problem, journal: Journal, progress: Progress, promising: Promising | None
) -> Result:
    """A run is extended only while its criteria are `promising`."""
    data, options, title = problem.data, problem.options, f"G = {problem.size}"
    plan, prior = make_plan(problem), problem.prior()
    standard_prior = rescaled_prior(prior, -data.centre / problem.scale, 1 / problem.scale)
    session = Session(
        problem, standard_prior, np.random.default_rng(options.seed), journal, progress
    )

    progress.stage(f"{title}, searching")
    rows = problem.standardised(data.own)
    runner = Runner(session, rows, final=True)
    sample = problem.standardised(data.sample) if plan.uses_pilot else rows
    on_pilot = Runner(session, sample, final=False) if plan.uses_pilot else runner
    pilot = Pilot(
        sample.x, sample.known, standard_prior.scale_matrix, problem.size, options.contaminated
    )
    search = Search(on_pilot, pilot, problem.covariance, session.rng, standard_prior)
    modes = search.run()

    progress.stage(f"{title}, warming up")
    sweeps = None if options.num_warmup is None else options.num_warmup * plan.sweeps
    if plan.uses_pilot:
        warm = warm_up_from_pilot(session, search, on_pilot, runner, modes[0], sweeps)
    else:
        warm = warm_up(session, search, runner, modes[0], sweeps)

    progress.stage(f"{title}, sampling")
    trace, latent, found = _sample(session, runner, plan, warm, promising)
    estimate = _point_estimate(trace.params)
    shared = typical_shared({k: v.reshape(-1, *v.shape[2:]) for k, v in latent.items()})
    if shared:
        own = rescaled(estimate, data.centre, problem.scale)
        prior = as_fixed(prior, own.mu, own.sigma, shared)
    return problem.result(
        rescaled(estimate, data.centre, problem.scale),
        _with_rival(found, search.rival(modes + warm.modes, estimate, shared)),
        prior=prior,
        _draws=rescaled(trace.params, data.centre, problem.scale),
        _trace=trace.log_likelihood - data.num_rows * np.log(problem.scale).sum(),
        _latent=latent,
    )


def _sample(
    session: Session, runner: Runner, plan: Plan, warm: Warm, promising: Promising | None
) -> tuple[Trace, Arrays, Diagnostics]:
    """Draw until the convergence rule holds, or more draws would not help."""
    problem, sweeps, warmup = session.problem, plan.sweeps, warm.sweeps
    chains, draws = runner.advance(warm.chains, plan.draws, sweeps=sweeps)
    may_relearn = problem.options.num_warmup is None
    while True:
        trace, order = _relabelled(problem, draws)
        found = diagnose(
            trace, problem.covariance, problem.classes, problem.data.names, problem.fixed
        )
        more = plan.extension(found, sweeps)
        if not more or (promising and not promising(problem.criteria(_estimate(problem, trace)))):
            break
        slow = may_relearn and (found.min_ess or 0) < _SLOW_ESS and (order == order[0, 0]).all()
        may_relearn = False
        if slow and (taught := with_slow_directions(session, chains, draws)):
            warmup += plan.draws * sweeps  # these draws shaped a move, which makes them warm-up
            chains, draws = runner.advance(taught, plan.draws, sweeps=sweeps)
            continue
        if trace.counts.shape[1] + more > MOST_DRAWS:
            draws, sweeps, more = {k: v[:, 1::2] for k, v in draws.items()}, 2 * sweeps, more // 2
        chains, extra = runner.advance(chains, more, sweeps=sweeps)
        draws = {name: np.concatenate([draws[name], extra[name]], 1) for name in draws}

    latent: Arrays = {name: draws[name] for name in ROW_LATENTS if name in draws}
    if latent:
        latent["z"] = relabel.rename(latent["z"], order)
    latent |= {name: draws[name] for name in Shared._fields if name in draws}
    if latent.get("log_volume", np.zeros(())).ndim == 3:
        latent["log_volume"] = relabel.reorder(latent["log_volume"], order)
    return trace, latent, replace(found, num_warmup=warmup // plan.sweeps, sweeps_per_draw=sweeps)


def _relabelled(problem: Problem, draws: Arrays) -> tuple[Trace, np.ndarray]:
    params = from_site_values(draws, problem.covariance)
    order = relabel.find_order(params, problem.options.relabel, problem.fixed)
    guard = default_threshold(problem.data.num_rows, len(problem.data.names))
    count, nearest = (relabel.reorder(draws[name], order) for name in ("counts", "nearest"))
    params = each(lambda value: relabel.reorder(value, order), params)
    return Trace(params, draws["log_likelihood"], count, nearest < 20 * guard), order


def _point_estimate(draws: Parameters) -> Parameters:
    """Posterior means; for the inflation, whose mean may be infinite, the median."""
    means = each(lambda value: value.mean((0, 1)), draws)
    if draws.inflation is None:
        return means
    return replace(means, inflation=np.median(draws.inflation, (0, 1)))


def _estimate(problem: Problem, trace: Trace) -> Parameters:
    return rescaled(_point_estimate(trace.params), problem.data.centre, problem.scale)


def _with_rival(found: Diagnostics, rival: tuple[float, float] | None) -> Diagnostics:
    if rival is None or found.cause in ("empty component", "redundant component"):
        return found
    message = (
        f"A rival mode puts {rival[1]:.0%} of the rows in other components, and its "
        f"log-likelihood differs by {rival[0]:+.1f}. The intervals describe only the mode "
        "reported. Try more components, or compare fits from several seeds."
    )
    return replace(found, rival_mode=True, messages=(message, *found.messages))
