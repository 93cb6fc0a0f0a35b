"""Fill in missing cells, for the steps that need whole rows and come before any mixture.

With one value in all of a column's missing cells, the rows that lack it would seem a cluster.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msal_numpyro.data.standardisation import centre_and_scale, winsorised

if TYPE_CHECKING:
    from sklearn.decomposition import PCA

# Distances are taken for this many rows at a time, which bounds their memory.
_CHUNK_ROWS = 500
# Each round closes about as much of the gap as the fraction of the rows that have a column. So this
# many leave a tenth of it where only a tenth of the rows do.
_ROUNDS = 20
# A cell is deduced if the others give it to within this fraction of its column's spread. That
# allows for the rounding of a total that is much larger than the part.
_MAX_ERROR = 0.05


def completed(x: np.ndarray) -> np.ndarray:
    """Return a few thousand rows, with each missing cell taken from the nearest row that has it.

    A cell that the other row lacks adds its expected squared difference to the distance. If it were
    passed over, the nearest row would nearly always be one that shares a single column.
    """
    is_seen = ~np.isnan(x)
    incomplete = np.flatnonzero(~is_seen.all(1))
    if not len(incomplete):
        return x
    rng = np.random.default_rng(0)
    standard = winsorised(x)
    filled = x.copy()
    for rows in np.array_split(incomplete, len(incomplete) // _CHUNK_ROWS + 1):
        # These leave out the row's own sum of squares, which is the same for all other rows.
        distances = is_seen[rows] @ (standard**2 + ~is_seen).T - 2 * standard[rows] @ standard.T
        # Without noise, one row would fill all those that are equally far from every other.
        distances += 1e-6 * rng.random(distances.shape)
        for j in np.flatnonzero(~is_seen[rows].all(0)):
            lacks = ~is_seen[rows, j]
            nearest = np.where(is_seen[:, j], distances[lacks], np.inf).argmin(1)
            filled[rows[lacks], j] = x[nearest, j]
    return filled


def deduced(x: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the rows with each missing cell that follows linearly from their other cells.

    The relations are those among the complete `reference` rows, if there are three for each column.
    """
    used = np.flatnonzero(centre_and_scale(reference)[1])
    complete = reference[:, used][np.isfinite(reference[:, used]).all(1)]
    filled = x.copy()
    if len(complete) < 3 * len(used) or len(used) < 2 or not complete.std(0).all():
        return filled
    centre = complete.mean(0)
    scale = complete.std(0)
    # The addition to the diagonal lets an exact relation be inverted.
    precision = np.linalg.inv(np.corrcoef(complete.T) + 1e-10 * np.eye(len(used)))
    standard = (x[:, used] - centre) / scale
    by_pattern = pd.DataFrame(~np.isfinite(standard)).groupby(list(range(len(used))))
    for pattern, rows in by_pattern.indices.items():
        lacks = np.array(pattern)
        covariance = np.linalg.inv(precision[np.ix_(lacks, lacks)])
        expected = -standard[np.ix_(rows, ~lacks)] @ precision[np.ix_(~lacks, lacks)] @ covariance
        expected[:, np.diag(covariance) > _MAX_ERROR**2] = np.nan
        filled[np.ix_(rows, used[lacks])] = centre[lacks] + scale[lacks] * expected
    return filled


def completed_by_regression(x: np.ndarray, reference: np.ndarray, rank: int) -> np.ndarray:
    """Return the rows with each missing cell at its expectation, under probabilistic PCA.

    This suits a wide table, in which a few rows would be the nearest to very many. The model has
    `rank` components. It is fitted to the `reference` rows, which are centred, by filling them in
    again and again (Josse and Husson, 2012).
    """
    from sklearn.decomposition import PCA  # This is slow to import.

    model = PCA(rank, svd_solver="randomized", random_state=0).fit(np.nan_to_num(reference))
    for _ in range(_ROUNDS if np.isnan(reference).any() else 0):
        model.fit(_expected(model, reference))
    return _expected(model, x)


def _expected(model: "PCA", x: np.ndarray) -> np.ndarray:
    # The floor keeps the equations solvable if the components leave no noise.
    noise = max(model.noise_variance_, 1e-9 * model.explained_variance_[0])
    loadings = model.components_.T * np.sqrt(np.maximum(model.explained_variance_ - noise, 0))
    is_seen = ~np.isnan(x)
    precisions = np.tensordot(is_seen, loadings[:, :, None] * loadings[:, None], 1)
    precisions += noise * np.eye(model.n_components_)
    sums = np.where(is_seen, x - model.mean_, 0) @ loadings
    factors = np.linalg.solve(precisions, sums[..., None])[..., 0]
    return np.where(is_seen, x, model.mean_ + factors @ loadings.T)
