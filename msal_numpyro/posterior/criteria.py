"""The likelihood of the table as it was recorded, and the criteria that choose among fits."""

import math
from functools import cache

import numpy as np

from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters, flattened
from msal_numpyro.posterior.prediction import evenly, in_chunks, width_of
from msal_numpyro.tables.observed import Observed

_PREDICTIVE_DRAWS = 64


def pointwise(
    params: Parameters, observed: Observed, log_weight: np.ndarray | None = None
) -> np.ndarray:
    """(n, 2, ...): each row's log-likelihood, and the log probability of its likeliest component.

    A rounded row's density is averaged over its cell, so it is finite even at an apex.
    `log_weight`, (n, G), is what a model says of each row's component besides pi.
    """
    points = 0 if observed.resolution is None else 256 if _is_coarse(params, observed) else 32

    def terms(rows: slice) -> np.ndarray:
        joint = _log_joint(params, observed.take(rows), points, density.TINY)
        shares, total = density.normalise(
            joint if log_weight is None else joint + log_weight[rows].T
        )
        return np.moveaxis(np.stack([total, np.log(shares.max(-2))]), -1, 0)

    width = max(params.mu.size * points, width_of(params, observed))
    return in_chunks(terms, len(observed.x), width, fewest=256 * params.mu.size // width + 1)


def bic_and_icl(
    log_likelihood: float, log_certainty: float, free: int, rows: int
) -> tuple[float, float]:
    """Larger is better."""
    bic = 2 * log_likelihood - free * math.log(rows)
    return bic, bic + log_certainty


def predictive_terms(draws: Parameters, observed: Observed) -> np.ndarray:
    """(n, 2): each row's expected log predictive density by WAIC, and its label's log probability.

    A draw whose apex lies beside a row would decide that row's term, so the pole is cut off at the
    distance at which a true apex has its nearest row.
    """
    draws = evenly(flattened(draws), _PREDICTIVE_DRAWS // (1 if observed.censored is None else 2))
    points = 8 if observed.resolution is not None and _is_coarse(draws, observed) else 0
    floor = density.nearest_row_distance(*observed.x.shape)

    def terms(rows: slice) -> np.ndarray:
        shares, total = density.normalise(_log_joint(draws, observed.take(rows), points, floor))
        density_of_row = density.normalise(total, 0)[1] - math.log(len(total))
        return np.stack([density_of_row - total.var(0), np.log(shares.mean(0).max(0))], 1)

    width = max(draws.mu.size * points, width_of(draws, observed))
    found = in_chunks(terms, len(observed.x), width, fewest=16)
    return np.where(np.isnan(observed.x).all(1, keepdims=True), 0, found)


def _log_joint(params: Parameters, observed: Observed, points: int, floor: float) -> np.ndarray:
    """(..., G, n), with each rounded cell averaged over this many points."""
    x, resolution, known, censored, _ = observed
    if resolution is None or not points:
        return density.restrict(density.log_joint(params, observed.edges(), floor, censored), known)
    exact = x if censored is None else np.where(censored, np.nan, x)
    inside = exact + _offsets(points, x.shape[1])[:, None] * resolution
    parts = density.log_parts(params, inside.reshape(-1, x.shape[1]), floor)
    parts = density.normalise(parts.reshape(-1, *params.pi.shape, points, len(x)))[1]
    if censored is not None:  # their probability hardly changes across the others' cells
        parts += density.log_parts(params, observed.edges(), 1, censored)
        parts -= density.log_parts(params, exact, 1)
    return density.restrict(density.normalise(parts, 0)[1] - math.log(points), known)


def _is_coarse(params: Parameters, observed: Observed) -> bool:
    assert observed.resolution is not None
    variance = np.diagonal(params.sigma, 0, -2, -1).reshape(-1, observed.x.shape[1]).min(0)
    return bool(np.sum(observed.resolution.max(0, initial=0) ** 2 / variance) > 0.25)


@cache
def _offsets(count: int, p: int) -> np.ndarray:
    """Evenly spread points in the unit cell, symmetric about its centre."""
    from scipy.stats import qmc  # slow to import, and only rounded tables need it

    half = qmc.Sobol(p, scramble=False).random(count // 2) + 1 / count - 0.5
    half[:, 0] = (half[:, 0] + 0.5) / 2
    return np.concatenate([half, -half])
