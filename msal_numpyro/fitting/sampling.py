"""Draw until the convergence rule holds, or more draws would not help."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.run_length import MOST_DRAWS, Plan
from msal_numpyro.fitting.warmup import Warm, with_slow_directions
from msal_numpyro.model.parameters import Hyperparameters, Parameters, each
from msal_numpyro.posterior import relabel
from msal_numpyro.posterior.diagnostics import MIN_ESS, Diagnostics, Trace, diagnose, explain
from msal_numpyro.problems import Cause
from msal_numpyro.runtime.chains import Runner, joined, picked
from msal_numpyro.sampler.chain import Draws, Latent
from msal_numpyro.sampler.guard import default_threshold

# A first run with fewer effective draws is better spent on learning the slow directions.
_SLOW_ESS = 250


class Sampled(NamedTuple):
    """Relabelled draws in standardised units, and how far they can be trusted."""

    trace: Trace
    shared: Hyperparameters | None
    latent: Latent | None
    found: Diagnostics


def sample(
    candidate: Candidate,
    runner: Runner,
    plan: Plan,
    warm: Warm,
    promising: Callable[[Parameters], bool] | None,
) -> Sampled:
    """The run is extended only while its draws are `promising`."""
    variant, sweeps, warmup = candidate.variant, plan.sweeps, warm.sweeps
    chains, draws = runner.advance(warm.chains, plan.draws, sweeps=sweeps)
    may_relearn = candidate.options.num_warmup is None
    while True:
        trace, order = _relabelled(candidate, draws)
        found = diagnose(trace, variant, candidate.classes, candidate.data.names, candidate.fixed)
        more = plan.extension(found, sweeps)
        if not more or (promising and not promising(trace.params)):
            break
        slow = may_relearn and (found.min_ess or 0) < _SLOW_ESS and (order == order[0, 0]).all()
        may_relearn = False
        if slow and (taught := with_slow_directions(variant, chains, draws.components)):
            warmup += plan.draws * sweeps  # these draws shaped a move, which makes them warm-up
            chains, draws = runner.advance(taught, plan.draws, sweeps=sweeps)
            continue
        if trace.counts.shape[1] + more > MOST_DRAWS:
            draws, sweeps, more = picked(draws, np.s_[:, 1::2]), 2 * sweeps, more // 2
        chains, extra = runner.advance(chains, more, sweeps=sweeps)
        draws = joined([draws, extra])

    shared, latent = draws.components.hyper, draws.latent
    if shared and variant.scales.per_component:
        shared = shared._replace(log_volume=relabel.reorder(shared.log_volume, order))
    if latent:
        part = None if latent.part is None else latent.part.astype(latent.z.dtype)
        latent = Latent(relabel.rename(latent.z, order), latent.w, part)
    if found.cause in (Cause.TOO_FEW_DRAWS, Cause.SLOW_MIXING, Cause.CHAINS_DISAGREE):
        # The ESS grows in proportion to the sweeps.
        growth = max(MIN_ESS / (found.min_ess or 1) - 1, plan.growth)
        found = explain(found, trace, int(growth * trace.counts.shape[1] * sweeps))
    else:
        found = explain(found, trace)
    found = replace(found, num_warmup=warmup // plan.sweeps, sweeps_per_draw=sweeps)
    return Sampled(trace, shared, latent, found)


def _relabelled(candidate: Candidate, draws: Draws) -> tuple[Trace, np.ndarray]:
    params = candidate.variant.unfactored(draws.components)
    order = relabel.find_order(params, candidate.options.relabel, candidate.fixed)
    guard = default_threshold(candidate.data.whole.num_rows, len(candidate.data.names))
    counts, nearest = (relabel.reorder(value, order) for value in (draws.counts, draws.nearest))
    params = each(lambda value: relabel.reorder(value, order), params)
    return Trace(params, draws.log_likelihood, counts, nearest < 20 * guard), order
