"""Make the record of a fit, in the data's units."""

from dataclasses import replace

import numpy as np

from msal_numpyro.data.known_labels import as_array
from msal_numpyro.data.observed import Observed
from msal_numpyro.errors import FitError
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.problems_of_estimate import estimate_of
from msal_numpyro.model.censored_probability import ROUGH_NODES
from msal_numpyro.model.learned_prior import LearnedPrior, as_fixed
from msal_numpyro.model.parameters import Parameters, rescaled
from msal_numpyro.model.row_weights import with_row_weights
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.draws import PosteriorDraws
from msal_numpyro.posterior.record import Criteria, Fit
from msal_numpyro.posterior.shares import in_one_group

# With more censored cells than this, their integrals take fewer nodes. The rows' errors of a few
# percent then average out.
_MANY_CENSORED_CELLS = 5000


def summarise(candidate: Candidate, draws: PosteriorDraws, diagnostics: Diagnostics) -> Fit:
    """Return the record of relabelled draws, which are in standardised units."""
    centre = candidate.data.centre
    estimate = estimate_of(candidate, draws)
    params = rescaled(estimate.params, centre, candidate.scale)
    draws = draws.rescaled(candidate.variant, centre, candidate.scale, candidate.log_jacobian)
    # A move that was never taken has no acceptance rate.
    statistics = {name: x for name, x in draws.statistics.items() if not np.isnan(x).all()}
    rows = with_row_weights(candidate.data.local, draws.sites)
    fit = record_of(candidate, params, rows, diagnostics)
    fit = replace(fit, draws=draws._replace(statistics=statistics))
    prior = candidate.prior
    if not isinstance(prior, LearnedPrior):
        return replace(fit, prior=prior)
    assert estimate.hyper is not None
    learned = {
        "learned_prior": {name: np.asarray(x).tolist() for name, x in prior._asdict().items()}
    }
    fixed = as_fixed(prior, params, estimate.hyper)
    return replace(fit, prior=fixed, learned_prior=prior, settings=fit.settings | learned)


def record_of(
    candidate: Candidate, params: Parameters, rows: Observed, diagnostics: Diagnostics
) -> Fit:
    """Return the record of a point estimate, whose criteria are those of these rows."""
    data = candidate.data
    variant = candidate.variant
    n_components, p = params.mu.shape
    diagnostics = replace(
        diagnostics.with_problems(*data.problems),
        rounding=data.table.steps,
        repeated_rows=data.repeated_rows,
        missing_cells=data.overview.missing_cells,
        censored_cells=data.overview.censored_cells,
    )
    if data.peers.count > 1:
        diagnostics = diagnostics.with_fields(extendable=False)
    # Each group beyond the first adds its own weights, and each predictor its own coefficients.
    n_parameters = variant.count_free(n_components, p)
    n_terms = sum(len(one.terms) for one in data.table.predictors)
    n_parameters += (max(len(data.table.groups) - 1, 0) + n_terms) * (n_components - 1)
    settings = {
        "n_components": n_components,
        "covariance": variant.scales.name,
        "family": variant.family,
        "rounding": data.rounding,
    }
    return Fit(
        table=data.table,
        variant=variant,
        params=params,
        classes=as_array(candidate.classes),
        criteria=criteria_of(candidate, params, rows, n_parameters),
        diagnostics=diagnostics,
        settings=candidate.options.recorded() | settings | data.table.as_settings(),
    )


def criteria_of(
    candidate: Candidate, params: Parameters, rows: Observed, n_parameters: int
) -> Criteria:
    """Return the log-likelihood, BIC and ICL of this host's rows and all the others'."""
    data = candidate.data
    is_rough = data.overview.censored_cells > _MANY_CENSORED_CELLS
    terms = pointwise(params, rows, nodes=ROUGH_NODES if is_rough else 0)
    # A row whose cells are all missing cannot be misclassified, so it adds nothing to ICL's
    # entropy penalty.
    terms[rows.is_blank, 1] = 0
    log_likelihood, certainty = map(float, data.peers.sum(terms.sum(0)))
    if not np.isfinite(log_likelihood):
        raise FitError("The estimates have no finite likelihood. Check the prior and the data.")
    log_likelihood += data.log_jacobian
    bic = 2 * log_likelihood - n_parameters * float(np.log(data.overview.num_rows))
    return Criteria(log_likelihood, bic, bic + certainty, n_parameters)


def with_group_problems(fit: Fit) -> Fit:
    """Add a problem for each component that lies almost wholly in one group."""
    if not fit.table.groups:
        return fit
    found = in_one_group(fit.memberships.sum(1), fit.table, fit.classes.tolist(), "component")
    diagnostics = fit.diagnostics.with_problems(*found)
    return replace(fit, diagnostics=diagnostics, stated_memberships=fit.memberships)
