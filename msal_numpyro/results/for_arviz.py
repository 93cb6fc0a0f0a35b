"""`Result.to_arviz`: gather the groups that were asked for, some of which need the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.posterior import xarray_groups
from msal_numpyro.posterior.inference_data import InferenceData
from msal_numpyro.posterior.record import Fit


def inference_data(
    fit: Fit,
    thin: int,
    log_likelihood: bool,
    posterior_predictive: bool,
    prior: bool,
    rng: np.random.Generator,
) -> InferenceData:
    """Return the draws with the groups that are asked for."""
    xarray_groups.require_draws(fit)
    user = fit.user
    needs_model = user and (user.outcomes or (user.additions and user.function))
    replicates = None
    of_prior = None
    if prior or (posterior_predictive and needs_model):
        from msal_numpyro.custom import simulation  # This imports JAX.

        model = _model_of(fit)
    if posterior_predictive and needs_model:
        replicates = simulation.replicates(fit, model, thin, rng)
    elif posterior_predictive:
        replicates = xarray_groups.predictive_draws(fit, thin, rng)
    if prior:
        of_prior = simulation.prior_draws(fit, model, thin, rng)
    return xarray_groups.for_arviz(fit, thin, log_likelihood, replicates, of_prior)


def _model_of(fit: Fit) -> Callable[[], object]:
    """Return the fit's NumPyro model, in the units of its draws."""
    from msal_numpyro.custom.stated_model import model_of_rows  # These import JAX.
    from msal_numpyro.fitting.options import options_of
    from msal_numpyro.results.extension import restored_candidate

    if fit.user:
        if fit.user.function is None:
            raise InputError(
                "A saved result of fit_model does not hold its model, which the prior and the "
                "outcomes need. Call to_arviz before saving."
            )
        return fit.user.function
    candidate = restored_candidate(fit, options_of(fit, False))
    submodels = tuple(
        replace(one, units=tuple(candidate.scale)) if isinstance(one, Regression) else one
        for one in fit.variant.submodels
    )
    rows = fit.table.transform.of_rows(fit.table.rows)
    return partial(model_of_rows, rows, candidate.prior, fit.variant._replace(submodels=submodels))
