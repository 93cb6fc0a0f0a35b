"""Find a component that has collapsed on to a line or a plane, on which some rows lie exactly.

People report equal scores, and programs copy one column into another. The likelihood grows without
bound as a component narrows around such rows, so only the prior or the rounding sets its width.
"""

import numpy as np

from msal_numpyro.data.observed import Observed
from msal_numpyro.data.ties import find_resolution
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters

# A collapsed component has at least this fraction of its rows on the plane.
_ON_PLANE = 0.8
# A column has a point mass in a component if this fraction of its rows have one value there.
_POINT_MASS = 0.4
# In standardised units, rows that are nearer to a plane than this lie on it.
_TOLERANCE = 1e-6
# A tenth of the table must lie this many times farther from the plane than those rows do.
_CONTRAST = 100
# Any p rows lie on a plane, and a few more often do on a coarse lattice. So there must be this many
# distinct rows for each column.
_ROWS_PER_COLUMN = 5


def collapsed_component(params: Parameters, rows: Observed) -> int | None:
    """Return a component whose rows lie on a plane, to within rounding, while others do not.

    Incomplete rows are passed over. So are the columns in which many of a component's rows share
    one value, because the prior's floor allows for such a point mass.
    """
    x = rows.uncensored()
    x = x[~np.isnan(x).any(1)]
    n_rows, p = x.shape
    if p == 1 or len(params.pi) == 1 or n_rows < _ROWS_PER_COLUMN * p:
        return None
    labels = mixture_density.log_joint(
        params, x, mixture_density.nearest_row_distance(n_rows, p)
    ).argmax(0)
    steps = np.array([find_resolution(column) for column in x.T])
    for g in np.unique(labels):
        is_member = labels == g
        varies = np.mean(x[is_member] == np.median(x[is_member], 0), 0) < _POINT_MASS
        if is_member.sum() < _ROWS_PER_COLUMN * p or varies.sum() < 2:
            continue
        narrowest = np.linalg.eigh(params.dispersion[g][np.ix_(varies, varies)])[1][:, 0]
        normal, distance = _best_plane(x[:, varies], is_member, narrowest)
        width = np.quantile(distance[is_member], _ON_PLANE)
        rounding = np.abs(normal) @ steps[varies] / 2 + _TOLERANCE
        n_distinct = len(np.unique(x[is_member & (distance <= width + _TOLERANCE)], axis=0))
        is_flat = width < rounding and n_distinct >= _ROWS_PER_COLUMN * p
        if is_flat and np.quantile(distance, 0.9) > max(_CONTRAST * width, 2 * rounding):
            return int(g)
    return None


def _best_plane(
    x: np.ndarray, is_member: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a plane to the members by trimmed least squares. Return its normal, and all distances."""

    def distances() -> np.ndarray:
        return np.abs(x @ normal - np.median(x[is_member] @ normal))

    for _ in range(3):
        distance = distances()
        nearest = is_member & (distance <= np.quantile(distance[is_member], _ON_PLANE))
        normal = np.linalg.eigh(np.cov(x[nearest].T))[1][:, 0]
    return normal, distances()
