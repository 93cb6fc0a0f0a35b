"""`fit` with predictors: a multinomial logistic regression of z, fitted as a user's model is."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from msal_numpyro.custom.user_model import UserModel
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.model.numpyro_models import sal_mixture
from msal_numpyro.model.row_weights import COEFFICIENT_SCALE, COEFFICIENTS
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.forking import note_jax_use


def regression_model(candidate: Candidate) -> tuple[UserModel, Candidate]:
    """Return the model, and the candidate with the coefficients among its sites."""
    note_jax_use()
    with jax_settings():
        model = UserModel(partial(_model, candidate))
    return model, replace(candidate, site_axes={COEFFICIENTS: 1})


def _model(candidate: Candidate) -> None:
    rows = candidate.data.local.standardised(candidate.data.centre, candidate.scale)
    assert rows.predictors is not None
    # Coefficients that sum to zero over the components are identified, and treat them all alike.
    prior = dist.ZeroSumNormal(COEFFICIENT_SCALE, (candidate.n_components,))
    coefficients = numpyro.sample(COEFFICIENTS, prior.expand(rows.predictors.shape[1:]).to_event(1))
    limits = None
    if rows.censored is not None:
        limits = tuple(np.where(rows.censored == side, rows.x, np.nan) for side in (-1, 1))
    sal_mixture(
        rows.x,
        candidate.standard_prior,
        weights=jax.nn.softmax(rows.predictors @ coefficients),
        covariance=candidate.variant.scales.name,
        family=candidate.variant.family,
        contaminated=candidate.options.contaminated,
        labels=rows.known,
        rounding=rows.resolution,
        limits=limits,  # type: ignore[arg-type]
    )
