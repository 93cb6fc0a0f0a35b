"""One candidate's way from a prepared table to its record: start, sample, summarise."""

from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.problems_of_estimate import estimate_of, examined
from msal_numpyro.fitting.run_length import Plan, make_plan
from msal_numpyro.fitting.sampling import ConvergenceRule, sample
from msal_numpyro.fitting.starting import Started, search_for, start
from msal_numpyro.fitting.summary import summarise, with_group_problems
from msal_numpyro.posterior.record import Fit
from msal_numpyro.runtime.session import Session


def fit_candidate(candidate: Candidate, session: Session) -> Fit:
    """Take all the steps."""
    plan = make_plan(candidate)
    started = start(candidate, plan, search_for(candidate, session))
    return with_group_problems(sampled_fit(candidate, started, plan)[0])


def sampled_fit(candidate: Candidate, started: Started, plan: Plan) -> tuple[Fit, Started]:
    """Sample and summarise. The chains are returned too, so that a larger plan can go on."""
    chains, sampled = sample(started.driver, started.chains, plan, ConvergenceRule(candidate))
    estimate = estimate_of(candidate, sampled.draws)
    rivals = started.search.rivals(started.modes, estimate, sampled.draws.sites)
    diagnostics = examined(candidate, estimate, sampled.diagnostics, rivals)
    return summarise(candidate, sampled.draws, diagnostics), started._replace(chains=chains)
