"""The table of `effects`: how each predictor changes the odds of each component."""

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.model.row_weights import COEFFICIENTS
from msal_numpyro.posterior.record import Fit


def effects_table(fit: Fit, prob: float) -> pd.DataFrame:
    """Return the log odds ratios against the first component, for one unit of each predictor."""
    predictors = fit.table.predictors
    if not predictors:
        raise InputError("This needs a fit with predictors=, and at least two components.")
    scales = np.array([one.scale for one in predictors for _ in one.terms])
    slopes = fit.sites[COEFFICIENTS][:, :, 1:].mT / scales
    ratios = slopes[:, :, 1:] - slopes[:, :, :1]
    lower, upper = np.quantile(ratios, [(1 - prob) / 2, (1 + prob) / 2], (0, 1))
    terms = [term for one in predictors for term in one.terms]
    index = pd.MultiIndex.from_product(
        [fit.classes[1:].tolist(), terms], names=["component", "predictor"]
    )
    columns = {"estimate": ratios.mean((0, 1)), "lower": lower, "upper": upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
