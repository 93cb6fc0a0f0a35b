"""The clusters' counts in each sample, as responses of the linear model.

A count is binomial given the sample's share, and the model is for the logarithm of that share.
Large counts are in effect regressed as logs. Small ones get no fixed pseudo-count, which would
raise the shares of small samples more, and so could look like a change.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from msal_numpyro.numerics.bisection import bisect
from msal_numpyro.study.changes import Changes
from msal_numpyro.study.design import Design
from msal_numpyro.study.linear_model import Contrast, Regression, regression
from msal_numpyro.study.moderation import moderated

# This many halvings find a t statistic to about six digits.
_BISECTIONS = 30


@dataclass(frozen=True)
class _Counts:
    """Counts of shape (clusters, samples), whose shares are of the sum over these clusters."""

    counts: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.counts.sum(0)

    @cached_property
    def shares(self) -> np.ndarray:
        """The observed ones, after one more row of each cluster is divided among the samples.

        It is divided in proportion to their sizes, and keeps an absent cluster's change finite.
        """
        return self.counts / self.sizes + 1 / self.sizes.sum()

    @cached_property
    def overall(self) -> np.ndarray:
        """Each cluster's share of all the samples' rows, which is kept from 0 and 1."""
        return (self.counts.sum(1) + 1) / (self.sizes.sum() + 2)

    @property
    def start(self) -> np.ndarray:
        return np.log(self.shares + self.overall[:, None] / (1 + self.counts))

    @property
    def scale(self) -> np.ndarray:
        # If all populations vary alike in size, the share of a dominant one varies the least.
        return np.sqrt((1 - self.overall) ** 2 + np.sum(self.overall**2) - self.overall**2)

    def working(
        self, fitted: np.ndarray, variance: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Linearise the logarithm at the expected shares (Ormerod and Wand, 2012).

        Without the variance, the log shares of small counts would come out too high.
        """
        shares = np.exp(fitted + variance / 2)
        # The binomial factor takes the overall share, since a fitted one may pass 1.
        sampling = (1 - self.overall[:, None]) / (shares * self.sizes)
        return fitted + self.shares / shares - 1, sampling


def fold_changes(draws: np.ndarray, design: Design, prob: float) -> list[Changes]:
    """Return each of the design's contrasts of the clusters' log2 shares.

    Args:
        draws: (draws, clusters, samples), the counts. If they are in doubt there are several
            draws, and the estimate's variance among those is added, after Rubin (1987).
        design, prob: that of the samples, and the probability of the intervals.
    """
    counts = draws.mean(0)
    model = regression(_Counts(counts), design)
    # Only differences between the draws are taken, so a pseudo-count does no harm here.
    log_shares = np.log1p(draws) - np.log1p(draws.sum(1, keepdims=True))
    # A sample that is bound to be empty cannot show how samples or subjects differ.
    seen = -np.expm1(-np.exp(model.fitted) * counts.sum(0))
    found = []
    for vector, is_involved in zip(design.contrasts, design.estimand.is_involved, strict=True):
        contrast = model.contrast(vector, seen)
        is_absent = (counts @ is_involved).round() == 0
        contrast = contrast._replace(estimate=np.where(is_absent, np.nan, contrast.estimate))
        variance, df = moderated(contrast)
        a = contrast.coefficients
        variance += np.var(np.sum(a * log_shares, -1), 0)
        variance += _bias_of_sizes(model, a, counts) ** 2
        found.append(_intervals_and_tests(model, contrast, variance, df, prob, counts.sum(0)))
    return found


def _bias_of_sizes(model: Regression, a: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the change that the samples' sizes alone could make, to first order.

    The larger a sample, the lower it shows the share of a cluster to be that it hardly has.
    """
    between = model.components[:, model.design.estimand.variance_group] + model.components[:, -1:]
    effects = model.fitted - model.y + model.residuals
    slopes = effects * model.sampling / (between + model.sampling)
    return np.average(slopes, 1, np.abs(a) + np.finfo(float).tiny) * (a @ np.log(counts.sum(0)))


def _intervals_and_tests(
    model: Regression,
    contrast: Contrast,
    variance: np.ndarray,
    df: np.ndarray,
    prob: float,
    sizes: np.ndarray,
) -> Changes:
    """Return the changes. Without an estimate, any change is possible.

    The samples with positive and with negative coefficients are each treated as one Poisson count.
    Its error is far from normal in its logarithm, but nearly so in its cube root (Sprott, 1973).
    The margins of the two counts and of the remaining error are added in squares, as by Zou and
    Donner (2008). The p-value is that of the interval which just reaches 0.
    """
    a = contrast.coefficients
    sides = np.array([np.maximum(a, 0), np.maximum(-a, 0)])
    totals = sides.sum(-1)
    sampling = np.sum(sides**2 * model.sampling, -1)
    sampling *= np.minimum(variance / sampling.sum(0), 1)
    remaining = np.maximum(variance - sampling.sum(0), 0)
    # This is the count that has each side's sampling error.
    counts = totals**2 / sampling
    # A small condition could hide a large share, so its pseudo-count is made up to a half.
    added = np.maximum(0.5 - (sides > 0) @ sizes / sizes.sum(), 0)

    def margin(t: np.ndarray, sign: np.ndarray | int) -> np.ndarray:
        """Return how far the change may lie from its estimate on one side, at this statistic."""
        direction = np.array([[1], [-1]]) * sign
        starts = counts + added * (direction > 0)
        limits = starts * (1 + direction * t / (3 * np.sqrt(starts))) ** 3
        # A count that may be 0 would have no lower limit, so it ends at 1 / n of its estimate.
        of_sides = totals * np.log(np.maximum(limits / counts, 1 / sizes.sum()))
        return np.sqrt(t**2 * remaining + np.sum(of_sides**2, 0))

    estimate = contrast.estimate
    quantile = special.stdtrit(df, (1 + prob) / 2)
    log_t, _ = bisect(
        lambda log_t: margin(np.exp(log_t), -np.sign(estimate)) < np.abs(estimate),
        np.full_like(estimate, -20),
        np.full_like(estimate, 20),
        _BISECTIONS,
    )
    lower = np.where(np.isnan(estimate), -np.inf, estimate - margin(quantile, -1))
    upper = np.where(np.isnan(estimate), np.inf, estimate + margin(quantile, 1))
    p_value = 2 * special.stdtr(df, -np.exp(log_t))
    return Changes(estimate / np.log(2), lower / np.log(2), upper / np.log(2), p_value)
