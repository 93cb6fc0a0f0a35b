"""The likelihood of the table as it was recorded, and the criteria that choose among fits."""

import math
from functools import cache

import numpy as np

from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters, flattened
from msal_numpyro.posterior.prediction import MIN_CHUNK_ROWS, evenly, in_chunks, width_of
from msal_numpyro.tables.observed import Observed

# WAIC needs each row's mean and variance over the draws. Summed over rows, these are enough.
_PREDICTIVE_DRAWS = 64
# The seven direction numbers that give SciPy's first 128 Sobol points in up to 32 columns, with one
# byte for each column. Importing `scipy.stats` for them would take longer than most uses of them.
_SOBOL_DIRECTIONS = (
    "4040404040404040404040404040404040404040404040404040404040404040",
    "2060606020206020202020206060206020602060602060606020602060206060",
    "1050301010305050507050105030101010105070703050101050507070305070",
    "0878482858186828285808182848786878782858686848682858186828486818",
    "0444747c7c642c44144c042c7c1c546c1c344c5c341c04246c4c0c0434645c34",
    "02662e3a6e124a126a4a365646622a620a327a1e1e4632467a521a26263a0276",
    "015547513d2b1f0935454f4b71214d237b1b5767453f356b1f3d45013b293711",
)


def pointwise(
    params: Parameters, observed: Observed, log_weight: np.ndarray | None = None
) -> np.ndarray:
    """Return each row's log-likelihood, and the log probability of its likeliest component.

    A rounded row's density is averaged over its rounding cell, so it is finite even at mu.

    Args:
        params: an estimate, or draws with leading axes.
        log_weight: (n, G), what a user's model says of each row's component besides pi.

    Returns:
        (n, 2, ...), with the leading axes of `params` last.
    """
    points = 0
    if observed.resolution is not None:
        # The density varies more across a coarse cell, so its average takes more points.
        points = 256 if _is_coarse(params, observed) else 32

    def terms(rows: slice) -> np.ndarray:
        joint = _log_joint(params, observed.take(rows), points, density.TINY)
        resp, total = density.normalise(joint if log_weight is None else joint + log_weight[rows].T)
        return np.moveaxis(np.stack([total, np.log(resp.max(-2))]), -1, 0)

    width = max(params.mu.size * points, width_of(params, observed))
    return in_chunks(terms, len(observed.x), width, min_rows=256 * params.mu.size // width + 1)


def bic_and_icl(
    log_likelihood: float, log_certainty: float, free: int, rows: int
) -> tuple[float, float]:
    """Return BIC and ICL for this many `free` parameters and rows. Larger is better.

    `log_certainty` is the sum over rows of the log probability of each one's likeliest component.
    """
    bic = 2 * log_likelihood - free * math.log(rows)
    return bic, bic + log_certainty


def predictive_terms(draws: Parameters, observed: Observed) -> np.ndarray:
    """Return (n, 2): each row's log predictive density by WAIC, and its label's log probability.

    A draw whose mu lies beside a row would decide that row's term. So the singularity is capped at
    the distance at which a true mu has its nearest row.
    """
    # A censored row takes an integral in each draw, so half as many are used.
    n_draws = _PREDICTIVE_DRAWS if observed.censored is None else _PREDICTIVE_DRAWS // 2
    draws = evenly(flattened(draws), n_draws)
    points = 8 if observed.resolution is not None and _is_coarse(draws, observed) else 0
    floor = density.nearest_row_distance(*observed.x.shape)

    def terms(rows: slice) -> np.ndarray:
        resp, total = density.normalise(_log_joint(draws, observed.take(rows), points, floor))
        density_of_row = density.normalise(total, 0)[1] - math.log(len(total))
        return np.stack([density_of_row - total.var(0), np.log(resp.mean(0).max(0))], 1)

    width = max(draws.mu.size * points, width_of(draws, observed))
    min_rows = MIN_CHUNK_ROWS // max(points, 1) if observed.censored is None else 16
    found = in_chunks(terms, len(observed.x), width, min_rows)
    return np.where(np.isnan(observed.x).all(1, keepdims=True), 0, found)


def _log_joint(params: Parameters, observed: Observed, points: int, floor: float) -> np.ndarray:
    """Return (..., G, n), with each row averaged over this many points of its rounding cell."""
    x, resolution, known, censored, _ = observed
    if resolution is None or not points:
        return density.restrict(density.log_joint(params, observed.edges(), floor, censored), known)
    exact = x if censored is None else np.where(censored, np.nan, x)
    inside = exact + _offsets(points, x.shape[1])[:, None] * resolution
    parts = density.log_parts(params, inside.reshape(-1, x.shape[1]), floor)
    parts = density.normalise(parts.reshape(-1, *params.pi.shape, points, len(x)))[1]
    # The censored cells' probability hardly changes across a rounding cell, so it is found once,
    # as the ratio of the row's density with them to that without. The floor of 1 cancels in it.
    if censored is not None:
        parts += density.log_parts(params, observed.edges(), 1, censored)
        parts -= density.log_parts(params, exact, 1)
    return density.restrict(density.normalise(parts, 0)[1] - math.log(points), known)


def _is_coarse(params: Parameters, observed: Observed) -> bool:
    """Return whether a rounding cell's diagonal is over half a standard deviation long."""
    assert observed.resolution is not None
    variance = np.diagonal(params.sigma, 0, -2, -1).reshape(-1, observed.x.shape[1]).min(0)
    return bool(np.sum(observed.resolution.max(0, initial=0) ** 2 / variance) > 0.25)


@cache
def _offsets(count: int, p: int) -> np.ndarray:
    """Return (count, p) evenly spread points in the unit cell, symmetric about its centre."""
    half = _sobol(count // 2, p) + 1 / count - 0.5
    # These fill the half of the cell whose first coordinate is positive, and their mirror images
    # fill the other.
    half[:, 0] = (half[:, 0] + 0.5) / 2
    return np.concatenate([half, -half])


def _sobol(count: int, p: int) -> np.ndarray:
    """Return the first points of Sobol's sequence. `count` is a power of 2, up to 128."""
    directions = np.array([list(bytes.fromhex(row)) for row in _SOBOL_DIRECTIONS])
    if p > directions.shape[1]:
        from scipy.stats import qmc

        return qmc.Sobol(p, scramble=False).random(count)
    points = np.zeros((1, p), int)
    for direction in directions[: count.bit_length() - 1, :p]:
        points = np.vstack([points, points[::-1] ^ direction])
    return points / 128
