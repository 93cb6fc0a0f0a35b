"""The problems of an estimate itself, such as a rival mode or a sigma that the prior has set."""

from dataclasses import replace

import numpy as np

from msal_numpyro.data.standardisation import subsample_index
from msal_numpyro.errors.problems import Cause, Problem
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.model.learned_prior import typical_hyper
from msal_numpyro.model.mixture_density import less_offsets
from msal_numpyro.model.parameters import Hyperparameters, Parameters, hyper_among
from msal_numpyro.model.row_weights import with_row_weights
from msal_numpyro.posterior.collapse import collapsed_component
from msal_numpyro.posterior.diagnostics import MIN_ROWS, Diagnostics
from msal_numpyro.posterior.draws import PosteriorDraws
from msal_numpyro.posterior.evidence import ModeEstimate, prior_shares
from msal_numpyro.posterior.lack_of_fit import misfitted_regressor
from msal_numpyro.posterior.peakedness import gain_from_tails

# If the prior supplies a quarter of the sums of squares, a variance is a third too large.
LARGE_PRIOR_SHARE = 0.25
# An empty or redundant component always creates rival modes and has a sigma dominated by the prior,
# so those problems are not reported as well.
_SURPLUS = (Cause.EMPTY_COMPONENT, Cause.REDUNDANT_COMPONENT)


def estimate_of(candidate: Candidate, draws: PosteriorDraws) -> ModeEstimate:
    """Return the point estimate, from draws in standardised units."""
    if hyper := hyper_among(draws.sites):
        hyper = typical_hyper(Hyperparameters._make(x.reshape(-1, *x.shape[2:]) for x in hyper))
    params = candidate.variant.estimate(draws.params)
    n_rows = candidate.data.overview.num_rows
    return ModeEstimate(params, hyper, candidate.standard_prior, candidate.variant.scales, n_rows)


def examined(
    candidate: Candidate, draws: PosteriorDraws, diagnostics: Diagnostics, rivals: list[Problem]
) -> Diagnostics:
    """Add the prior's part in each sigma, any rival mode or collapse, and what GAL would gain."""
    estimate = estimate_of(candidate, draws)
    shares = prior_shares(estimate)
    problems = list(rivals)
    # Under a sparse prior some components are meant to be empty.
    is_unoccupied = bool(diagnostics.occupied) & (estimate.counts < len(candidate.scale) + MIN_ROWS)
    if large := np.flatnonzero((shares > LARGE_PRIOR_SHARE) & ~is_unoccupied).tolist():
        names = [candidate.classes[g] for g in large]
        fields = {"components": names, "fractions": shares[large], "learned": bool(estimate.hyper)}
        problems.append(Problem("large_prior_share", fields))
    if diagnostics.cause not in _SURPLUS:
        diagnostics = diagnostics.with_problems(*problems)
    rows = candidate.data.sample.standardised(candidate.data.centre, candidate.scale)
    diagnostics = diagnostics.with_problems(*_lack_of_fit(candidate, estimate.params, draws))
    rows = less_offsets(estimate.params, with_row_weights(rows, draws.sites))
    collapsed = collapsed_component(estimate.params, rows)
    if collapsed is not None and not candidate.fixed[collapsed]:
        problem = Problem(
            Cause.COLLAPSED_COMPONENT.code, {"component": candidate.classes[collapsed]}
        )
        others = [one for one in diagnostics.problems if not one.cause]
        diagnostics = replace(diagnostics, problems=(*others, problem))
    gain = gain_from_tails(estimate.params, rows)
    return replace(diagnostics, prior_shares=tuple(shares.tolist()), gain_from_tails=gain)


def _lack_of_fit(candidate: Candidate, params: Parameters, draws: PosteriorDraws) -> list[Problem]:
    """Return a problem if the regressions do not fit along some regressor."""
    data = candidate.data
    if not data.table.regressors:
        return []
    # The search's subsample favours small populations, whose weights would then seem too low.
    rows = data.local.take(subsample_index(len(data.local.x)))
    rows = with_row_weights(rows.standardised(data.centre, candidate.scale), draws.sites)
    if (j := misfitted_regressor(params, rows)) is None:
        return []
    names = [one.name for one in data.table.regressors for _ in one.terms]
    is_predictor = names[j] in [one.name for one in data.table.predictors]
    fields = {
        "regressor": names[j],
        "is_predictor": is_predictor,
        "grouped": bool(data.table.groups),
    }
    return [Problem("misfitted_regressor", fields)]
