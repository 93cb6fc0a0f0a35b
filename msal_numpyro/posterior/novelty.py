"""Mark new rows of a kind that the fitted table does not have.

A row's score is its distance to its nearest fitted rows. The limit is a quantile of the fitted
rows' own scores, as in conformal prediction, so it holds in any number of columns. The mixture is
not used, since a broad component can cover a lineage that it has never seen.
"""

import numpy as np

from msal_numpyro.data.imputation import completed
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.standardisation import (
    centre_and_scale,
    subsample_index,
    subsample_of_counted,
)
from msal_numpyro.errors.problems import Problem
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.prediction import in_chunks

# About this fraction of the rows of known kinds is marked.
_LEVEL = 0.01
# The score is the distance to the neighbour of this rank, so that a few mistaken rows hide nothing.
_RANK = 5
# This many random rows cover the large clusters, and this many of each cluster cover the others.
_RANDOM_ROWS = 1500
_ROWS_OF_CLUSTER = 50
# A warning needs this fraction of the new rows to be marked, and three more than that by chance.
_MANY = 0.05


def novel_rows(partition: Partition, rows: Observed) -> np.ndarray:
    """Return (n,): whether each new row is farther from the fitted rows than 99% of those are."""
    table = partition.fit.table
    copies = table.rows.informative_copies
    copies = copies if table.rows.stray is None else copies * ~table.rows.stray
    chosen = partition.some_rows(copies, _RANDOM_ROWS, _ROWS_OF_CLUSTER)

    def place(some: Observed) -> np.ndarray:
        x = table.transform.of_rows(some).x
        return x if some.regressors is None else np.hstack([x, some.regressors])

    neighbours = completed(place(table.rows.take(chosen)))
    centre, scale = centre_and_scale(neighbours)
    scale = np.where(scale > 0, scale, 1)
    neighbours = (neighbours - centre) / scale
    rank = min(_RANK, len(chosen) - 1)

    def scores(some: Observed, rank: int) -> np.ndarray:
        x = (place(some) - centre) / scale
        return in_chunks(lambda part: _to_neighbour(x[part], neighbours, rank), len(x), len(chosen))

    # A fitted row that is among the neighbours must not count itself.
    sample = subsample_of_counted(len(copies), copies)
    is_neighbour = np.isin(sample, chosen)
    of_fitted = [scores(table.rows.take(sample[is_neighbour == one]), rank + one) for one in (0, 1)]
    return scores(rows, rank) > np.quantile(np.concatenate(of_fitted), 1 - _LEVEL, method="weibull")


def warn_if_novel(partition: Partition, rows: Observed) -> None:
    """Warn if many of some new rows are far from the fitted ones."""
    is_novel = novel_rows(partition, rows.take(subsample_index(len(rows.x))))
    if is_novel.sum() > _MANY * len(is_novel) + 3 or (is_novel.all() and len(is_novel) > 1):
        Problem("far_rows", {"fraction": is_novel.mean()}).warn()


def _to_neighbour(x: np.ndarray, neighbours: np.ndarray, rank: int) -> np.ndarray:
    """Return each row's squared distance to the neighbour of this rank, in the cells it has."""
    values = np.nan_to_num(x)
    terms = np.hstack([values, ~np.isnan(x)]) @ np.hstack([-2 * neighbours, neighbours**2]).T
    return np.partition(terms, rank - 1)[:, rank - 1] + np.sum(values**2, 1)
