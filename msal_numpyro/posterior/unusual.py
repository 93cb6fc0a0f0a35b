"""Find rows that lie far from every cluster, and clusters that only one repeated value makes."""

import numpy as np

from msal_numpyro.data.observed import Observed
from msal_numpyro.data.standardisation import subsample_of_counted, winsorised
from msal_numpyro.errors.problems import Problem
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import invert_lower, marginal
from msal_numpyro.posterior.prediction import by_rows
from msal_numpyro.posterior.record import Fit

# A row is far if it is this many times as distant as the 99th percentile of the fitted rows. That
# is six standard deviations for normal clusters in two columns, and more if the tails are heavy.
_FAR = 2
# A cluster is heaped on a value that this share of its rows have, which is a clear majority.
_HEAPED_SHARE = 0.6
# Fewer rows than this may share a rounded value by chance.
_MIN_HEAPED_ROWS = 10
# Clusters whose means differ by under this many standard deviations in a column are alike in it.
_ALIKE = 1


def far_rows(fit: Fit) -> np.ndarray:
    """Return (n,): whether each of the table's rows is far from all components."""
    rows = fit.table.rows
    distances = _distances(fit, rows)
    sample = subsample_of_counted(len(rows.x), rows.fitted_copies)
    return distances > _FAR * np.quantile(distances[sample], 0.99)


def heaped_clusters(
    rows: Observed, labels: np.ndarray, names: list, columns: tuple
) -> list[Problem]:
    """Return a problem for each cluster that differs from another only by a repeated value.

    Args:
        rows, labels: some rows in the user's units, and the position of each one's cluster.
        names, columns: the names of the clusters and of the columns.
    """
    x = winsorised(rows.x)
    clusters = np.unique(labels)
    means = np.array([x[labels == k].mean(0) for k in clusters])
    within = np.std(x - means[np.searchsorted(clusters, labels)], 0)
    problems = []
    for k, mean in zip(clusters, means, strict=True):
        # A value that over half of the rows have is their median.
        ordered = np.sort(rows.x[labels == k], 0)
        middle = ordered[len(ordered) // 2]
        shares = np.array([np.mean(rows.x[labels == h] == middle, 0) for h in clusters])
        share = np.mean(ordered == middle, 0)
        is_heaped = (share >= _HEAPED_SHARE) & (share * len(ordered) >= _MIN_HEAPED_ROWS)
        is_twin = (is_heaped | (np.abs(means - mean) < _ALIKE * within)).all(1)
        contrast = is_heaped * (share - shares[is_twin].min(0, initial=1))
        if contrast.max() > _HEAPED_SHARE / 2:
            j = contrast.argmax()
            fields = {"column": columns[j], "value": middle[j], "fraction": share[j]}
            problems.append(Problem("heaped_cluster", {"name": names[k]} | fields))
    return problems


def _distances(fit: Fit, rows: Observed) -> np.ndarray:
    """Return each row's Mahalanobis distance to its nearest component, in its exact cells."""

    def of_chunk(chunk: Observed) -> np.ndarray:
        found = np.zeros(len(chunk.x))
        for index, is_exact, _ in mixture_density.patterns(chunk.x, chunk.censored):
            params = marginal(fit.params, is_exact)
            gaps = chunk.x[index][:, is_exact].T - params.centre[..., None]
            whitened = invert_lower(np.linalg.cholesky(params.dispersion)) @ gaps
            found[index] = np.linalg.norm(whitened, axis=1).min(0)
        return found

    return by_rows(of_chunk, fit.params, fit.table.transform.of_rows(rows))
