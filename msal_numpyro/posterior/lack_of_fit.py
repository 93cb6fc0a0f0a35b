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
    signs = _centred_signs(params.centre[:, None] + offset, rows, probabilities)
    weights = params.pi if rows.log_weight is None else np.exp(rows.log_weight)
    # The slopes of rows whose classes are all known do not depend on the weights.
    is_in_doubt = rows.known is None or (rows.known < 0).any()
    surplus = is_in_doubt * (probabilities - weights)
    residuals = np.hstack([surplus - surplus.mean(0), signs])
    # A bin that lacks a rare component would seem to vary less than the model says that it does.
    expected = np.hstack([weights * (1 - weights) - probabilities * (1 - probabilities), 0 * signs])
    p_values = []
    for regressor in rows.regressors.T:
        edges = np.unique(np.quantile(regressor, np.arange(1, _BINS) / _BINS))
        # Searching from both sides gives a value that many rows share a bin of its own.
        bins = edges.searchsorted(regressor, "left") + edges.searchsorted(regressor, "right")
        is_in = np.unique(bins)[:, None] == bins
        # One row is added to each variance, for a bin in which the residuals are all tiny.
        variances = np.maximum(is_in @ residuals**2, is_in @ expected) + 1
        statistics = np.sum((is_in @ residuals) ** 2 / variances, 0)
        p_values.append(special.chdtrc(len(is_in), statistics.max()))
    # Bonferroni's correction allows for all the regressors, components and columns.
    n_tests = len(p_values) * residuals.shape[1]
    return int(np.argmin(p_values)) if min(p_values) < _LEVEL / n_tests else None


def _centred_signs(centres: np.ndarray, rows: Observed, probabilities: np.ndarray) -> np.ndarray:
    """Return (n, p): the expected sign of each error about `centres`, (G, n, p), less its mean."""
    is_told = ~np.isnan(rows.x)
    if rows.censored is not None:
        # A censored cell tells its sign only where the centre lies within the column's limits.
        lower = np.max(rows.x, 0, where=rows.censored < 0, initial=-np.inf)
        upper = np.min(rows.x, 0, where=rows.censored > 0, initial=np.inf)
        is_told = is_told & (lower < centres) & (centres < upper)
    masses = probabilities.T[..., None] * is_told
    # A rounded value may lie anywhere in its interval, and so on either side of a centre within it.
    half_width = np.maximum(0 if rows.resolution is None else rows.resolution / 2, 1e-9)
    signs = np.nan_to_num(np.clip((rows.x - centres) / half_width, -1, 1))
    # A skewed component has more errors of one sign, so each has a mean of its own.
    means = np.sum(masses * signs, 1, keepdims=True) / (masses.sum(1, keepdims=True) + 1e-9)
    return np.sum(masses * (signs - means), 0)
