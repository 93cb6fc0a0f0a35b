"""Test whether a mixture of regressions fits equally well all along each regressor.

Under the model, the mean of a row's probability of a component is the row's weight, and the sign
of its error is independent of its regressors. Weights that follow a regressor in a way that the
model lacks break the first. If the fit has then missed the components, and drawn one line through
them all, they break the second, as a curve does.
"""

import numpy as np
from scipy import special

from msal_numpyro.data.observed import Observed
from msal_numpyro.model.mixture_density import offsets
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.posterior import prediction

# The means are compared in this many bins of equal counts, which show two or three bends.
_BINS = 8
# A right model gets a warning in no more than this fraction of its fits.
_LEVEL = 0.001


def misfitted_regressor(params: Parameters, rows: Observed) -> int | None:
    """Return the position of the regressor along which the fit is worst, if that is not chance."""
    offset = offsets(params, rows)
    assert rows.regressors is not None and offset is not None
    probabilities = prediction.memberships(take(params, None), rows).sum(1)
    weights = params.pi if rows.log_weight is None else np.exp(rows.log_weight)
    signs = np.sign(rows.x - params.centre[:, None] - offset)
    # Whether a cell is censored does depend on the regressors, so such a column tells nothing.
    signs = signs if rows.censored is None else signs[..., ~rows.censored.any(0)]
    # A skewed component has more errors of one sign, so each has a mean of its own.
    masses = probabilities.T[..., None] * ~np.isnan(signs)
    signs = np.nan_to_num(signs)
    signs -= np.sum(masses * signs, 1, keepdims=True) / (masses.sum(1, keepdims=True) + 1e-9)
    surplus = probabilities - weights
    residuals = np.hstack([surplus - surplus.mean(0), np.sum(masses * signs, 0)])
    p_values = []
    for regressor in rows.regressors.T:
        edges = np.unique(np.quantile(regressor, np.arange(1, _BINS) / _BINS))
        # Searching from both sides gives a value that many rows share a bin of its own.
        bins = edges.searchsorted(regressor, "left") + edges.searchsorted(regressor, "right")
        is_in = np.unique(bins)[:, None] == bins
        # One row is added to each variance, for a bin in which the residuals are all tiny.
        statistics = np.sum((is_in @ residuals) ** 2 / (is_in @ residuals**2 + 1), 0)
        p_values.append(special.chdtrc(len(is_in), statistics.max()))
    # Bonferroni's correction allows for all the regressors, components and columns.
    n_tests = len(p_values) * residuals.shape[1]
    return int(np.argmin(p_values)) if min(p_values) < _LEVEL / n_tests else None
