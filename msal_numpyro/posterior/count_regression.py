"""Compare each cluster's counts between conditions, by negative binomial regression.

A sample's count has the mean `size * exp(x' beta)` and the variance `mean + dispersion * mean^2`.
A change is tested by the likelihood ratio, and the interval holds the changes that are not
rejected. A few samples tell the dispersion poorly, so the p-value is averaged over its confidence
distribution, as a generalised p-value is (Tsui and Weerahandi, 1989). For large samples of one
size, that gives Student's t test.

Counts have the shape (clusters, samples), and all clusters are fitted at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.numerics.bisection import bisect
from msal_numpyro.tables.design import Design

# Newton's method takes a few steps, or some tens where a pair or a condition has no rows.
_MAX_STEPS = 50
# A step in the log of a mean is cut to this length, which keeps the first steps from overshooting.
_MAX_STEP = 3.0
# The dispersion and the means depend little on each other, so this many rounds settle both.
_ROUNDS = 4
# This many halvings place a dispersion, or the end of an interval, to five digits.
_BISECTIONS = 24
# Between these limits, samples vary by anything from 0.01% to more than any counts could show.
_LOG_DISPERSIONS = np.log([1e-8, 1e8])
# A distribution is integrated at the quantiles that have these normal scores. The lowest ones
# decide the smallest p-values.
_SCORES = np.linspace(-8, 5, 53)


class Changes(NamedTuple):
    """Changes with their intervals and tests, each of shape (conditions - 1, clusters)."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: np.ndarray


def fold_changes(counts: np.ndarray, sizes: np.ndarray, design: Design, prob: float) -> Changes:
    """Estimate each cluster's log2 fold change from the reference to each other condition.

    Args:
        counts: (imputations, samples, clusters), the counts under several plausible labellings.
            The variance of the estimate among those is added to its own, as in Rubin's rules.
        sizes: (samples,), the number of rows in each sample.
        design: the samples' design.
        prob: the probability of the intervals.
    """
    found = [_change(counts.mT, sizes, design, c, prob) for c in range(len(design.levels) - 1)]
    return Changes(*np.swapaxes(found, 0, 1))


def _change(
    counts: np.ndarray, sizes: np.ndarray, design: Design, c: int, prob: float
) -> list[np.ndarray]:
    """Return the fields of `Changes` for coefficient c."""
    x = design.matrix
    offset = np.log(sizes)
    df = len(x) - x.shape[1]
    # One row is added to each cluster, at the same share of every sample. That keeps the estimate
    # for an absent cluster finite, and can only shrink a change.
    added = sizes / sizes.sum()
    y = counts.mean(0) + added
    dispersion = np.zeros((len(y), 1))
    for _ in range(_ROUNDS):
        beta, mean = _fit(y, x, offset, dispersion)
        dispersion = _dispersion_at(y, mean, np.array([df]))
    beta, mean = _fit(y, x, offset, dispersion)

    # To first order, the estimate's error is the sum of each sample's relative error times this.
    weights = mean / (1 + dispersion * mean)
    influence = weights * (np.linalg.inv(_information(x, weights))[:, c] @ x.T)
    of_counting = np.sum(influence**2 / mean, 1, keepdims=True)
    of_dispersion = np.sum(influence**2, 1, keepdims=True)
    # A labelling in which a cluster is small or absent says little or nothing of its change.
    size = counts.sum(-1, keepdims=True) / y.sum(-1, keepdims=True) + np.finfo(float).eps
    errors = np.sum(influence * counts / mean, -1, keepdims=True) / size
    errors -= np.average(errors, 0, np.minimum(size, 1))
    of_labels = np.average(errors**2, 0, np.minimum(size, 1))
    variance = of_counting + dispersion * of_dispersion

    # At the true dispersion Pearson's statistic is chi-squared, so each quantile of that gives a
    # possible dispersion. Where even 0 would be too large, the variance is scaled down instead.
    quantiles = 2 * special.gammaincinv(df / 2, special.ndtr(_SCORES))
    dispersions = _dispersion_at(y, mean, quantiles)
    scale = np.minimum(_pearson(y, mean, dispersions) / quantiles, 1)
    variances = scale * of_counting + dispersions * of_dispersion + of_labels
    # However alike the samples happen to be, the binomial noise of counting remains.
    share = np.minimum(counts.mean(0).sum(1, keepdims=True) / sizes.sum(), 1 - 1 / sizes.sum())
    least_variance = (1 - share) * of_counting + of_labels

    def p_value(change: np.ndarray, y: np.ndarray, least_deviance: np.ndarray) -> np.ndarray:
        """Test that the coefficient is `change`."""
        mean = _fit(y, np.delete(x, c, 1), offset + change[:, None] * x[:, c], dispersion)[1]
        excess = np.maximum(_deviance(y, mean, dispersion) - least_deviance, 0) * variance
        averaged = special.chdtrc(1, excess / variances) @ special.softmax(-(_SCORES**2) / 2)
        return np.maximum(averaged, special.chdtrc(1, excess / least_variance)[:, 0])

    def end(side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one end of the interval, and the p-value of no change if 0 is on that side."""
        # A small condition could hide a large share, so it gets half a row towards that end.
        is_raised = design.condition == (c + 1 if side > 0 else 0)
        raised = y + is_raised * np.maximum(sizes / sizes[is_raised].sum() / 2 - added, 0)
        fitted, mean = _fit(raised, x, offset, dispersion)
        deviance = _deviance(raised, mean, dispersion)
        # Where a condition has no rows of a cluster, the counts set no limit on one side.
        farthest = fitted[:, c] + side * np.log(sizes.sum())
        limit, _ = bisect(
            lambda b: p_value(b, raised, deviance) > 1 - prob, fitted[:, c], farthest, _BISECTIONS
        )
        of_zero = p_value(np.zeros(len(y)), raised, deviance)
        return limit / np.log(2), np.where(side * fitted[:, c] < 0, of_zero, 1)

    lower, of_rise = end(-1)
    upper, of_fall = end(1)
    return [beta[:, c] / np.log(2), lower, upper, np.minimum(of_rise, of_fall)]


def _fit(
    y: np.ndarray, x: np.ndarray, offset: np.ndarray, dispersion: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients that maximise the likelihood, and the means, by Newton's method."""
    shares = y.sum(1, keepdims=True) / np.exp(offset).sum(-1, keepdims=True)
    beta = np.log(shares) * np.linalg.lstsq(x, np.ones(len(x)))[0]
    for _ in range(_MAX_STEPS):
        mean = np.exp(offset + beta @ x.T)
        score = ((y - mean) / (1 + dispersion * mean)) @ x
        # The larger of the expected and the observed curvature is taken, so that steps stay short.
        curvature = mean * (1 + dispersion * np.maximum(y, mean)) / (1 + dispersion * mean) ** 2
        step = np.linalg.solve(_information(x, curvature), score[..., None])[..., 0]
        length = np.abs(step @ x.T).max(1, keepdims=True)
        beta = beta + step / np.maximum(length / _MAX_STEP, 1)
        if length.max() < 1e-5:
            break
    return beta, np.exp(offset + beta @ x.T)


def _information(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (x.T * weights[:, None]) @ x + 1e-12 * np.eye(x.shape[1])


def _pearson(y: np.ndarray, mean: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """Return Pearson's statistic at each of some dispersions, of shape (clusters, values)."""
    variances = mean[:, None] + dispersions[..., None] * mean[:, None] ** 2
    return np.sum((y - mean)[:, None] ** 2 / variances, -1)


def _dispersion_at(y: np.ndarray, mean: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return (clusters, targets): the dispersion at which Pearson's statistic has each value."""
    low, high = (np.full((len(y), len(targets)), end) for end in _LOG_DISPERSIONS)
    return np.exp(
        bisect(lambda log: _pearson(y, mean, np.exp(log)) > targets, low, high, _BISECTIONS)[0]
    )


def _deviance(y: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    of_size = (y + 1 / dispersion) * (np.log1p(dispersion * y) - np.log1p(dispersion * mean))
    return 2 * np.sum(y * np.log(y / mean) - of_size, 1, keepdims=True)
