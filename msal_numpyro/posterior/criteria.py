"""The likelihood of the table as it was recorded, and the paper's BIC and ICL."""

import math
from functools import cache

import numpy as np

from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.posterior.prediction import in_chunks
from msal_numpyro.tables.observed import Observed


def pointwise(
    params: Parameters, observed: Observed, log_weight: np.ndarray | None = None
) -> np.ndarray:
    """(n, 2, ...): each row's log-likelihood, and the log probability of its likeliest component.

    A rounded row's density is averaged over its cell, so it is finite even at an apex.
    `log_weight`, (n, G), is what a model says of each row's component besides pi.
    """
    points = 0
    if observed.resolution is not None:
        variance = np.diagonal(params.sigma, 0, -2, -1).reshape(-1, observed.x.shape[1]).min(0)
        coarse = np.sum(observed.resolution.max(0, initial=0) ** 2 / variance) > 0.25
        points = 256 if coarse else 32

    def terms(rows: slice) -> np.ndarray:
        x, resolution, known = observed.take(rows)
        if resolution is None:
            joint = density.log_joint(params, x)
        else:
            inside = x + _offsets(points, x.shape[1])[:, None] * resolution
            joint = density.log_joint(params, inside.reshape(-1, x.shape[1]))
            joint = joint.reshape(*params.pi.shape, points, len(x))
            joint = density.normalise(joint)[1] - math.log(points)
        joint = joint if log_weight is None else joint + log_weight[rows].T
        shares, total = density.normalise(density.restrict(joint, known))
        return np.moveaxis(np.stack([total, np.log(shares.max(-2))]), -1, 0)

    return in_chunks(
        terms, len(observed.x), params.mu.size * max(points, 1), fewest=256 // max(points, 1)
    )


def bic_and_icl(
    log_likelihood: float, log_certainty: float, free: int, rows: int
) -> tuple[float, float]:
    """Larger is better."""
    bic = 2 * log_likelihood - free * math.log(rows)
    return bic, bic + log_certainty


@cache
def _offsets(count: int, p: int) -> np.ndarray:
    """Evenly spread points in the unit cell, symmetric about its centre."""
    from scipy.stats import qmc  # slow to import, and only rounded tables need it

    half = qmc.Sobol(p, scramble=False).random(count // 2) + 1 / count - 0.5
    half[:, 0] = (half[:, 0] + 0.5) / 2
    return np.concatenate([half, -half])
