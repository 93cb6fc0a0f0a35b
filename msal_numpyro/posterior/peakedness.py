"""Whether clusters are less peaked than SAL allows, or so nearly normal that mu means little."""

from dataclasses import replace

import numpy as np

from msal_numpyro.data.observed import Observed
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.variant import FAMILIES

# SAL's parameters were fitted to these rows, so chance alone does not give a larger tail shape
# this much more log-likelihood.
CLEAR_GAIN = 8.0
# These tail shapes are tried: one for a rounded peak, and one for a nearly normal component.
_TAIL_SHAPES = (2.5, 12.0)
# Above this tail shape, the intervals of mu and of alpha depend mostly on the prior.
_NEARLY_NORMAL = 8.0
# Fewer complete rows say nothing about the shape of a peak.
_MIN_ROWS = 3


def nearly_normal(params: Parameters) -> np.ndarray:
    """Return, for each component, whether the rows determine only the sum of mu and alpha."""
    # For GAL this is the tail shape, and for the skew-t it is half the degrees of freedom.
    return params.spread**-2 > _NEARLY_NORMAL


def gain_from_tails(params: Parameters, observed: Observed) -> float | None:
    """Return how much log-likelihood a SAL fit would gain from larger tail shapes.

    Each component keeps its rows, its mean and the shape of its covariance, so a real fit would
    gain more. The result is None for any model but plain SAL.
    """
    complete = ~np.isnan(observed.x).any(1)
    if observed.censored is not None:
        complete &= ~observed.censored.any(1)
    x = observed.x[complete]
    n_components, p = params.mu.shape
    if params.mixing.name != "sal" or params.family_params or len(x) < _MIN_ROWS:
        return None
    floor = mixture_density.nearest_row_distance(*x.shape)
    before = mixture_density.log_joint(params, x, floor)
    responsibilities = mixture_density.normalise(before)[0]
    mean = params.mu + params.alpha
    gap = x.T - mean[..., None]
    distance = np.sum(gap * np.linalg.solve(params.dispersion, gap), 1)
    # SAL overstates the covariance of light-tailed rows. This factor brings it back to theirs,
    # with one imaginary row that keeps it positive for an empty component.
    factor = (np.sum(responsibilities * distance, 1) + p) / (p * (responsibilities.sum(1) + 1))
    gains = [np.zeros(n_components)]
    for shape in _TAIL_SHAPES:
        alpha = params.alpha * np.sqrt(shape * factor)[:, None]
        flatter = replace(
            params,
            mu=mean - alpha,
            alpha=alpha,
            sigma=factor[:, None, None] * params.sigma,
            mixing=FAMILIES["gal"],
            tail_shape=np.full(n_components, shape),
        )
        gains.append(
            np.sum(responsibilities * (mixture_density.log_joint(flatter, x, floor) - before), 1)
        )
    return float(np.max(gains, 0).sum())
