"""Take chains that have been started to the record of their fit."""

from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.problems_of_estimate import estimate_of, examined
from msal_numpyro.fitting.run_length import Plan
from msal_numpyro.fitting.sampling import ConvergenceRule, sample
from msal_numpyro.fitting.starting import Started
from msal_numpyro.fitting.summary import summarise
from msal_numpyro.posterior.record import Fit


def sampled_fit(candidate: Candidate, started: Started, plan: Plan) -> tuple[Fit, Started]:
    """Sample and summarise. The chains are returned too, so that a larger plan can go on."""
    chains, sampled = sample(started.driver, started.chains, plan, ConvergenceRule(candidate))
    estimate = estimate_of(candidate, sampled.draws)
    rivals = started.search.rivals(started.modes, estimate, sampled.draws.sites)
    diagnostics = examined(candidate, estimate, sampled.diagnostics, rivals)
    return summarise(candidate, sampled.draws, diagnostics), started._replace(chains=chains)
