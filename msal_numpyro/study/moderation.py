"""Share what is known of the variance between samples among the responses.

A few samples tell one response's variance poorly. As in Smyth (2004), the responses' variances are
taken to come from one distribution. Here their logarithms have a t distribution, so a response that
varies far more than the rest keeps its own variance. Its location and scale are integrated out.
"""

from functools import cache

import numpy as np
from scipy import special

from msal_numpyro.study.linear_model import Contrast

# A response's log variance between samples, less that of the common variance, lies on this grid.
# It spans all that the responses' scales allow.
_LOG_RATIOS = np.linspace(-14, 16, 241)
# The location of their t distribution is integrated over these values, around the common variance.
_CENTRES = np.linspace(-8, 4, 49)
# Its scale runs from responses that are all alike to ones whose variances differ a hundredfold.
_SPREADS = (0.1, 0.2, 0.4, 0.8, 1.6)
# It has this many degrees of freedom. Lighter tails let one outlying sample make a discovery.
_TAIL_DF = 2
# This table inverts the trigamma function, which gives the variance of a log chi-squared variable.
_HALF_DFS = np.geomspace(1e4, 0.1, 200)
_TRIGAMMAS = special.polygamma(1, _HALF_DFS)


def moderated(contrast: Contrast) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance of each estimate, and the degrees of freedom for its t test."""
    is_tested = np.isfinite(contrast.estimate)
    found = np.full((2, len(is_tested)), np.nan)
    if is_tested.any():
        variance, expected = np.array([contrast.variance, contrast.expected])[..., is_tested, None]
        posterior = _posterior(contrast.residuals[is_tested], expected, contrast.df[is_tested])
        found[:, is_tested] = _as_inverse_chi_squared(posterior, _log_variances(variance))
    return found[0], found[1]


def _log_variances(parts: np.ndarray) -> np.ndarray:
    return np.log(parts[0] + parts[1] * np.exp(_LOG_RATIOS))


@cache
def _priors() -> tuple[np.ndarray, np.ndarray]:
    """Return the centre of each possible distribution, and its probability of each ratio."""
    centres, spreads = np.reshape(np.meshgrid(_CENTRES, _SPREADS), (2, -1, 1))
    distances = ((_LOG_RATIOS - centres) / spreads) ** 2
    return centres.T, special.softmax(-(_TAIL_DF + 1) / 2 * np.log1p(distances / _TAIL_DF), 1)


def _posterior(residuals: np.ndarray, expected: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return (responses, ratios): each response's probability of each of `_LOG_RATIOS`."""
    log_variances = _log_variances(expected)
    deviances = log_variances + np.sum(residuals**2, 1, keepdims=True) * np.exp(-log_variances)
    likelihood = special.softmax(-df[:, None] / 2 * deviances, 1)
    centres, priors = _priors()
    # The location's prior follows the fraction of the variance that lies between samples. So a
    # single response with little sampling error gets Student's t test. Jeffreys's prior has the
    # power 1 / 2, which makes the intervals of a few small samples too wide, and 1 / 4 too narrow.
    fractions = 1 / (1 + expected[0] / expected[1] * np.exp(-centres))
    log_prior = np.log(np.mean(fractions**2, 0)) / 3
    # Each response's prior is learned from the others, whose likelihood is tempered.
    log_marginals = np.log(likelihood @ priors.T)
    of_others = _independence(residuals, df) * (log_marginals.sum(0) - log_marginals)
    posterior = likelihood * (special.softmax(log_prior + of_others, 1) @ priors)
    return posterior / posterior.sum(1, keepdims=True)


def _as_inverse_chi_squared(
    posterior: np.ndarray, log_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scale and the degrees of freedom that give the logarithm the same two moments."""
    mean = np.sum(posterior * log_variances, 1)
    variance = np.sum(posterior * (log_variances - mean[:, None]) ** 2, 1)
    half_df = np.interp(variance, _TRIGAMMAS, _HALF_DFS)
    return np.exp(mean + special.digamma(half_df)) / half_df, 2 * half_df


def _independence(residuals: np.ndarray, df: np.ndarray) -> float:
    """Return the fraction of the other responses that tell something new of a variance.

    Responses that rise and fall together, as the shares of two clusters must, tell no more than one
    of them does. The squared correlation of their residuals is that of their variances' errors,
    and so it gives a design effect. This is a heuristic.
    """
    n_responses = len(df)
    if n_responses < 3:
        return 0
    units = residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + np.finfo(float).tiny)
    mean_square = (np.sum((units.T @ units) ** 2) - n_responses) / n_responses / (n_responses - 1)
    # With one degree of freedom, every two residuals are correlated, and that tells nothing.
    by_chance = min(np.mean(1 / df), 0.99)
    correlation = np.clip((mean_square - by_chance) / (1 - by_chance), 0, 1)
    # One response never counts, since shares sum to 1. Of many markers, one makes no difference.
    n_independent = (n_responses - 1) / (1 + (n_responses - 2) * correlation)
    return (n_independent - 1) / (n_responses - 1)
