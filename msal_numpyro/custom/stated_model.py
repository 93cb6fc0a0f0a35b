"""The NumPyro model that `fit` samples, from which its prior is simulated."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from msal_numpyro.data.observed import Observed
from msal_numpyro.model.learned_prior import LearnedPrior
from msal_numpyro.model.numpyro_models import mixture
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.row_weights import COEFFICIENT_SCALE, COEFFICIENTS
from msal_numpyro.model.variant import Variant


def model_of_rows(rows: Observed, prior: Prior | LearnedPrior, variant: Variant) -> None:
    """State the mixture, with all that the rows hold."""
    weights = None
    if rows.predictors is not None:
        # Coefficients that sum to zero over the components are identified, and treat all alike.
        of_term = dist.ZeroSumNormal(COEFFICIENT_SCALE, (prior.n_components,))
        of_terms = of_term.expand(rows.predictors.shape[1:]).to_event(1)
        weights = jax.nn.softmax(rows.predictors @ numpyro.sample(COEFFICIENTS, of_terms))
    limits = None
    if rows.censored is not None:
        limits = tuple(np.where(rows.censored == side, rows.x, np.nan) for side in (-1, 1))
    mixture(
        *(rows.x, prior, variant, variant.data_of(rows)),
        weights=weights,
        labels=rows.known,
        rounding=rows.resolution,
        limits=limits,
        groups=rows.group,
    )
