"""How far a batch has moved each population from where a reference mixture has it.

A batch follows the reference, which is a normal mixture, with its own weights and its own shift of
each component. Over the components, the shifts in one column are a Gaussian process: a constant, a
slope in that column, and a small smooth part. So neighbouring components move together, and one
population cannot move far by itself. EM finds the shifts, and each row loses its expected shift.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.data.gaps import clear_gap
from msal_numpyro.data.known_labels import Label
from msal_numpyro.data.neighbours import squared_distances
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.standardisation import subsample_index
from msal_numpyro.numerics.partitions import k_means

# Fewer rows than this cannot tell their shift from their composition.
MIN_ROWS = 50
# This many rows place the shift of a population of 5% to a sixth of its standard deviation.
MAX_ROWS = 1000
# These three are prior standard deviations, in those of a column within a batch. The constant is
# the largest, since an instrument's offset moves all populations alike.
_CONSTANT = 0.5
# A change in gain stretches a column, seldom by more than twice this fraction.
_SLOPE = 0.2
# A larger smooth part lets the components of an absent population move on to their neighbours.
_SMOOTH = 0.05
# Two components share the smooth part if they differ by about this much in each column.
_LENGTH_SCALE = 0.5
# A component may also differ by this much for reasons of its own, and that is not removed.
_NUGGET = 0.1
# EM has settled after this many steps.
_STEPS = 10
# A large shift is sought from this many rows, one of which will lie in a large population.
_ANCHORS = 5
# This many rows tell the right candidate from the others, and keep the search quick.
_SEARCH_ROWS = 150
# It adds this to the components' variances, since one shift will not suit them all.
_WIDENING = 0.1
# Its result must raise the log-likelihood by this much a row. Two solutions that fit about equally
# well cannot be told apart, and then the smaller shift is the safer one.
_MIN_GAIN = 0.25
# Rows of a population that the reference lacks go to a background with this variance.
_BACKGROUND_VARIANCE = 4
# Of this many parts by k-means, at least one is a population that lies apart, if there are any.
_PARTS = 6


class Reference(NamedTuple):
    """A mixture of K normal components with diagonal covariances, of `(x - centre) / scale`.

    Shifts have the shape of `means`, (K, p), and are in those standard units too.
    """

    centre: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """Return rows in the standard units."""
        return (x - self.centre) / self.scale

    def shifts_of_batch(
        self, x: np.ndarray, may_be_far: bool = False, flexibility: float = 1
    ) -> np.ndarray:
        """Return the shifts of a batch that has these rows.

        A batch of one population could be moved on to any other. So a large shift is looked for
        only if the batch has several, or is known to be one that `may_be_far`. `flexibility` scales
        the prior of all but the constant.
        """
        x = self.standardised(x[subsample_index(len(x), MAX_ROWS)])
        starts = [np.zeros_like(self.means)]
        if may_be_far or has_several_populations(x):
            starts.append(self._common_shift(x))
        # Once the whole batch has been moved, a slope cannot draw one population on to another.
        some = x[subsample_index(len(x), 2 * _SEARCH_ROWS)]
        starts = [self._refined(some, start, flexibility=0)[0] for start in starts]
        if np.abs(starts[0] - starts[-1]).max() < _NUGGET:
            starts = starts[:1]
        found = [self._refined(x, start, flexibility) for start in starts]
        return found[-1 if found[-1][1] > found[0][1] + _MIN_GAIN else 0][0]

    def shifts_of_rows(self, x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return (n, p): each row's expected shift in a batch with these, in the units of x."""
        log_joint = log_normal(
            statistics_of(self.standardised(x)), self.means + shifts, self.variances
        )
        return special.softmax(log_joint + np.log(self.weights), 1) @ shifts * self.scale

    def _common_shift(self, x: np.ndarray) -> np.ndarray:
        """Return one shift for all the components.

        Each candidate puts a dense part of the batch on one component. Matching the two means is a
        candidate too, but that is misled by a population which one side lacks.
        """
        x = x[subsample_index(len(x), _SEARCH_ROWS)]
        filled = np.where(np.isnan(x), _means(x), x)
        nearest = squared_distances(filled[subsample_index(len(x), _ANCHORS)], filled).argsort()
        anchors = filled[nearest[:, : len(x) // 10]].mean(1)
        candidates = np.vstack(
            [filled.mean(0) - self.weights @ self.means, *(anchors[:, None] - self.means)]
        )
        moved = (x - candidates[:, None]).reshape(-1, x.shape[1])
        log_joint = log_normal(
            statistics_of(moved), self.means, self.variances + _WIDENING
        ) + np.log(self.weights)
        of_rows = np.logaddexp(
            log_joint.max(1).reshape(-1, len(x)), _background(x)[:, 0] + np.log(self.weights.mean())
        )
        return np.tile(candidates[of_rows.sum(1).argmax()], (len(self.weights), 1))

    def _refined(
        self, x: np.ndarray, start: np.ndarray, flexibility: float
    ) -> tuple[np.ndarray, float]:
        """Return the shifts that EM reaches from their prior mean, and the mean log-likelihood."""
        by_column = self.means.T[:, :, None]
        distances = np.mean((self.means[:, None] - self.means) ** 2, -1)
        smooth = _SMOOTH**2 * np.exp(-distances / (2 * _LENGTH_SCALE**2))
        covariances = _CONSTANT**2 + flexibility**2 * (
            _SLOPE**2 * by_column * by_column.mT + smooth
        )
        background = _background(x)
        statistics = statistics_of(x)
        weights = np.r_[self.weights, self.weights.mean()]
        shifts = start
        for _ in range(_STEPS):
            log_densities = np.c_[
                log_normal(statistics, self.means + shifts, self.variances), background
            ]
            largest = log_densities.max(1, keepdims=True)
            joint = weights * np.exp(log_densities - largest)
            totals = joint.sum(1, keepdims=True)
            probabilities = joint / totals
            weights = (probabilities.sum(0) + 0.5) / len(x)
            counts, means, _ = moments(statistics, probabilities[:, :-1])
            noise = (self.variances / counts + _NUGGET**2).T[:, :, None] * np.eye(len(means))
            residuals = (means - self.means - start).T[:, :, None]
            changes = covariances @ np.linalg.solve(covariances + noise, residuals)
            shifts = start + changes[..., 0].T
        return shifts, float(np.mean(np.log(totals) + largest))


class Alignment(NamedTuple):
    """The shifts of a table's batches.

    Attributes:
        shifts: (groups, K, p), those of each group's batch.
        batches: the name of each group's batch, or None if each was taken as its own.
        medians: (groups, p), the median shift of its rows, in a population's standard deviations.
        is_used: whether the rows were aligned.
    """

    reference: Reference
    shifts: np.ndarray
    medians: np.ndarray
    batches: list[Label] | None
    is_used: bool

    @property
    def size(self) -> float:
        """The root mean square length of the `medians`."""
        return float(np.sqrt(np.mean(np.sum(self.medians**2, 1))))

    def of_rows(self, rows: Observed, fitted_group: list[int]) -> np.ndarray:
        """Return (n, p): the shifts of transformed rows. `fitted_group` is as in `NewRows`."""
        found = np.zeros(rows.x.shape)
        for index, g in zip(rows.by_group(), fitted_group, strict=False):
            x = rows.x[index]
            if g >= 0 or len(x) >= MIN_ROWS:
                shifts = self.shifts[g] if g >= 0 else self.reference.shifts_of_batch(x)
                found[index] = self.reference.shifts_of_rows(x, shifts)
        return found


def _means(x: np.ndarray) -> np.ndarray:
    """Return each column's mean, or 0 if it has no value."""
    return np.nansum(x, 0) / np.maximum(np.sum(~np.isnan(x), 0), 1)


def _background(x: np.ndarray) -> np.ndarray:
    """Return (n, 1): the log density of a broad component around the rows."""
    centre = _means(x)[None]
    return log_normal(statistics_of(x), centre, np.full_like(centre, _BACKGROUND_VARIANCE))


def statistics_of(x: np.ndarray) -> np.ndarray:
    """Return (n, 3 p): whether each cell is there, its value and its square, or else zeros."""
    values = np.nan_to_num(x)
    return np.hstack([~np.isnan(x), values, values**2])


def log_normal(statistics: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return (n, K): each component's log density in each row's cells, up to a constant."""
    at_zero = means**2 / variances + np.log(variances)
    return statistics @ (np.hstack([at_zero, -2 * means / variances, 1 / variances]).T / -2)


def moments(statistics: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return (3, K, p): each component's number of values, their mean and their mean square."""
    counts, *totals = np.hsplit(probabilities.T @ statistics, 3)
    counts = counts + np.finfo(float).eps
    return np.array([counts, *(totals / counts)])


def has_several_populations(x: np.ndarray) -> bool:
    """Return whether standardised rows have a gap along the discriminant of any part of them."""
    rng = np.random.default_rng(0)
    # A little noise fills the gaps that rounding leaves.
    x = np.nan_to_num(x - _means(x)) + rng.normal(0, 0.1, x.shape)
    # Directions that were fitted to the rows would make gaps of their own, so only half are used.
    fitted = x[::2]
    parts = np.unique(k_means(fitted, _PARTS, 1, rng)[0], return_inverse=True)[1]
    means = np.array([fitted[parts == k].mean(0) for k in range(parts.max() + 1)])
    residuals = fitted - means[parts]
    directions = np.linalg.solve(residuals.T @ residuals + np.eye(x.shape[1]), means.T)
    return any(clear_gap(one) is not None for one in (x @ directions).T)
