"""Break the ties among a table's values, on which components and valleys would otherwise form."""

import numpy as np

from msal_numpyro.model.prior import within_spread
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.point_masses import find_point_masses
from msal_numpyro.tables.scales import centre_and_scale

# A column's spread within clusters is needed only roughly, so this many clusters will do.
CLUSTERS_FOR_SPREAD = 4


def dithered(rows: Observed, regularisation: float, rng: np.random.Generator) -> Observed:
    """Return the rows as exact ones, with each rounded value anywhere in its interval.

    The values in a point mass also get normal noise, with `regularisation` times the variance of
    their column within clusters.
    """
    exact = rows.uncensored()
    noise = np.zeros(exact.shape)
    for j, masses in enumerate(map(find_point_masses, exact.T)):
        is_tied = np.isin(exact[:, j], np.array([masses.dominant, *masses.at_ends], float))
        noise[is_tied, j] = rng.normal(0, np.sqrt(regularisation), is_tied.sum())
    if noise.any():
        noise *= centre_and_scale(exact)[1] * within_spread(exact, CLUSTERS_FOR_SPREAD, 1)
    if rows.resolution is not None:
        noise += rows.resolution * rng.uniform(-0.5, 0.5, exact.shape)
    x = np.where(np.isnan(exact), rows.edges(), exact + noise)
    return rows._replace(x=x, resolution=None)
