"""Start a candidate's chains around its main mode, and take them to the record of their fit."""

from typing import NamedTuple

import numpy as np

from msal_numpyro.data.observed import Observed
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.problems_of_estimate import estimate_of, examined
from msal_numpyro.fitting.run_length import Plan, is_long
from msal_numpyro.fitting.sampling import Chains, ConvergenceRule, sample
from msal_numpyro.fitting.search import Mode, Search
from msal_numpyro.fitting.summary import summarise
from msal_numpyro.fitting.warmup import warm_up, warm_up_long
from msal_numpyro.posterior.record import Fit
from msal_numpyro.runtime.driver import Driver
from msal_numpyro.runtime.mixture_kernel import MixtureKernel, StandardPosterior
from msal_numpyro.runtime.session import Session
from msal_numpyro.sampler.guard import default_threshold


class Started(NamedTuple):
    """Chains that are ready to sample, with the search that placed them and the modes it met."""

    driver: Driver
    chains: Chains
    search: Search
    modes: list[Mode]


def posterior_of(candidate: Candidate, rows: Observed, n_rows: int) -> StandardPosterior:
    """Return the candidate's posterior given this host's part of `n_rows` rows."""
    data = candidate.data
    return StandardPosterior(
        rows.standardised(data.centre, candidate.scale),
        candidate.variant,
        bool(data.overview.missing_cells or data.overview.censored_cells),
        candidate.standard_prior,
        float(default_threshold(n_rows, len(data.scale))),
        0 if rows.group is None else len(data.table.groups),
    )


def driver_for(candidate: Candidate, session: Session, rng: np.random.Generator) -> Driver:
    """Return the driver of chains on all the rows."""
    options = candidate.options
    posterior = posterior_of(candidate, candidate.data.local, candidate.data.overview.num_rows)
    kernel = MixtureKernel(posterior, session.peers, options.mesh, options.keep_latent)
    return Driver(kernel, session, rng)


def search_for(candidate: Candidate, session: Session) -> Search:
    """Return the search, which takes a subsample of a long or sharded table, and pools groups."""
    rng = np.random.default_rng(candidate.options.seed)
    if not _searches_subsample(candidate):
        return Search(driver_for(candidate, session, rng), candidate, candidate.data.local)
    rows = candidate.data.sample._replace(group=None)
    kernel = MixtureKernel(posterior_of(candidate, rows, len(rows.x)), session.peers)
    return Search(Driver(kernel, session, rng), candidate, rows)


def start(candidate: Candidate, plan: Plan, search: Search, known: Mode | None = None) -> Started:
    """Search, beginning with any mode that is `known` from screening, and warm up."""
    driver = search.driver
    progress = driver.session.progress
    if _searches_subsample(candidate):
        driver = driver_for(candidate, driver.session, driver.rng)
    search.compile_ahead(driver)
    progress.stage(f"G = {candidate.n_components}, searching")
    modes = search.thorough(known)

    progress.stage(f"G = {candidate.n_components}, warming up")
    lengths = candidate.options.num_chains, plan.warmup_sweeps
    if driver is search.driver:
        states, met = warm_up(search, modes[0], *lengths)
    else:
        states, met = warm_up_long(
            search, driver, modes[0], *lengths, candidate.data.overview.num_rows
        )
    progress.stage(f"G = {candidate.n_components}, sampling")
    return Started(driver, Chains(states, plan.warmup_sweeps, plan.sweeps), search, modes + met)


def _searches_subsample(candidate: Candidate) -> bool:
    is_plain = candidate.options.mesh is None and not candidate.data.table.groups
    return is_long(candidate) or not is_plain


def sampled_fit(candidate: Candidate, started: Started, plan: Plan) -> tuple[Fit, Started]:
    """Sample and summarise. The chains are returned too, so that a larger plan can go on."""
    chains, sampled = sample(started.driver, started.chains, plan, ConvergenceRule(candidate))
    estimate = estimate_of(candidate, sampled.draws)
    rivals = started.search.rivals(started.modes, estimate, sampled.draws.sites)
    diagnostics = examined(candidate, sampled.draws, sampled.diagnostics, rivals)
    return summarise(candidate, sampled.draws, diagnostics), started._replace(chains=chains)
