"""One candidate's way from a prepared table to its record: start, sample, summarise."""

from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.finishing import sampled_fit
from msal_numpyro.fitting.run_length import make_plan
from msal_numpyro.fitting.starting import search_for, start
from msal_numpyro.fitting.summary import with_group_problems
from msal_numpyro.posterior.record import Fit
from msal_numpyro.runtime.session import Session


def fit_candidate(candidate: Candidate, session: Session) -> Fit:
    """Start, sample and summarise one candidate."""
    if candidate.data.table.predictors:
        # These import NumPyro, which a fit whose program is cached does without.
        from msal_numpyro.fitting import regression, user_fit

        return user_fit.sampled_model(*regression.regression_model(candidate), session)
    plan = make_plan(candidate)
    started = start(candidate, plan, search_for(candidate, session))
    return with_group_problems(sampled_fit(candidate, started, plan)[0])
