"""The evidence for one mode of the posterior, and the prior's part in its scale matrices.

A mode's evidence is the integral of likelihood times prior around it. By Chib's (1995) identity,
its logarithm is the log-likelihood at any point, plus the log prior density, less the log posterior
density there. The last two terms are the log Occam factor. Here the posterior is approximated by
the one that normal rows with known components would give, which has a closed form.

Under a learned prior some terms that all modes share are left out. So compare only modes of one
model: the same variant, number of components and kind of prior.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.model.learned_prior import (
    VOLUME_SPREAD,
    LearnedPrior,
    block_prior,
    log_skewness_prior,
)
from msal_numpyro.model.parameters import Hyperparameters, Parameters
from msal_numpyro.model.prior import Prior, sigma_prior
from msal_numpyro.model.variants.scales import Scales

# About what one SAL row tells of (mu, alpha), in units of the inverse of sigma. The mean mu + alpha
# is known as well as a normal mean, and the peak of the density tells mu about as well again.
_ROW_INFORMATION = np.array([[2, 1], [1, 1]])


class ModeEstimate(NamedTuple):
    """The posterior means at one mode, with the model that they belong to.

    Attributes:
        hyper: the hyperparameters of a `LearnedPrior`, or None with a fixed `Prior`.
        n_rows: the number of rows that were fitted.
    """

    params: Parameters
    hyper: Hyperparameters | None
    prior: Prior | LearnedPrior
    scales: Scales
    n_rows: int

    @property
    def counts(self) -> np.ndarray:
        """(G,): the expected number of rows in each component."""
        return self.params.pi * self.n_rows

    @property
    def sigma_blocks(self) -> np.ndarray:
        """(sigmas, blocks, d, d): the distinct inverse Wishart blocks of the scale matrices."""
        shape = self.scales.block_shape(*self.params.mu.shape)
        return self.scales.site(self.params.sigma).reshape(shape)

    @property
    def block_counts(self) -> np.ndarray:
        """(sigmas,): the number of values from which each block is estimated."""
        return self.scales.block_rows(self.counts, self.prior.n_features)

    def block_prior(self) -> tuple[float, np.ndarray]:
        """Return the degrees of freedom and the scale of the blocks' inverse Wishart prior."""
        if isinstance(self.prior, Prior):
            df, scale = sigma_prior(self.prior, self.scales)
            return df, scale.reshape(self.sigma_blocks.shape[1:])
        assert self.hyper is not None
        return block_prior(self.hyper, self.scales, *self.params.mu.shape)


def log_occam_factor(estimate: ModeEstimate) -> float:
    """Return the mode's log evidence, less the log-likelihood at the estimate.

    Each term below is the log prior density less the log posterior density of some parameters.
    A variant's own parameters, such as the tail shapes, are treated as known.
    """
    params, hyper, prior, _, _ = estimate
    counts = estimate.counts
    before = prior.weight_concentration
    total = _log_beta(before + counts) - _log_beta(before) - counts @ np.log(params.pi)
    total += _sigma_term(estimate)
    # A submodel's parameters are charged as in BIC, by the rows of their own component.
    n_further = sum(one.count_free(prior.n_features) for one in params.submodels)
    total -= n_further * np.log1p(counts).sum() / 2
    if isinstance(prior, Prior):
        return float(total + _conjugate_location_term(prior, params, counts))
    assert hyper is not None
    total += _learned_location_term(prior, hyper, params, counts)
    return float(total + _hyperparameter_term(estimate, prior, hyper))


def prior_shares(estimate: ModeEstimate) -> np.ndarray:
    """Return the largest fraction, over directions, that the prior has of each sigma's scatter.

    A learned scale matrix comes from the other components' rows, and is meant to count for its
    degrees of freedom. So it is included only where it supplies over half of some direction, and
    far more than those degrees of freedom account for. Otherwise only the prior's floor counts.

    Returns:
        (G,), each between 0 and 1.
    """
    params, _, prior, scales, _ = estimate
    n_components = prior.n_components
    df, scale = estimate.block_prior()
    whitener = np.linalg.inv(np.linalg.cholesky(estimate.sigma_blocks))
    divisor = np.maximum(estimate.block_counts + df - whitener.shape[-1] - 1, 1)

    def largest_fraction(sums_of_squares: np.ndarray) -> np.ndarray:
        largest = np.linalg.eigvalsh(whitener @ sums_of_squares @ whitener.mT).max((1, 2))
        return np.broadcast_to(np.minimum(largest / divisor, 1), n_components)

    if isinstance(prior, Prior):
        gap = _gap_from_prior_mean(prior, params)
        return largest_fraction(scale + scales.sums(gap.mT @ prior.precision @ gap))
    floor = scales.sums(np.tile(np.diag(prior.floor), (n_components, 1, 1)))
    with_scale = largest_fraction(floor + scale)
    is_excessive = with_scale > np.maximum(0.5, 2.5 * df / (df + estimate.block_counts))
    return np.where(is_excessive, with_scale, largest_fraction(floor))


def _sigma_term(estimate: ModeEstimate) -> float:
    """The posterior of each block is taken as the inverse Wishart whose mean is the estimate."""
    sigma = estimate.sigma_blocks
    df, scale = estimate.block_prior()
    posterior_df = df + estimate.block_counts[:, None]
    posterior_scale = np.maximum(posterior_df - sigma.shape[-1] - 1, 1)[..., None, None] * sigma
    log_posterior = _log_inverse_wishart(sigma, posterior_df, posterior_scale)
    return np.sum(_log_inverse_wishart(sigma, df, scale) - log_posterior)


def _gap_from_prior_mean(prior: Prior, params: Parameters) -> np.ndarray:
    return np.stack([params.mu - prior.mu_mean, params.alpha - prior.alpha_mean], 1)


def _conjugate_location_term(prior: Prior, params: Parameters, counts: np.ndarray) -> float:
    """The prior and the posterior of (mu, alpha) are both matrix normal, given sigma."""
    gap = _gap_from_prior_mean(prior, params)
    squares = np.sum(prior.precision * (gap @ np.linalg.solve(params.sigma, gap.mT)))
    posterior_precision = prior.precision + counts[:, None, None] * _ROW_INFORMATION
    log_narrowing = _log_det(posterior_precision) - _log_det(prior.precision)
    return -(squares + prior.n_features * log_narrowing.sum()) / 2


def _learned_location_term(
    prior: LearnedPrior, hyper: Hyperparameters, params: Parameters, counts: np.ndarray
) -> float:
    """The learned prior is normal in `s alpha` and in `mu + (1 - s) alpha`, where s is `spread`.

    The prior's floor acts as extra sums of squares, so it is counted with the others here.
    """
    spread = params.spread
    skew = spread[:, None] * params.alpha
    gap = params.centre - skew - prior.mu_mean
    precision = np.linalg.inv(params.sigma)
    squares = np.sum(gap.T * np.linalg.solve(prior.mu_covariance, gap.T))
    squares += np.einsum("gj,gjk,gk->", skew, precision, skew) / hyper.skewness_variance
    squares += np.sum(precision.diagonal(0, 1, 2) * prior.floor)

    posterior_precision = np.linalg.inv(prior.mu_covariance) + counts[:, None, None] * precision
    log_narrowing = _log_det(posterior_precision) + _log_det(prior.mu_covariance)
    # The rows tell the skew through their third moment, which is proportional to s times the skew.
    log_narrowing += prior.n_features * np.log1p(counts * spread**2 * hyper.skewness_variance)
    return -(squares + log_narrowing.sum()) / 2


def _hyperparameter_term(
    estimate: ModeEstimate, prior: LearnedPrior, hyper: Hyperparameters
) -> float:
    """The terms of the shared scale, the log volumes and the skewness variance.

    The pooling has a flat prior on the log scale, and is taken to be as uncertain in every mode.
    """
    _, n_blocks, d, _ = estimate.sigma_blocks.shape
    # What one sigma says of the shared scale is limited both by its number of rows and by its
    # prior's degrees of freedom, so the two combine as variances do.
    effective_counts = 1 / (1 / estimate.block_prior()[0] + 1 / estimate.block_counts)

    # The inverse of a Wishart matrix is inverse Wishart, and the Jacobian cancels in the ratio.
    inverse = np.linalg.inv(hyper.shared_scale.reshape(n_blocks, d, d))
    rate = d * np.linalg.inv(estimate.scales.one_site(prior.scale_matrix).reshape(n_blocks, d, d))
    posterior_df = d + effective_counts.sum()
    of_scale = _log_inverse_wishart(inverse, d, rate)
    of_scale -= _log_inverse_wishart(inverse, posterior_df, posterior_df * inverse)

    standard = hyper.log_volume.ravel() / VOLUME_SPREAD
    log_logistic = standard - 2 * np.logaddexp(0, standard)
    of_volumes = log_logistic - np.log1p(effective_counts * n_blocks * d / 4) / 2

    # The posterior of this logarithm has about the same width in every mode.
    of_variance = log_skewness_prior(np.log(hyper.skewness_variance), prior.free_skewness)
    return of_scale.sum() + of_volumes.sum() + of_variance


def _log_inverse_wishart(
    value: np.ndarray, df: float | np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """SciPy's density takes one scale matrix at a time, and `scipy.stats` is slow to import."""
    d = value.shape[-1]
    half = np.asarray(df) / 2
    trace = np.trace(np.linalg.solve(value, np.broadcast_to(scale, value.shape)), 0, -2, -1)
    constant = half * d * np.log(2) + special.gammaln(half[..., None] - np.arange(d) / 2).sum(-1)
    return half * _log_det(scale) - (half + (d + 1) / 2) * _log_det(value) - trace / 2 - constant


def _log_det(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.slogdet(matrices).logabsdet


def _log_beta(concentration: np.ndarray) -> float:
    return special.gammaln(concentration).sum() - special.gammaln(concentration.sum())
