"""Replace a wide table by its leading principal components."""

import numpy as np

from msal_numpyro.data.capacity import MAX_UNREDUCED_COLUMNS
from msal_numpyro.data.channels import scatter_columns
from msal_numpyro.data.conversion import Matrix, Table
from msal_numpyro.data.source_columns import Projection, Source
from msal_numpyro.data.standardisation import (
    centre_and_scale,
    subsample_index,
)
from msal_numpyro.data.transform_choice import read_transform
from msal_numpyro.data.transforms import Transform
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option

# Beyond this many columns, covariances of their own let the components follow the noise in single
# columns, and a shared one finds the classes better.
MAX_NARROW_COLUMNS = 16
# On tables of 50 to 500 columns, this many principal components find the classes as well as 16.
_PRINCIPAL_COMPONENTS = 12
# Each principal component needs about this many rows, to estimate a covariance from.
_ROWS_PER_COMPONENT = 4
# Columns are taken to share a unit if the 90th percentile of their standard deviations is at most
# this multiple of the 10th. It is up to 22 in tables that share one, and over 40 in others.
_UNIT_RATIO = 30
# Each imputation multiplies the error by about the fraction of a column that is missing. So this
# many leave a tenth of it where nine tenths are missing.
_IMPUTATIONS = 20
# The noise has at least this fraction of the first component's variance, so that the equations of
# the imputation can be solved in float64.
_MIN_NOISE = 1e-9


def n_principal_components(shape: tuple[int, ...], reduce: object) -> int:
    """Return how many principal components to cluster, or 0 for the columns themselves."""
    n_rows, p = shape
    if reduce == "auto":
        # A covariance matrix has this many entries, and is poorly estimated from fewer rows.
        needed = p * (p + 1) // 2 if p > MAX_NARROW_COLUMNS else p + 2
        reduce = p > MAX_UNREDUCED_COLUMNS or (n_rows < needed and p > 1)
    if reduce is True:
        return min(_PRINCIPAL_COMPONENTS, max(n_rows // _ROWS_PER_COMPONENT, 1), p - 1)
    assert isinstance(reduce, int)
    if reduce >= (limit := min(n_rows - 1, p)):
        raise InputError(Option("reduce"), f" must be under {limit} for this table; got {reduce}.")
    return reduce


def share_a_unit(scale: np.ndarray, transform: Transform) -> bool:
    """Guess from the columns' standard deviations, on their transformed scale."""
    return len(set(map(type, transform.columns))) == 1 and _are_alike(scale)


def _are_alike(scale: np.ndarray) -> bool:
    low, high = np.quantile(scale[scale > 0] if scale.any() else scale, [0.1, 0.9])
    return bool(high <= _UNIT_RATIO * low)


def projected(table: Table, n_components: int, transform: object, standardise: object) -> Source:
    """Find the principal components. `cluster` describes the last two arguments."""
    from sklearn.preprocessing import StandardScaler  # This is slow to import.

    source = Source(table.values, table.names, table.named, _transform_of(table, transform))
    x = source.transformed(table.values)
    with np.errstate(invalid="ignore"):  # An empty column has no mean.
        moments = StandardScaler(with_mean=False).fit(x)
    centre = np.nan_to_num(moments.mean_)
    varies = moments.var_ > (1e-12 * centre) ** 2
    if np.count_nonzero(varies) < n_components:
        raise InputError(f"Only {np.count_nonzero(varies)} of the {len(varies)} columns vary.")
    is_dense = isinstance(x, np.ndarray)
    if standardise == "auto":
        # Standardising a sparse matrix would blow up the columns that have hardly any values.
        standardise = is_dense and not share_a_unit(moments.scale_[varies], source.transform)
    scale = np.where(varies, moments.scale_ if standardise else 1, np.inf)
    # With no signal, a missing cell is at first imputed by its column's mean.
    projection = Projection(centre, scale, np.zeros((len(scale), 1)), np.zeros(1))
    if is_dense and np.isnan(x).any():
        sample = x[subsample_index(len(x))]
        for _ in range(_IMPUTATIONS):
            projection = _refitted(projection, sample, n_components)
    return source._replace(projection=_refitted(projection, x, n_components))


def _refitted(last: Projection, x: Matrix, n_components: int) -> Projection:
    """Return the principal components of rows that the `last` ones have completed.

    This is a step of regularised iterative PCA (Josse and Husson, 2012).
    """
    from sklearn.decomposition import PCA  # This is slow to import.

    pca = PCA(n_components, svd_solver="arpack", random_state=0)
    centre = last.centre
    if isinstance(x, np.ndarray):
        pca.fit(last.standardised(x))
        centre = centre + np.nan_to_num(last.scale, posinf=0) * pca.mean_
    else:
        pca.fit(x.multiply(1 / last.scale).tocsr())
    noise = max(pca.noise_variance_, _MIN_NOISE * pca.explained_variance_[0])
    signal_to_noise = np.maximum(pca.explained_variance_ / noise - 1, 0)
    return Projection(centre, last.scale, pca.components_.T, signal_to_noise)


def _transform_of(table: Table, given: object) -> Transform:
    """Settle the transform of a wide table. If its columns share a unit, "auto" keeps that so."""
    values: Matrix = table.values
    is_dense = isinstance(values, np.ndarray)
    sample = values[subsample_index(values.shape[0])]
    # A flow cytometer's channels differ in their noise, however many they are.
    may_share = given == "auto" and not any(scatter_columns(table.names))
    if is_dense and not (may_share and _are_alike(centre_and_scale(sample)[1])):
        return read_transform(given, table.names, sample, np.fmin.reduce(values))
    if isinstance(given, dict) or given == "log":
        raise InputError(
            Option("transform"), ' of a sparse matrix must be None, "auto" or arcsinh.'
        )
    cells = values.ravel() if is_dense else values.data
    lowest = np.fmin.reduce(cells, keepdims=True) if is_dense else np.zeros(1)
    (function,) = read_transform(
        given, ["all"], cells[subsample_index(len(cells)), None], lowest
    ).columns
    return Transform(table.names, (function,) * len(table.names))
