"""The likelihood of the table as it was recorded, and the criteria that choose among fits."""

import math
from functools import cache, partial

import numpy as np

from msal_numpyro.data.observed import Observed
from msal_numpyro.model import mixture_density
from msal_numpyro.model.censored_probability import ROUGH_NODES
from msal_numpyro.model.parameters import Parameters, flattened
from msal_numpyro.posterior.prediction import by_rows, evenly

# WAIC needs each row's mean and variance over the draws. Summed over rows, these are enough.
_PREDICTIVE_DRAWS = 64
# Beyond this many censored rows the draws become fewer in proportion, since each is costly.
_FEW_CENSORED_ROWS = 200
# With fewer draws than this, a row's variance would be mostly noise.
_MIN_PREDICTIVE_DRAWS = 8


def pointwise(params: Parameters, observed: Observed, nodes: int = 0) -> np.ndarray:
    """Return each row's log-likelihood, and the log probability of its likeliest component.

    A rounded row's density is averaged over its rounding cell, so it is finite even at mu.

    Args:
        params: an estimate, or draws with leading axes.
        nodes: as in `mixture_density.log_joint`.

    Returns:
        (n, 2, ...), with the leading axes of `params` last.
    """
    points = 0
    if observed.resolution is not None:
        # The density varies more across a coarse cell, so its average takes more points.
        points = 256 if _is_coarse(params, observed) else 32

    def terms(rows: Observed) -> np.ndarray:
        resp, total = mixture_density.normalise(
            _log_joint(params, rows, points, mixture_density.TINY, nodes)
        )
        return np.moveaxis(np.stack([total, np.log(resp.max(-2))]), -1, 0)

    return by_rows(terms, params, observed, _mean_points(observed, points))


def predictive_terms(draws: Parameters, observed: Observed) -> np.ndarray:
    """Return (n, 2): each row's log predictive density by WAIC, and its label's log probability.

    A draw whose mu lies beside a row would decide that row's term. So the singularity is capped at
    the distance at which a true mu has its nearest row.
    """
    # A censored row takes an integral in each draw, so with more of those, fewer draws are used.
    n_censored = 0 if observed.censored is None else observed.censored.any(1).sum()
    n_draws = _PREDICTIVE_DRAWS * _FEW_CENSORED_ROWS // max(n_censored, _FEW_CENSORED_ROWS)
    draws = evenly(flattened(draws), max(n_draws, _MIN_PREDICTIVE_DRAWS))
    points = 8 if observed.resolution is not None and _is_coarse(draws, observed) else 0
    floor = mixture_density.nearest_row_distance(*observed.x.shape)

    def terms(rows: Observed) -> np.ndarray:
        resp, total = mixture_density.normalise(_log_joint(draws, rows, points, floor, ROUGH_NODES))
        density_of_row = mixture_density.normalise(total, 0)[1] - math.log(len(total))
        return np.stack([density_of_row - total.var(0), np.log(resp.mean(0).max(0))], 1)

    found = by_rows(terms, draws, observed, _mean_points(observed, points))
    return np.where(observed.is_blank[:, None], 0, found)


def _log_joint(
    params: Parameters, rows: Observed, points: int, floor: float, nodes: int
) -> np.ndarray:
    """Return (..., G, n), with each rounded row averaged over this many points of its cell."""
    of_cells = partial(_of_cells, points=points, floor=floor, nodes=nodes)
    return mixture_density.for_rows(
        mixture_density.by_component(of_cells, params, rows), params, rows
    )


def _of_cells(
    params: Parameters, rows: Observed, points: int, floor: float, nodes: int
) -> np.ndarray:
    """Return the same, for rows that have no offsets, weights or labels."""
    is_averaged = _is_rounded(rows) & (points > 0)
    log_joint = np.empty((*params.pi.shape, len(rows.x)))
    if not is_averaged.all():
        plain = rows.take(~is_averaged)
        log_joint[..., ~is_averaged] = mixture_density.log_joint(
            params, plain.edges(), floor, plain.censored, nodes
        )
    if is_averaged.any():
        log_joint[..., is_averaged] = _averaged(
            params, rows.take(is_averaged), points, floor, nodes
        )
    return log_joint


def _averaged(
    params: Parameters, rows: Observed, points: int, floor: float, nodes: int
) -> np.ndarray:
    """Return (..., G, n): the log of pi times each row's mean density over its rounding cell."""
    assert rows.resolution is not None
    exact = rows.uncensored()
    inside = exact + _offsets(points, exact.shape[1])[:, None] * rows.resolution
    at_points = mixture_density.log_joint(params, inside.reshape(-1, exact.shape[1]), floor)
    total = mixture_density.normalise(at_points.reshape(*params.pi.shape, points, len(exact)))[1]
    log_joint = total - math.log(points)
    if rows.censored is not None:
        # The probability of a row's censored values given the rest is their joint density over that
        # of the rest. It hardly changes within the rounding, so it is taken at the recorded values.
        log_joint += mixture_density.log_joint(params, rows.edges(), floor, rows.censored, nodes)
        log_joint -= mixture_density.log_joint(params, exact, floor)
    return log_joint


def _is_rounded(rows: Observed) -> np.ndarray:
    """Return whether each row has a rounded cell. In a long table only a repeated row may."""
    if rows.resolution is None:
        return np.zeros(len(rows.x), bool)
    return rows.resolution.max(1) > 0


def _mean_points(rows: Observed, points: int) -> int:
    """Return about how many densities a row takes on average."""
    return 1 + int(points * _is_rounded(rows).sum() / max(len(rows.x), 1))


def _is_coarse(params: Parameters, observed: Observed) -> bool:
    """Return whether a rounding cell's diagonal is over half a standard deviation long."""
    assert observed.resolution is not None
    variance = np.diagonal(params.sigma, 0, -2, -1).reshape(-1, observed.x.shape[1]).min(0)
    return bool(np.sum(observed.resolution.max(0, initial=0) ** 2 / variance) > 0.25)


@cache
def _offsets(count: int, p: int) -> np.ndarray:
    """Return (count, p) evenly spread points in the unit cell, symmetric about its centre."""
    from scipy.stats import qmc  # This is slow to import, and only rounded cells need it.

    half = qmc.Sobol(p, scramble=False).random(count // 2) + 1 / count - 0.5
    # These fill the half of the cell whose first coordinate is positive, and their mirror images
    # fill the other.
    half[:, 0] = (half[:, 0] + 0.5) / 2
    return np.concatenate([half, -half])
