"""Compare each sample's median of a column, within a cluster, between conditions.

A median is known better the more rows it has, and samples also differ in truth. That is a
random-effects meta-regression. Paule and Mandel's (1982) estimate of the variance between samples
gives the weights, and Knapp and Hartung's (2003) t test allows for the error of that estimate.
"""

import numpy as np
import pandas as pd
from scipy import special

from msal_numpyro.errors import DataWarning, warn
from msal_numpyro.posterior.comparison import comparison_table
from msal_numpyro.posterior.count_regression import Changes
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.tables.design import Design
from msal_numpyro.tables.source import Source

# A sample needs this many values of a cluster to have a median, as it does in diffcyt.
MIN_VALUES = 3
# The variance among this many labellings has a relative error of 50%, but is the smaller part.
_IMPUTATIONS = 8


def marker_table(partition: Partition, data: Source, design: Design, prob: float) -> pd.DataFrame:
    """Return the change in each column of `data` within each cluster, as `compare_markers` does."""
    rows = partition.fit.table.rows
    copies = rows.informative_copies
    k = len(partition.classes)
    row_of_copy = np.repeat(np.arange(len(copies)), copies)
    is_compared = np.isin(np.asarray(rows.group), design.groups)[row_of_copy]
    compared = row_of_copy[is_compared]
    data = data._replace(values=data.values[compared])
    values = pd.DataFrame(data.columns(range(len(data.names))).values)
    group = np.asarray(rows.group)[compared]
    cells = pd.MultiIndex.from_product([range(k), design.groups])
    medians = []
    counts = []
    spreads = []
    step = max(len(partition.imputations) // _IMPUTATIONS, 1)
    for labels in partition.imputations[::step, is_compared]:
        by_cell = values.groupby([labels, group])
        medians.append(by_cell.median().reindex(cells))
        counts.append(by_cell.count().reindex(cells, fill_value=0))
        spreads.append(values.groupby(labels).var())

    # The axes are the column, the cluster, the sample and the imputation.
    shape = len(data.names), k, len(design.groups), len(medians)
    median = np.transpose(medians).reshape(shape)
    count = np.transpose(counts).reshape(shape).mean(-1)
    # This is the variance of a median of normal values. Only the weights depend on it.
    spread = pd.concat(spreads).groupby(level=0).mean().reindex(range(k)).to_numpy().T
    variance = np.pi / 2 * np.nan_to_num(spread)[..., None] / np.maximum(count, 1)

    x = design.matrix
    n_changes = len(design.levels) - 1
    found = np.full((len(Changes._fields), n_changes, k, len(data.names)), np.nan)
    is_used = count >= MIN_VALUES
    for j, g, c in np.ndindex(len(data.names), k, n_changes):
        used = is_used[j, g]
        found[:, c, g, j] = _change(median[j, g, used], variance[j, g, used], x[used], c, prob)

    index = pd.MultiIndex.from_product(
        [partition.index, data.names], names=[partition.noun, "column"]
    )
    changes = Changes(*found.reshape(len(found), n_changes, -1))
    groups = partition.fit.table.groups
    table = comparison_table(changes, design, groups, index, "median of {1} less that of {0}")
    n_left_out = np.sum(~is_used, -1).max(0).tolist()
    left_out = {name: n for name, n in zip(partition.index, n_left_out, strict=True) if n}
    table.attrs["left_out"] = left_out
    if left_out:
        untested = (
            f" {table['estimate'].isna().sum()} changes cannot then be estimated, and are NaN."
        )
        warn(
            DataWarning(
                f"Samples with under {MIN_VALUES} values in a cluster were left out of its tests. "
                f"Their number, by cluster: {left_out}.{untested * table['estimate'].hasnans}"
            )
        )
    return table


def _change(
    medians: np.ndarray, variance: np.ndarray, x: np.ndarray, c: int, prob: float
) -> list[float]:
    """Return the fields of `Changes` for coefficient c, or NaN if these samples cannot tell it.

    Args:
        medians: (samples, imputations), with NaN where an imputation leaves a sample no row.
        variance: (samples,), that of each median around its sample's true one.
        x: the samples' rows of the design matrix.
        c, prob: the coefficient's position, and the probability of the interval.
    """
    from scipy.optimize import brentq  # This is slow to import.

    rank = np.linalg.matrix_rank(x) if len(x) else 0
    df = len(x) - rank
    if df < 1 or rank == np.linalg.matrix_rank(np.delete(x, c, 1)):
        return [np.nan] * len(Changes._fields)
    y = np.nanmean(medians, 1)
    if not variance.all():  # The column is constant in this cluster.
        return [0.0, 0.0, 0.0, 1.0]

    def weighted_fit(between: float) -> tuple[np.ndarray, float]:
        """Return the matrix that gives the coefficients, and the weighted mean squared residual."""
        root = 1 / np.sqrt(between + variance)
        solver = np.linalg.pinv(x * root[:, None], rtol=1e-10) * root
        return solver, np.sum((root * (y - x @ solver @ y)) ** 2) / df

    # A few samples may put the variance between them far too low. Weights that unequal would give
    # too many small p-values, so it is taken to be at least the mean variance within them.
    between = variance.mean()
    if weighted_fit(between)[1] > 1:
        largest = 2 * len(y) * y.var() / df
        between = brentq(lambda t: weighted_fit(t)[1] - 1, between, largest, xtol=1e-6 * largest)
    solver, mean_square = weighted_fit(between)
    # Medians of coarse values may tie, which must not pass for perfect precision.
    if len(np.unique(y)) < len(y):
        mean_square = max(mean_square, 1)
    estimate = solver[c] @ y
    # By Rubin's rules, the variance among the imputations is added to the estimate's own.
    by_imputation = solver[c] @ np.where(np.isnan(medians), y[:, None], medians)
    of_labels = (1 + 1 / len(by_imputation)) * by_imputation.var(ddof=len(by_imputation) > 1)
    error = np.sqrt(mean_square * solver[c] ** 2 @ (between + variance) + of_labels)
    margin = special.stdtrit(df, (1 + prob) / 2) * error
    p_value = 2 * special.stdtr(df, -abs(estimate) / max(error, np.finfo(float).tiny ** 0.5))
    return [estimate, estimate - margin, estimate + margin, p_value]
