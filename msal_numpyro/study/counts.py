"""The clusters' counts in each sample, as responses of the linear model.

A count is Poisson given the sample's share, and the model is for the logarithm of that share.
Large counts are simply regressed as logs. Small ones need no pseudo-count of a fixed size, which
would make a change of a difference between the samples' sizes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from msal_numpyro.numerics.bisection import bisect
from msal_numpyro.study.changes import Changes
from msal_numpyro.study.design import Design
from msal_numpyro.study.linear_model import Contrast, contrasts
from msal_numpyro.study.moderation import moderated

# This many halvings find a t statistic to about six digits.
_BISECTIONS = 30


@dataclass(frozen=True)
class Counts:
    """Counts of shape (clusters, samples), whose shares are of the sum over these clusters."""

    counts: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.counts.sum(0)

    @cached_property
    def shares(self) -> np.ndarray:
        """The observed ones, with one row added to each cluster at one share of every sample.

        That keeps the change of an absent cluster finite, and can only shrink it.
        """
        return self.counts / self.sizes + 1 / self.sizes.sum()

    @cached_property
    def overall(self) -> np.ndarray:
        """Each cluster's share of all the samples' rows."""
        return (self.counts.sum(1) + 1) / (self.sizes.sum() + len(self.counts))

    @property
    def start(self) -> np.ndarray:
        return np.log(self.shares + self.overall[:, None] / (1 + self.counts))

    @property
    def scale(self) -> np.ndarray:
        # If all populations vary alike in size, the share of a dominant one varies the least.
        return np.sqrt(1 - 2 * self.overall + np.sum(self.overall**2))

    def working(self, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Linearise the logarithm at the fitted shares (Breslow and Clayton, 1993)."""
        shares = np.exp(fitted)
        sampling = (1 - self.overall[:, None]) / (shares * self.sizes)
        return fitted + self.shares / shares - 1, sampling


def fold_changes(draws: np.ndarray, design: Design, prob: float) -> list[Changes]:
    """Return each of the design's contrasts of the clusters' log2 shares.

    Args:
        draws: (draws, clusters, samples), the counts. If they are in doubt there are several
            draws, and the estimate's variance among those is added to its own (Rubin, 1987).
        design, prob: that of the samples, and the probability of the intervals.
    """
    counts = draws.mean(0)
    log_shares = np.log1p(draws) - np.log1p(draws.sum(1, keepdims=True))
    found = []
    for contrast, is_involved in zip(
        contrasts(Counts(counts), design), design.question.is_involved, strict=True
    ):
        is_absent = counts @ is_involved < 0.5
        contrast = contrast._replace(estimate=np.where(is_absent, np.nan, contrast.estimate))
        variance, df = moderated(contrast)
        variance += np.var(np.sum(contrast.influence * log_shares, -1), 0)
        found.append(_changes(contrast, variance, df, prob, counts.sum()))
    return found


def _changes(
    contrast: Contrast, variance: np.ndarray, df: np.ndarray, prob: float, n_rows: float
) -> Changes:
    """Return the intervals and the tests. Without an estimate, any change is possible."""
    is_added = contrast.influence > 0
    sides = np.array([is_added, ~is_added])
    sampling = np.sum(sides * contrast.of_samples, -1)
    factors = 3 * np.sum(sides * np.abs(contrast.influence), -1)
    rest = np.maximum(variance - sampling.sum(0), 0)
    sampling *= np.minimum(variance / sampling.sum(0), 1)

    def margin(t: np.ndarray, sign: np.ndarray | int) -> np.ndarray:
        """Return how far the change may lie from its estimate on one side, at this statistic.

        The error of a small count is far from normal in its logarithm, but nearly so in its cube
        root (Sprott, 1973). The parts are added in squares, as by Zou and Donner (2008).
        """
        steps = np.array([[1], [-1]]) * sign * t * np.sqrt(sampling) / factors
        of_sides = factors * np.log(np.maximum(1 + steps, n_rows ** (-1 / 3)))
        return np.sqrt(t**2 * rest + np.sum(of_sides**2, 0))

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
