"""The story of a Bayesian fit: search starts, warm up, sample, relabel, diagnose."""

from collections.abc import Callable

import numpy as np

from msal_numpyro.fitting import doubts
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.run_length import make_plan
from msal_numpyro.fitting.sampling import Sampled, sample
from msal_numpyro.fitting.search import Search
from msal_numpyro.fitting.warmup import warm_up, warm_up_from_pilot
from msal_numpyro.model.hierarchy import as_fixed, typical_shared
from msal_numpyro.model.parameters import Parameters, Shared, rescaled
from msal_numpyro.model.prior import rescaled_prior
from msal_numpyro.model.variants.cells import Bounded, Exact, Unbounded
from msal_numpyro.posterior.mass import Estimate, prior_shares
from msal_numpyro.result import Result
from msal_numpyro.runtime.chains import Posterior, Runner
from msal_numpyro.runtime.checkpoint import Journal
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.progress import Progress
from msal_numpyro.tables.observed import Observed

Promising = Callable[[dict[str, float]], bool]


@jax_settings()
def fit_gibbs(
    candidate: Candidate, journal: Journal, progress: Progress, promising: Promising | None
) -> Result:
    """A run is extended only while its criteria are `promising`."""
    data, options, title = candidate.data, candidate.options, f"G = {candidate.size}"
    plan, rng = make_plan(candidate), np.random.default_rng(options.seed)
    whole = pilot = _posterior(candidate, data.own)
    services = rng, candidate.peers, journal, progress
    runner = on_pilot = Runner(whole, *services, mesh=options.mesh, keep_latent=options.keep_latent)
    if plan.uses_pilot:
        pilot = _posterior(candidate, data.sample)
        on_pilot = Runner(pilot, *services)

    progress.stage(f"{title}, searching")
    search = Search(on_pilot, pilot, rng)
    modes = search.run()

    progress.stage(f"{title}, warming up")
    sweeps = None if options.num_warmup is None else options.num_warmup * plan.sweeps
    if plan.uses_pilot:
        warm = warm_up_from_pilot(
            search, runner, modes[0], options.num_chains, sweeps, data.whole.num_rows
        )
    else:
        warm = warm_up(search, modes[0], options.num_chains, sweeps)

    def is_promising(draws: Parameters) -> bool:
        estimate = rescaled(candidate.variant.estimate(draws), data.centre, candidate.scale)
        return promising is None or promising(candidate.criteria(estimate))

    progress.stage(f"{title}, sampling")
    sampled = sample(candidate, runner, plan, warm, is_promising if promising else None)

    params, shared = candidate.variant.estimate(sampled.trace.params), sampled.shared
    typical = shared and typical_shared(Shared(*(v.reshape(-1, *v.shape[2:]) for v in shared)))
    estimate = Estimate(params, typical, whole.prior, candidate.variant.scales, data.whole.num_rows)
    found = doubts.with_prior_shares(
        sampled.found, prior_shares(estimate), candidate.classes, bool(shared)
    )
    found = doubts.with_rival(found, search.rival(modes + warm.modes, params, typical))
    return _in_data_units(candidate, sampled._replace(found=found), estimate)


def _posterior(candidate: Candidate, rows: Observed) -> Posterior:
    data, scale = candidate.data, candidate.scale
    cells = Exact() if rows.resolution is None else Bounded()
    return Posterior(
        candidate.numbered(rows).standardised(data.centre, scale),
        candidate.variant,
        Unbounded() if data.whole.missing_cells else cells,
        rescaled_prior(candidate.prior, -data.centre / scale, 1 / scale),
    )


def _in_data_units(candidate: Candidate, sampled: Sampled, estimate: Estimate) -> Result:
    centre, scale, variant = candidate.data.centre, candidate.scale, candidate.variant
    params, prior = rescaled(estimate.params, centre, scale), candidate.prior
    sites = dict(zip(variant.row_sites, sampled.latent or (), strict=False))
    if sampled.shared and estimate.shared:
        prior = as_fixed(prior, params.mu, params.sigma, estimate.shared)
        units = variant.scales.site(np.outer(scale, scale)[None]).reshape(
            estimate.shared.shared_scale.shape
        )
        sites |= sampled.shared._replace(shared_scale=units * sampled.shared.shared_scale)._asdict()
    return candidate.result(
        params,
        sampled.found,
        prior=prior,
        _draws=rescaled(sampled.trace.params, centre, scale),
        _trace=sampled.trace.log_likelihood - estimate.rows * np.log(scale).sum(),
        _sites=sites,
    )
