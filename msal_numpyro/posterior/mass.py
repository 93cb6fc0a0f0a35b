"""What the prior makes of an estimate: the mass of its mode, and the prior's share in its sigmas.

By Chib's (1995) identity, a mode's log mass is the log-likelihood at any point, plus the log prior,
less the log posterior there. The posterior is taken as that of normal rows with known components.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.model.hierarchy import (
    SKEWNESS_PRIOR,
    VOLUME_SPREAD,
    LearnedPrior,
    expected_scale,
    group_law,
)
from msal_numpyro.model.parameters import Hyperparameters, Parameters
from msal_numpyro.model.prior import Prior, scale_law
from msal_numpyro.model.variants.scales import Scales


class Estimate(NamedTuple):
    """Posterior means, of a table with `rows` rows. `shared` is None under a fixed prior."""

    params: Parameters
    shared: Hyperparameters | None
    prior: Any
    scales: Scales
    rows: int


def log_occam_factor(estimate: Estimate) -> float:
    """The log mass of the mode, less the log-likelihood at the estimate."""
    params, shared, prior, scales, rows = estimate
    (size, p), counts = params.mu.shape, params.pi * rows
    sigma = scales.site(params.sigma).reshape(scales.block_shape(size, p))
    seen, d = scales.block_rows(counts, p)[:, None], sigma.shape[-1]
    if shared is None:
        freedom, scale = scale_law(prior, scales)
        scale = scale.reshape(sigma.shape[1:])
        total = _conjugate_locations(prior, params, counts)
    else:
        freedom, scale = group_law(shared, scales, size, p)
        total = _free_locations(prior, shared, params, counts)
        total += _shared_values(prior, shared, scales, sigma.shape[1:], freedom, seen)
    weight = np.maximum(freedom + seen - d - 1, 1)[..., None, None]
    total += np.sum(
        _log_inverse_wishart(sigma, freedom, scale)
        - _log_inverse_wishart(sigma, freedom + seen, weight * sigma)
    )
    before, after = prior.weight_concentration, prior.weight_concentration + counts
    return float(total + _log_beta(after) - _log_beta(before) - counts @ np.log(params.pi))


def prior_shares(estimate: Estimate) -> np.ndarray:
    """(G,): of each sigma's sums of squares, the prior's share in the direction where it is most.

    A learned scale comes from the other rows, and is meant to count for its degrees of freedom.
    So it is included only where it supplies most of a direction, and far more than that.
    """
    params, shared, prior, scales, rows = estimate
    size, p = params.mu.shape
    sigma = scales.site(params.sigma).reshape(scales.block_shape(size, p))
    whitener, seen = (
        np.linalg.inv(np.linalg.cholesky(sigma)),
        scales.block_rows(params.pi * rows, p),
    )

    def share(supplied: np.ndarray, freedom: float) -> np.ndarray:
        largest = np.linalg.eigvalsh(whitener @ supplied @ whitener.mT).max((1, 2))
        return np.minimum(largest / np.maximum(seen + freedom - sigma.shape[-1] - 1, 1), 1)

    if shared is None:
        gap = np.stack([params.mu - prior.mu_mean, params.alpha - prior.alpha_mean], 1)
        freedom, scale = scale_law(prior, scales)
        supplied = scale.reshape(sigma.shape[1:]) + scales.sums(gap.mT @ prior.precision @ gap)
        return np.broadcast_to(share(supplied, freedom), size)
    freedom, scale = group_law(shared, scales, size, p)
    floor = scales.sums(np.tile(np.diag(prior.floor), (size, 1, 1)))
    pooled = share(floor + scale, freedom)
    beyond_its_due = pooled > np.maximum(0.5, 2.5 * freedom / (freedom + seen))
    return np.broadcast_to(np.where(beyond_its_due, pooled, share(floor, freedom)), size)


def _conjugate_locations(prior: Prior, params: Parameters, counts: np.ndarray) -> float:
    gap = np.stack([params.mu - prior.mu_mean, params.alpha - prior.alpha_mean], 1)
    squares = np.sum(prior.precision * (gap @ np.linalg.solve(params.sigma, gap.mT)))
    informed = prior.precision + counts[:, None, None] * np.array([[2, 1], [1, 1]])
    shrinkage = np.linalg.slogdet(informed)[1] - np.linalg.slogdet(prior.precision)[1]
    return -(squares + gap.shape[-1] * shrinkage.sum()) / 2


def _free_locations(
    prior: LearnedPrior, shared: Hyperparameters, params: Parameters, counts: np.ndarray
) -> float:
    gap, variance = params.mu - prior.mu_mean, shared.skewness_variance
    squares = np.sum(gap.T * np.linalg.solve(prior.mu_covariance, gap.T))
    precision = np.linalg.inv(params.sigma)
    squares += np.einsum("gj,gjk,gk->", params.alpha, precision, params.alpha) / variance
    squares += np.sum(precision.diagonal(0, 1, 2) * prior.floor)
    informed = np.linalg.inv(prior.mu_covariance) + counts[:, None, None] * precision
    shrinkage = np.linalg.slogdet(informed)[1] + np.linalg.slogdet(prior.mu_covariance)[1]
    return (
        -(
            squares
            + np.sum(shrinkage + gap.shape[1] * np.log1p(_skewed_rows(params, counts) * variance))
        )
        / 2
    )


def _skewed_rows(params: Parameters, counts: np.ndarray) -> np.ndarray:
    """The rows' worth of information on alpha, which is less the blunter a component is."""
    return counts * params.spread**4


def _shared_values(
    prior: LearnedPrior,
    shared: Hyperparameters,
    scales: Scales,
    block: tuple[int, ...],
    freedom: float,
    seen: np.ndarray,
) -> float:
    d, told = block[-1], 1 / (1 / freedom + 1 / seen)
    # A Wishart matrix's inverse is inverse Wishart, and the Jacobian cancels.
    inverse = np.linalg.inv(shared.shared_scale.reshape(block))
    rate = d * np.linalg.inv(expected_scale(prior, scales).reshape(block))
    common = _log_inverse_wishart(inverse, d, rate)
    common -= _log_inverse_wishart(inverse, d + told.sum(), (d + told.sum()) * inverse)
    volume = shared.log_volume.reshape(-1, 1) / VOLUME_SPREAD
    volumes = volume - 2 * np.logaddexp(0, volume) - np.log1p(told * block[0] * d / 4) / 2
    variance = shared.skewness_variance
    skewness = -SKEWNESS_PRIOR[0] * np.log(variance) - SKEWNESS_PRIOR[1] / variance
    return common.sum() + volumes.sum() + skewness


def _log_inverse_wishart(value: np.ndarray, freedom: Any, scale: np.ndarray) -> np.ndarray:
    d, half = value.shape[-1], np.asarray(freedom) / 2
    trace = np.trace(np.linalg.solve(value, np.broadcast_to(scale, value.shape)), 0, -2, -1)
    constant = half * d * np.log(2) + special.gammaln(half[..., None] - np.arange(d) / 2).sum(-1)
    of_value, of_scale = np.linalg.slogdet(value)[1], np.linalg.slogdet(scale)[1]
    return half * of_scale - (half + (d + 1) / 2) * of_value - trace / 2 - constant


def _log_beta(concentration: np.ndarray) -> float:
    return special.gammaln(concentration).sum() - special.gammaln(concentration.sum())
