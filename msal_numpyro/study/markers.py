"""Compare each sample's median or mean of a column, within each cluster, between conditions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from msal_numpyro.data.source_columns import Source
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import Message, Option
from msal_numpyro.numerics.order_statistics import SortedColumns
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.study.changes import Changes, changes_table
from msal_numpyro.study.design import Design
from msal_numpyro.study.linear_model import regression
from msal_numpyro.study.moderation import moderated

STATISTICS = ("auto", "median", "mean")
# A sample needs this many values of a cluster to be compared, as it does in diffcyt.
MIN_VALUES = 3
# The interquartile range of a normal distribution is this many standard deviations.
_NORMAL_IQR = 1.349
# Quantiles at these levels show where the median of a few values may fall.
_LEVELS = np.arange(1, 16) / 16
# A column may describe whole samples, and hardly vary within them. So its scale is at least this
# fraction of the range of the samples' values, so that its variance stays comparable.
_MIN_SCALE = 1 / 30


class Summaries(NamedTuple):
    """Statistics of shape (clusters, columns, groups), which are NaN where there is no value.

    `quantiles` has a first axis too, of `_LEVELS`.
    """

    n_values: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    quantiles: np.ndarray

    def quantile(self, level: float) -> np.ndarray:
        """Return that of one level, such as 0.5."""
        return self.quantiles[np.searchsorted(_LEVELS, level)]


@dataclass(frozen=True)
class _Statistics:
    """Medians or means, as responses of the linear model."""

    start: np.ndarray
    sampling: np.ndarray
    scale: np.ndarray

    def working(
        self, fitted: np.ndarray, variance: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.start, self.sampling


def summaries(partition: Partition, values: np.ndarray, groups: np.ndarray) -> Summaries:
    """Describe the values, (n, columns), of the rows that have each label in some groups.

    `groups` has the positions of those, in rising order.
    """
    rows = partition.fit.table.rows
    group = np.asarray(rows.group)
    taken = np.repeat(np.arange(len(group)), rows.informative_copies * np.isin(group, groups))
    keys = [partition.labels[taken], np.searchsorted(groups, group[taken])]
    shape = 3 + len(_LEVELS), len(partition.classes), values.shape[1], len(groups)
    found = np.full(shape, np.nan)
    found[0] = 0
    for (k, s), positions in pd.Series(taken).groupby(keys).indices.items():  # type: ignore[misc]
        columns = SortedColumns.of(values[taken[positions]])
        mean = np.nansum(columns.values, 0) / np.where(columns.counts, columns.counts, np.nan)
        variance = np.nansum((columns.values - mean) ** 2, 0) / np.maximum(columns.counts - 1, 1)
        found[:3, k, :, s] = columns.counts, mean, variance
        found[3:, k, :, s] = columns.quantiles(_LEVELS[:, None])
    return Summaries(found[0], found[1], found[2], found[3:])


def marker_table(
    partition: Partition, data: Source, design: Design, statistic: object, prob: float
) -> pd.DataFrame:
    """Return the change in each column of `data` within each cluster, as `compare_markers` does."""
    if not isinstance(statistic, str) or statistic not in STATISTICS:
        raise InputError(Option("statistic"), f" must be one of {STATISTICS}; got {statistic!r}.")
    found = []
    is_mean: list[bool] = []
    n_left_out = np.zeros(len(partition.classes), int)
    n_tied = 0
    # The variances are moderated within each chunk of columns.
    for chunk in data.in_chunks():
        x = chunk.values
        takes_mean = _is_two_valued(x) & (statistic == "auto") | (statistic == "mean")
        is_mean.extend(takes_mean)
        of_samples = summaries(partition, x, design.groups)
        found.append(_changes(of_samples, takes_mean, design, prob))
        is_tied = found[-1][0, -1] == 1
        n_tied += np.sum(is_tied & np.isnan(found[-1][0, 1]) & (of_samples.variance > 0).any(-1))
        n_left_out = np.maximum(n_left_out, np.sum(of_samples.n_values < MIN_VALUES, -1).max(1))

    changes = [Changes(*one.reshape(len(one), -1)) for one in np.concatenate(found, -1)]
    index = pd.MultiIndex.from_product(
        [partition.index, data.names], names=[partition.noun, "column"]
    )
    names = np.unique(np.where(is_mean, "mean", "median"))[::-1]
    measure = f"change in the {' or '.join(names)}"
    table = changes_table(changes, design, partition.fit.table.groups, index, measure)
    left_out = {name: n for name, n in zip(partition.index, n_left_out.tolist(), strict=True) if n}
    table.attrs["left_out"] = left_out
    if left_out:
        untested = (
            f" {table['estimate'].isna().sum()} changes cannot then be estimated, and are NaN."
        )
        warn(
            DataWarning(
                f"Samples with under {MIN_VALUES} values in a cluster were left out of its tests. "
                f"By cluster, the most for one column are {left_out}."
                + untested
                * table["estimate"].hasnans
            )
        )
    if n_tied:
        text = (
            f"In {n_tied:,} of the tests, every sample has the same median though the values "
            "vary, as when most of them are 0. To see a change in the other values, pass "
        )
        warn(DataWarning(Message(text, Option("statistic", "mean"), ".")))
    return table


def _is_two_valued(x: np.ndarray) -> np.ndarray:
    lowest = np.fmin.reduce(x)
    highest = np.fmax.reduce(x)
    return (lowest < highest) & ~((lowest < x) & (x < highest)).any(0)


def _changes(found: Summaries, is_mean: np.ndarray, design: Design, prob: float) -> np.ndarray:
    """Return (contrasts, fields of `Changes`, clusters, columns)."""
    n_values = found.n_values * (found.n_values >= MIN_VALUES)
    is_used = n_values > 0

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.nansum(n_values * values, -1) / np.maximum(n_values.sum(-1), 1)

    # A median of normal values has pi / 2 times the variance of their mean. But its error depends
    # on the middle of the values, and not on their tails.
    variance = pooled(found.variance)
    of_middle = (pooled(found.quantile(0.75) - found.quantile(0.25)) / _NORMAL_IQR) ** 2
    variance = np.where(is_mean | (of_middle == 0), variance, np.pi / 2 * of_middle)
    values = np.where(is_used, np.where(is_mean[:, None], found.mean, found.quantile(0.5)), np.nan)
    ranges = np.fmax.reduce(values, -1) - np.fmin.reduce(values, -1)
    varies = ranges > 1e-12 * np.fmax.reduce(np.abs(values), -1)

    # Where all the samples have one value, the change is 0, with no interval and a p-value of 1.
    changes = np.empty((len(design.contrasts), len(Changes._fields), *varies.shape))
    changes[:] = np.reshape([0, np.nan, np.nan, 1], (-1, 1, 1))
    if varies.any():
        responses = _Statistics(
            start=np.nan_to_num(values - pooled(values)[..., None])[varies],
            sampling=np.where(is_used, variance[..., None] / np.maximum(n_values, 1), np.inf)[
                varies
            ],
            scale=np.maximum(np.sqrt(variance), _MIN_SCALE * ranges)[varies],
        )
        quantiles = (pooled(found.quantiles) * ~is_mean)[:, varies]
        biases = _biases_of_medians(quantiles.T, n_values[varies])
        changes[:, :, varies] = _t_tests(responses, biases, design, prob)
    is_replicated = design.is_replicated(is_used.reshape(varies.size, -1))
    return np.where(is_replicated.reshape(-1, 1, *varies.shape), changes, np.nan)


def _biases_of_medians(quantiles: np.ndarray, n_values: np.ndarray) -> np.ndarray:
    """Return (responses, samples): how far a median of so many values lies from the true one.

    It matters for skewed or bimodal values, when a cluster has more rows in one condition.
    `quantiles` is (responses, levels).
    """
    # The level of the median of n values has the variance 1 / (4 n + 8).
    weights = special.softmax(-2 * (n_values[..., None] + 2) * (_LEVELS - 0.5) ** 2, -1)
    offsets = quantiles - np.median(quantiles, 1, keepdims=True)
    # The samples' mean quantiles are smoother than the true ones, and miss up to a third of it.
    return 1.5 * np.sum(weights * offsets[:, None], -1)


def _t_tests(
    responses: _Statistics, biases: np.ndarray, design: Design, prob: float
) -> list[Changes]:
    """Test each contrast. What the samples' `biases` could make of it is added to its error."""
    model = regression(responses, design)
    found = []
    for contrast in map(model.contrast, design.contrasts):
        variance, df = moderated(contrast)
        error = np.sqrt(variance + np.sum(contrast.coefficients * biases, 1) ** 2)
        estimate = contrast.estimate
        margin = special.stdtrit(df, (1 + prob) / 2) * error
        p_value = 2 * special.stdtr(df, -np.abs(estimate) / error)
        found.append(Changes(estimate, estimate - margin, estimate + margin, p_value))
    return found
