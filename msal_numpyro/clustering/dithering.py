"""Break the ties among a table's values, on which components and valleys would otherwise form."""

import numpy as np

from msal_numpyro.data.observed import Observed
from msal_numpyro.data.point_masses import find_point_masses
from msal_numpyro.data.standardisation import centre_and_scale
from msal_numpyro.model.prior import within_spread

# A column's spread within clusters is needed only roughly, so this many clusters will do.
CLUSTERS_FOR_SPREAD = 4
# Negative values are blurred zeros only if their median size is under this fraction of the column's
# standard deviation. It is two thirds in a column that was centred.
_MAX_BLUR = 1 / 3


def dithered(rows: Observed, regularisation: float, rng: np.random.Generator) -> Observed:
    """Return the rows as exact ones, with each rounded value anywhere in its interval.

    The values in a point mass also get normal noise, with `regularisation` times the variance of
    their column within clusters. Zeros that the instrument has blurred are such a point mass.
    """
    exact = rows.uncensored()
    if rows.shift is not None:
        # The ties are in the values as measured. Rounding undoes the error of the addition.
        unit = np.fmax(centre_and_scale(exact)[1], np.finfo(float).tiny)
        exact = np.round((exact + rows.shift) / unit, 9) * unit
    exact = np.where(has_blurred_zeros(exact), np.maximum(exact, 0), exact)
    noise = np.zeros(exact.shape)
    for j, masses in enumerate(map(find_point_masses, exact.T)):
        is_tied = np.isin(exact[:, j], np.array([masses.dominant, *masses.at_ends], float))
        noise[is_tied, j] = rng.normal(0, np.sqrt(regularisation), is_tied.sum())
    if noise.any():
        noise *= centre_and_scale(exact)[1] * within_spread(exact, CLUSTERS_FOR_SPREAD, 1)
    if rows.resolution is not None:
        noise += rows.resolution * rng.uniform(-0.5, 0.5, exact.shape)
    noise -= 0 if rows.shift is None else rows.shift
    x = np.where(np.isnan(exact), rows.edges(), exact + noise)
    return rows._replace(x=x, resolution=None)


def has_blurred_zeros(x: np.ndarray) -> np.ndarray:
    """Return (p,): whether each column's negative values stand for zeros.

    A mass cytometer takes a random fraction from each count. That leaves a narrow ridge of rows
    just under 0 in most columns, and components would follow those ridges and not the populations.
    """
    is_narrow = np.zeros(x.shape[1], bool)
    n_ridges = 0
    for j in np.flatnonzero((x < 0).any(0)):
        column = x[:, j]
        blur = -np.median(column[column < 0])
        is_narrow[j] = blur < _MAX_BLUR * np.nanstd(column)
        below, above = np.histogram(column, [-blur / 2, 0, blur / 2])[0]
        # At a ridge the density falls at 0, by more than a slope and three Poisson errors explain.
        n_ridges += is_narrow[j] and below > 1.5 * above + 3 * np.sqrt(above + 1)
    # A skewed cluster may happen to end at 0 in a column or two.
    return is_narrow & (n_ridges >= max(3, x.shape[1] / 2))
