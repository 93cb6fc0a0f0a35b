"""One weighted linear model, which is fitted to each of many responses, such as a cluster's share.

A sample's value is y = x' beta + b + e + s. The effect b is its subject's, the variance of e
depends on its condition, and s is the error of sampling its rows, whose variance is known.

A contrast is estimated by a' y, and so its error is a sum over the subjects of u = a' (b + e + s).
The residuals stand in for those errors, as in the sandwich estimator of Bell and McCaffrey (2002).
The more subjects there are, the less it then matters whether the model's variances are right.

Arrays have the responses on their first axis, and the samples on their second.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from msal_numpyro.study.design import Design

# The iteration stops when no variance that matters changes by more than this fraction in a round.
_TOLERANCE = 0.02
# A variance that the samples hardly tell may drift for ever, so the rounds are limited.
_MAX_ROUNDS = 50
# A response's variances are drawn towards the common ones as if by this many degrees of freedom.
# With fewer, the weights follow the noise. From 2 to 20, the tests are much the same.
_PRIOR_DF = 4
# A variance of 0 could never grow, so the common ones are at least this, in a response's scale.
_MIN_VARIANCE = 1e-4


class Responses(Protocol):
    """What is measured in each sample.

    Attributes:
        start: (responses, samples), the first fitted values.
        scale: (responses,), the unit in which the differences between samples are comparable.
    """

    @property
    def start(self) -> np.ndarray: ...

    @property
    def scale(self) -> np.ndarray: ...

    def working(
        self, fitted: np.ndarray, variance: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return values to regress and their sampling variances, given the fit and its variance."""


class Variance(NamedTuple):
    """The two parts of a variance, each of shape (responses,).

    Attributes:
        sampling: what the sampling of rows adds.
        between: what subjects and samples would add, if they had the common variances.
    """

    sampling: np.ndarray
    between: np.ndarray


class Contrast(NamedTuple):
    """The estimate of one contrast in each response.

    Attributes:
        estimate: NaN where the samples that have a value cannot give it, or its error.
        coefficients: (responses, samples), the vector a.
        variance: that of the estimate.
        residuals: (responses, subjects), each subject's u, with the residuals for the errors.
        expected, df: the expectation of the sum of their squares, and its degrees of freedom.
    """

    estimate: np.ndarray
    coefficients: np.ndarray
    variance: Variance
    residuals: np.ndarray
    expected: Variance
    df: np.ndarray


@dataclass(frozen=True)
class Regression:
    """Generalised least squares, given all the variances.

    Attributes:
        y, sampling: (responses, samples). A sample without a value has an infinite variance.
        components: (responses, variance groups + 1), the variances of e, and last that of b.
        common: the same shape. It is the geometric mean of those over the responses, weighted by
            their degrees of freedom, and put on each response's scale.
    """

    design: Design
    y: np.ndarray
    sampling: np.ndarray
    components: np.ndarray
    common: np.ndarray

    @cached_property
    def finite_sampling(self) -> np.ndarray:
        """The sampling variances, with 0 for the samples that have no weight."""
        return np.where(np.isfinite(self.sampling), self.sampling, 0)

    @cached_property
    def residuals(self) -> np.ndarray:
        """These are y - x' beta."""
        beta = self._covariance @ (self._solved_x.mT @ self.y[..., None])
        return self.y - beta[..., 0] @ self.design.matrix.T

    @cached_property
    def fitted(self) -> np.ndarray:
        """The best prediction of each sample's value without its sampling error."""
        return self.y - self.finite_sampling * self._solved_residuals

    @property
    def fitted_variance(self) -> np.ndarray:
        """About how far the true values may lie from `fitted`, as a variance."""
        between = self.components[:, self.design.estimand.variance_group]
        return 1 / (1 / (between + self._subject_doubt[:, self.design.subject]) + 1 / self.sampling)

    def contrast(self, vector: np.ndarray, seen: np.ndarray | float = 1) -> Contrast:
        """Return the estimate of `vector` times beta.

        `seen` is (responses, samples), and is near 0 for a sample whose residual cannot vary.
        """
        summed = self.design.summed
        a = (self._solved_x @ (self._covariance @ vector)[..., None])[..., 0]
        a_seen = a * seen
        sampling = summed(a_seen**2 * self.finite_sampling)
        between = self._between(a_seen, self.common)
        variance = sampling + self._between(a_seen, self.components)
        # Fitting beta takes l' Cov(beta) l from the variance of a subject's u, with l its a' x.
        loadings = summed(a_seen[..., None] * self.design.matrix)
        absorbed = _quadratic(loadings, self._covariance)
        # A subject that beta fits exactly has a residual of rounding errors only.
        has_residual = variance - absorbed > 1e-6 * variance.max(1, keepdims=True)
        # Each subject is weighted by the fraction of its variance that is not sampling error,
        # since one with few rows says little about the variance between samples.
        weight = has_residual * between / np.where(has_residual, sampling + between, 1)
        inflation = weight * variance / np.where(has_residual, variance - absorbed, 1)
        # Satterthwaite's degrees of freedom need the sum of the residuals' squared covariances.
        cross = self._covariance @ (inflation[..., None] * loadings).mT @ loadings
        squared_covariances = np.sum(inflation**2 * variance * (variance - 2 * absorbed), 1)
        squared_covariances += np.sum(cross * cross.mT, (1, 2))
        # If the samples cannot give the contrast, a' x falls far short of the vector.
        is_estimable = np.abs(a @ self.design.matrix - vector).max(1) < 1e-3 * np.abs(vector).max()
        is_estimable &= squared_covariances > 0
        return Contrast(
            estimate=np.where(is_estimable, np.sum(a * self.y, 1), np.nan),
            coefficients=a,
            variance=Variance(
                np.sum(a**2 * self.finite_sampling, 1), self._between(a, self.common).sum(1)
            ),
            residuals=np.sqrt(inflation) * summed(a_seen * self.residuals),
            expected=Variance(np.sum(weight * sampling, 1), np.sum(weight * between, 1)),
            df=np.sum(weight * variance, 1) ** 2 / np.where(is_estimable, squared_covariances, 1),
        )

    def squares_and_df(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's sum of squared predicted effects, and its degrees of freedom."""
        summed = self.design.summed
        in_group = self.design.in_variance_group
        totals = summed(self._weights)
        of_samples = self._weights - self._weights**2 * self._subject_doubt[:, self.design.subject]
        of_samples -= _quadratic(self._solved_x, self._covariance)
        of_subjects = totals - totals**2 * self._subject_doubt
        of_subjects -= _quadratic(summed(self._solved_x), self._covariance)
        solved = self._solved_residuals
        squares = np.c_[solved**2 @ in_group, np.sum(summed(solved) ** 2, 1)]
        traces = np.maximum(np.c_[of_samples @ in_group, of_subjects.sum(1)], 0)
        return self.components**2 * squares, self.components * traces

    @cached_property
    def _weights(self) -> np.ndarray:
        return 1 / (self.sampling + self.components[:, self.design.estimand.variance_group])

    @cached_property
    def _subject_doubt(self) -> np.ndarray:
        """(responses, subjects): the conditional variance of each b, given its samples."""
        prior = self.components[:, -1:]
        return prior / (1 + prior * self.design.summed(self._weights))

    @cached_property
    def _solved_x(self) -> np.ndarray:
        return self._solved(self.design.matrix[None])

    @cached_property
    def _solved_residuals(self) -> np.ndarray:
        return self._solved(self.residuals[..., None])[..., 0]

    @cached_property
    def _covariance(self) -> np.ndarray:
        """That of beta. A slight ridge allows for the parts of it that no sample can tell."""
        information = self.design.matrix.T @ self._solved_x
        ridge = 1e-11 * np.trace(information, 0, 1, 2)[:, None, None]
        return np.linalg.inv(information + ridge * np.eye(information.shape[-1]))

    def _solved(self, x: np.ndarray) -> np.ndarray:
        """Multiply (responses, samples, columns) by the inverse of the samples' covariance."""
        weights = self._weights[..., None]
        effects = self._subject_doubt[..., None] * self.design.summed(weights * x)
        return weights * (x - effects[:, self.design.subject])

    def _between(self, a: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Return (responses, subjects): the variance of a' (b + e) under these components."""
        of_samples = self.design.summed(a**2 * components[:, self.design.estimand.variance_group])
        return of_samples + components[:, -1:] * self.design.summed(a) ** 2


def regression(responses: Responses, design: Design) -> Regression:
    """Fit the model to all the responses, of which each has a value in some sample.

    Schall's (1991) iteration gives the variances of restricted maximum likelihood, and also fits
    counts. Here each variance is drawn towards the common one in every round.
    """
    unit = responses.scale[:, None] ** 2
    # Subjects that have one sample each cannot be told from those samples.
    has_repeats = design.subject.max() + 1 < len(design.subject)
    is_present = np.r_[np.ones(design.in_variance_group.shape[1]), has_repeats]
    components = unit * is_present
    found = Regression(design, *responses.working(responses.start, 0), components, components)
    for _ in range(_MAX_ROUNDS):
        squares, df = found.squares_and_df()
        estimates = (squares + _PRIOR_DF * found.components) / (df + _PRIOR_DF)
        logs = np.log(np.maximum(estimates / unit, _MIN_VARIANCE))
        common = unit * is_present * np.exp(np.average(logs, 0, df + np.finfo(float).eps))
        components = (squares + _PRIOR_DF * common) / (df + _PRIOR_DF)
        # A variance matters as far as it is large beside that of sampling.
        change = np.abs(components - found.components).T / (
            np.where(is_present, components, 1).T + found.sampling.min(1)
        )
        found = Regression(
            design, *responses.working(found.fitted, found.fitted_variance), components, common
        )
        if change.max() < _TOLERANCE:
            break
    return found


def _quadratic(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.sum(x @ matrix * x, -1)
