"""Test whether a mixture of regressions fits equally well all along each regressor.

Under the model, a row's component and its error are independent of its regressors. So its
probability of a component has the same mean everywhere, and so has the expected sign of its error.
Weights that change with a regressor break the first. If the fit has then missed the components, and
drawn one line through them all, they break the second, as a curve does.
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
    errors = rows.x - params.centre[:, None] - offset
    signs = np.einsum("ng,gnp->np", probabilities, np.sign(errors))
    # Whether a cell is censored does depend on the regressors, so such a column tells nothing.
    signs = signs if rows.censored is None else signs[:, ~rows.censored.any(0)]
    values = np.hstack([probabilities, signs])
    residuals = np.nan_to_num(values - np.nanmean(values, 0))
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
    n_tests = len(p_values) * values.shape[1]
    return int(np.argmin(p_values)) if min(p_values) < _LEVEL / n_tests else None
