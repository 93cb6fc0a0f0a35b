"""Means and variances of rows, in a family whose tails may be too heavy for them to exist.

An exact cell with any skewness bounds w, and then all moments exist. So only a whole component, or
a row without an exact cell, can lack them. Such a row's missing cells get an infinite variance. In
place of an infinite mean they get the mean weighted by the precision 1 / w, which is finite.
"""

import numpy as np

from msal_numpyro.errors import DataWarning, warn
from msal_numpyro.model.parameters import Parameters


def moments_of_w(params: Parameters) -> list[np.ndarray]:
    """Return the mean and the variance of each component's w, each of shape (..., G, 1, 1)."""
    ones = np.ones(params.mu.shape[:-1])
    return [
        (moment * ones)[..., None, None] for moment in params.mixing.moments(params.family_params)
    ]


def infinite_moments_of_w(params: Parameters) -> list[np.ndarray]:
    """Return whether w's mean, and whether its variance, is infinite in any draw, as (G, 1, 1).

    One such draw makes the average over the posterior infinite.
    """
    axes_of_draws = tuple(range(params.mu.ndim - 2))
    return [np.isinf(moment).any(axes_of_draws) for moment in moments_of_w(params)]


def blank_row_moments(params: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's mean and variance, (..., G, p, 1), in a row with no recorded cell."""
    no_mean, no_variance = infinite_moments_of_w(params)
    mean_of_w, variance_of_w = moments_of_w(params)
    mean_of_w = np.where(no_mean, 1, mean_of_w)
    alpha = params.alpha[..., None]
    variance = mean_of_w * np.diagonal(params.sigma, 0, -2, -1)[..., None]
    variance += np.where(no_variance, 0, variance_of_w) * alpha**2
    return params.mu[..., None] + mean_of_w * alpha, np.where(no_variance, np.inf, variance)


def component_moments(params: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return the components' means (G, p) and covariances (G, p, p).

    `Parameters.centre` and `dispersion` stand in for any that do not exist, with a warning.
    """
    no_mean, no_variance = infinite_moments_of_w(params)
    mean_of_w, variance_of_w = np.nan_to_num(moments_of_w(params), posinf=1)
    alpha = params.alpha[..., None]
    covariances = mean_of_w * params.sigma + variance_of_w * alpha * alpha.mT
    if no_variance.any():
        message = (
            f"The tails of components {np.flatnonzero(no_variance).tolist()} are too heavy for a "
            "covariance to exist. A finite matrix, params.dispersion, is given in its place."
        )
        if no_mean.any():
            message += (
                f" Components {np.flatnonzero(no_mean).tolist()} have no mean either, and "
                "mu + alpha is given in its place."
            )
        warn(DataWarning(message))
    means = params.mu + mean_of_w[..., 0] * params.alpha
    return means, np.where(no_variance, params.dispersion, covariances)


def warn_of_infinite_sd(sd: np.ndarray) -> None:
    """Warn if any of the imputed cells' standard deviations, (n, p), is infinite."""
    if n_rows := np.isinf(sd).any(1).sum():
        warn(
            DataWarning(
                f"{n_rows:,} row(s) have no exact cell, and the fitted tails are so heavy that "
                "their missing cells have an infinite standard deviation. Where a component has "
                "no mean either, the imputed value uses a finite centre: mu + alpha in a blank row."
            )
        )
