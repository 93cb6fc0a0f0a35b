"""Whether clusters are less peaked than SAL allows, or too blunt to have an apex."""

from dataclasses import replace

import numpy as np

from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.variant import FAMILIES
from msal_numpyro.tables.observed import Observed

# A gain in log-likelihood that chance does not give, since the SAL fit has had its turn already.
CLEAR_GAIN = 8.0
_SHAPES = (2.5, 12.0)
_NEARLY_NORMAL = 8.0


def without_apex(params: Parameters) -> np.ndarray:
    """(G,): the components so near to normal that the rows tell `mu + alpha`, but hardly either."""
    return params.spread**-2 > _NEARLY_NORMAL


def gain_from_blunter_peaks(params: Parameters, observed: Observed) -> float | None:
    """The log-likelihood that components gain at a larger tail shape; None if not plain SAL.

    Each keeps its rows, its mean and the shape of its covariance, so the true gain is larger.
    """
    whole = ~np.isnan(observed.x).any(1)
    whole &= True if observed.censored is None else ~observed.censored.any(1)
    x, (size, p) = observed.x[whole], params.mu.shape
    if params.own or len(x) < 3:
        return None
    floor = density.nearest_row_distance(*x.shape)
    before = density.log_joint(params, x, floor)
    shares, mean = density.normalise(before)[0], params.mu + params.alpha
    gap = x.T - mean[..., None]
    distance = np.sum(gap * np.linalg.solve(params.dispersion, gap), 1)
    spread = (np.sum(shares * distance, 1) + p) / (p * (shares.sum(1) + 1))
    gains = [np.zeros(size)]
    for shape in _SHAPES:
        alpha = params.alpha * np.sqrt(shape * spread)[:, None]
        sigma = spread[:, None, None] * params.sigma
        blunt = replace(
            params,
            mu=mean - alpha,
            alpha=alpha,
            sigma=sigma,
            mixing=FAMILIES["gal"],
            tail_shape=np.full(size, shape),
        )
        gains.append(np.sum(shares * (density.log_joint(blunt, x, floor) - before), 1))
    return float(np.max(gains, 0).sum())
