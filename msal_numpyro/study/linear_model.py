"""One weighted linear model, which is fitted to each of many responses, such as a cluster's share.

A sample's value has a known sampling variance, a further variance that depends on its condition,
and an effect that it shares with the other samples of its subject. These variances only set the
weights. The error of a contrast is taken from the residuals of whole subjects, by the sandwich
estimator of Bell and McCaffrey (2002), and so it holds even if the weights are wrong.

Arrays have the responses on their first axis, and the samples on their second.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from msal_numpyro.study.design import Design

# After this many rounds, the estimates move by less than a hundredth of their standard errors.
_ROUNDS = 10
# A response's variances are drawn towards the common ones as if by this many degrees of freedom.
_PRIOR_DF = 4
# Samples are taken to differ by at least this variance, in units of a response's scale.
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

    def working(self, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values to regress, and their sampling variances, which may depend on the fit."""


class Variance(NamedTuple):
    """The two parts of a variance, each of shape (responses,).

    Attributes:
        sampling: what the sampling of rows adds.
        between: what the differences between samples would add, if they were the common ones.
    """

    sampling: np.ndarray
    between: np.ndarray


class Contrast(NamedTuple):
    """The estimate of one contrast in each response.

    Attributes:
        estimate: NaN where the samples that have a value cannot give it, or its error.
        influence: (responses, samples), the factor of each sample's value in the estimate.
        of_samples: (responses, samples), what each one's sampling adds to the estimate's variance.
        variance: that of the estimate.
        residuals: (responses, subjects), weighted by their influence.
        expected, df: the expectation of the residuals' sum of squares, and its degrees of freedom.
    """

    estimate: np.ndarray
    influence: np.ndarray
    of_samples: np.ndarray
    variance: Variance
    residuals: np.ndarray
    expected: Variance
    df: np.ndarray


@dataclass(frozen=True)
class _Regression:
    """Generalised least squares, given all the variances.

    Attributes:
        sampling: (responses, samples), which is infinite for a sample that has no value.
        components: (responses, strata + 1), the variance of each stratum, and last the subjects'.
    """

    design: Design
    y: np.ndarray
    sampling: np.ndarray
    components: np.ndarray

    @cached_property
    def weights(self) -> np.ndarray:
        return 1 / (self.sampling + self.components[:, self.design.question.stratum])

    @cached_property
    def shrinkage(self) -> np.ndarray:
        """(responses, subjects): the variance of each subject's effect, given its samples."""
        return self.components[:, -1:] / (1 + self.components[:, -1:] * self.by_subject(1))

    @cached_property
    def weighted_x(self) -> np.ndarray:
        return self.divided(self.design.matrix[None])

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of the coefficients. A slight ridge allows for those that no sample can tell."""
        information = self.design.matrix.T @ self.weighted_x
        ridge = 1e-11 * np.trace(information, 0, 1, 2)[:, None, None] + np.finfo(float).tiny ** 0.5
        return np.linalg.inv(information + ridge * np.eye(information.shape[-1]))

    @cached_property
    def residuals(self) -> np.ndarray:
        coefficients = self.covariance @ (self.weighted_x.mT @ self.y[..., None])
        return self.y - coefficients[..., 0] @ self.design.matrix.T

    @cached_property
    def scores(self) -> np.ndarray:
        return self.divided(self.residuals[..., None])[..., 0]

    def by_subject(self, factor: np.ndarray | float) -> np.ndarray:
        return self.design.summed(self.weights * factor)

    def divided(self, x: np.ndarray) -> np.ndarray:
        """Multiply (responses, samples, columns) by the inverse of the samples' covariance."""
        weights = self.weights[..., None]
        effects = self.shrinkage[..., None] * self.design.summed(weights * x)
        return weights * (x - effects[:, self.design.subject])

    def fitted(self) -> np.ndarray:
        """Return the best prediction of each sample's value without its sampling error."""
        return self.y - np.where(self.weights > 0, self.sampling, 0) * self.scores

    def squares_and_df(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's sum of squared effects, and its degrees of freedom."""
        design = self.design
        in_stratum = np.eye(self.components.shape[1] - 1)[design.question.stratum]
        totals = self.by_subject(1)
        of_samples = self.weights - self.weights**2 * self.shrinkage[:, design.subject]
        of_samples -= _quadratic(self.weighted_x, self.covariance)
        of_subjects = totals - totals**2 * self.shrinkage
        of_subjects -= _quadratic(design.summed(self.weighted_x), self.covariance)
        squares = np.c_[self.scores**2 @ in_stratum, np.sum(design.summed(self.scores) ** 2, 1)]
        traces = np.maximum(np.c_[of_samples @ in_stratum, of_subjects.sum(1)], 0)
        return self.components**2 * squares, self.components * traces

    def between(self, influence: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Return (responses, subjects): what these components add to an estimate's variance."""
        of_samples = self.design.summed(influence**2 * components[:, self.design.question.stratum])
        return of_samples + components[:, -1:] * self.design.summed(influence) ** 2

    def contrast(self, vector: np.ndarray, common: np.ndarray) -> Contrast:
        """Return the contrast that has this vector. `common` is like `components`."""
        design = self.design
        influence = (self.weighted_x @ (self.covariance @ vector)[..., None])[..., 0]
        of_samples = influence**2 * np.where(self.weights > 0, self.sampling, 0)
        parts = np.array([design.summed(of_samples), self.between(influence, common)])
        variances = parts[0] + self.between(influence, self.components)
        # A residual is smaller than its error, by what the coefficients have taken from it.
        loadings = design.summed(influence[..., None] * design.matrix)
        taken = _quadratic(loadings, self.covariance)
        is_informative = variances - taken > 1e-6 * variances.max(1, keepdims=True)
        # A subject counts as far as it shows a difference between samples, as empty ones do not.
        counted = is_informative * parts[1] / np.where(is_informative, parts.sum(0), 1)
        inflation = counted * variances / np.where(is_informative, variances - taken, 1)
        # Satterthwaite's degrees of freedom follow from the covariances of the residuals.
        product = self.covariance @ (inflation[..., None] * loadings).mT @ loadings
        squares = np.sum(inflation**2 * variances * (variances - 2 * taken), 1)
        squares += np.sum(product * product.mT, (1, 2))
        is_estimable = np.abs(loadings.sum(1) - vector).max(1) < 1e-3 * np.abs(vector).max()
        is_estimable &= squares > 0
        return Contrast(
            estimate=np.where(is_estimable, np.sum(influence * self.y, 1), np.nan),
            influence=influence,
            of_samples=of_samples,
            variance=Variance(*parts.sum(-1)),
            residuals=np.sqrt(inflation) * design.summed(influence * self.residuals),
            expected=Variance(*np.sum(counted * parts, -1)),
            df=np.sum(counted * variances, 1) ** 2 / np.where(is_estimable, squares, 1),
        )


def contrasts(responses: Responses, design: Design) -> list[Contrast]:
    """Fit the model to all the responses, and return each of the design's contrasts.

    The variances are those of restricted maximum likelihood, by Schall's (1991) iteration, which
    also fits counts. Each is drawn towards that of the other responses.
    """
    unit = responses.scale[:, None] ** 2
    # Subjects that have one sample each cannot be told from those samples.
    has_repeats = design.subject.max() + 1 < len(design.subject)
    is_present = np.r_[np.ones(design.question.stratum.max() + 1), has_repeats]
    components = unit * is_present
    fitted = responses.start
    for _ in range(_ROUNDS):
        regression = _Regression(design, *responses.working(fitted), components)
        fitted = regression.fitted()
        squares, df = regression.squares_and_df()
        own = (squares + _PRIOR_DF * components) / (df + _PRIOR_DF)
        logs = np.log(np.maximum(own / unit, _MIN_VARIANCE))
        common = unit * is_present * np.exp(np.average(logs, 0, df + np.finfo(float).eps))
        components = (squares + _PRIOR_DF * common) / (df + _PRIOR_DF)
    regression = _Regression(design, *responses.working(fitted), components)
    return [regression.contrast(vector, common) for vector in design.contrasts]


def _quadratic(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.sum(x @ matrix * x, -1)
