"""The tables of `effects` and `slopes`: how further columns change the weights and locations."""

import numpy as np
import pandas as pd

from msal_numpyro.data.predictors import terms_of
from msal_numpyro.errors import InputError
from msal_numpyro.model.row_weights import COEFFICIENTS
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.posterior.record import Fit


def effects_table(fit: Fit, prob: float) -> pd.DataFrame:
    """Return the log odds ratios against the first component, for one unit of each predictor."""
    predictors = fit.table.predictors
    if not predictors:
        raise InputError(
            "This needs a fit with predictors=, and at least two components. In this one, "
            "the weights depend on no column."
        )
    terms, scales = terms_of(predictors)
    slopes = fit.sites[COEFFICIENTS][:, :, 1:].mT / scales
    ratios = slopes[:, :, 1:] - slopes[:, :, :1]
    axes = {"component": fit.classes[1:].tolist(), "predictor": terms}
    return _intervals(ratios, axes, prob)


def slopes_table(fit: Fit, prob: float) -> pd.DataFrame:
    """Return the change in each component's location, for one unit of each regressor."""
    if not fit.table.regressors:
        raise InputError("This needs a fit with regressors=.")
    terms, scales = terms_of(fit.table.regressors)
    slopes = fit.posterior.params.submodel_params[Regression.site].mT / scales
    axes = {"component": fit.classes.tolist(), "column": list(fit.table.names), "regressor": terms}
    return _intervals(slopes, axes, prob)


def _intervals(draws: np.ndarray, axes: dict[str, list], prob: float) -> pd.DataFrame:
    """Summarise draws whose axes after (chains, draws) have these names and labels."""
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], (0, 1))
    # With the levels in this order the index counts as sorted, so pandas looks it up unwarned.
    codes = np.indices(lower.shape).reshape(lower.ndim, -1)
    index = pd.MultiIndex(list(axes.values()), list(codes), names=list(axes))
    columns = {"estimate": draws.mean((0, 1)), "lower": lower, "upper": upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
