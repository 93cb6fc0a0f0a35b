"""Find a component that has collapsed on to a line or a plane, on which some rows lie exactly.

People report equal scores, and programs copy one column into another. The likelihood grows without
bound as a component narrows around such rows, so only the prior or the rounding sets its width.
"""

import numpy as np

from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.tables.observed import Observed

# A collapsed component has at least this fraction of its rows on the plane.
_ON_PLANE = 0.8
# In standardised units, rows that are nearer to a plane than this lie on it.
_TOLERANCE = 1e-6
# Any p rows lie on a plane, and a few more often do on a coarse lattice. So there must be this many
# distinct rows for each column.
_ROWS_PER_COLUMN = 5


def collapsed_component(params: Parameters, rows: Observed) -> int | None:
    """Return a component whose rows lie on a plane that most other rows do not, if there is one.

    One value of one column is no such plane, since the prior's floor allows for a point mass.
    """
    x = rows.uncensored()
    x = x[~np.isnan(x).any(1)]
    n_rows, p = x.shape
    if p == 1 or len(params.pi) == 1 or n_rows < _ROWS_PER_COLUMN * p:
        return None
    labels = density.log_joint(params, x, density.nearest_row_distance(n_rows, p)).argmax(0)
    for g in np.unique(labels):
        members = x[labels == g]
        if len(members) < _ROWS_PER_COLUMN * p:
            continue
        commonest = np.median(members, 0)
        varies = np.mean(members == commonest, 0) < _ON_PLANE / 2
        if varies.sum() < 2:
            continue
        narrowest = np.linalg.eigh(params.dispersion[g][np.ix_(varies, varies)])[1][:, 0]
        is_on = _on_best_plane(x[:, varies], labels == g, narrowest)
        n_distinct = len(np.unique(x[is_on & (labels == g)], axis=0))
        is_flat = is_on[labels == g].mean() >= _ON_PLANE and n_distinct >= _ROWS_PER_COLUMN * p
        if is_flat and np.sum(is_on[labels != g]) < np.sum(labels != g) / 2:
            return int(g)
    return None


def _on_best_plane(x: np.ndarray, is_member: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return which rows lie on the plane that fits most members, by trimmed least squares."""
    for _ in range(3):
        distance = np.abs(x @ normal - np.median(x[is_member] @ normal))
        nearest = is_member & (distance <= np.quantile(distance[is_member], _ON_PLANE))
        normal = np.linalg.eigh(np.cov(x[nearest].T))[1][:, 0]
    return np.abs(x @ normal - np.median(x[is_member] @ normal)) < _TOLERANCE
