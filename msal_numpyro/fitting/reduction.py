"""Bring a table down to the columns that `cluster` can use.

A wide table is replaced by its leading principal components. A narrow one only loses the columns
that are constant, or that follow from the others.
"""

from dataclasses import replace

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.fitting.options import Options
from msal_numpyro.messages import Option
from msal_numpyro.model.prior import within_spread
from msal_numpyro.tables import redundancy
from msal_numpyro.tables.input_table import InputTable
from msal_numpyro.tables.limits import MAX_UNREDUCED_COLUMNS
from msal_numpyro.tables.scales import centre_and_scale, subsample_index, subsample_of_counted
from msal_numpyro.tables.source import Projection, Source
from msal_numpyro.tables.table import Matrix, Table
from msal_numpyro.tables.transforms import Transform, read_transform

# Beyond this many columns, covariances of their own let the components follow the noise in single
# columns, and a shared one finds the classes better.
MAX_NARROW_COLUMNS = 16
# On tables of 50 to 500 columns, this many principal components find the classes as well as 16.
_PRINCIPAL_COMPONENTS = 12
# Each principal component needs about this many rows, to estimate a covariance from.
_ROWS_PER_COMPONENT = 4
# Columns are taken to share a unit if the 90th percentile of their standard deviations is at most
# this multiple of the 10th. It is under 6 in transformed cytometry samples, and may well be 20 for
# a few columns in different units.
_NARROW_UNIT_RATIO = 8
# For many columns it is up to 22 if they share a unit, and over 40 if they do not.
_WIDE_UNIT_RATIO = 30
# A column's spread within clusters is needed only roughly, so this many clusters will do.
_CLUSTERS_FOR_SPREAD = 4
# This many rows tell that spread to a few percent.
_ROWS_FOR_SPREAD = 1000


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
    limit = _NARROW_UNIT_RATIO if len(scale) <= MAX_NARROW_COLUMNS else _WIDE_UNIT_RATIO
    return bool(high <= limit * low)


def projected(table: Table, n_components: int, transform: object, standardise: object) -> Source:
    """Find the principal components. `cluster` describes the last two arguments."""
    # scikit-learn is slow to import.
    from sklearn.decomposition import PCA
    from sklearn.preprocessing import StandardScaler

    source = Source(table.values, table.names, table.named, _transform_of(table, transform))
    x = source.transformed(table.values)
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
    scaled = np.nan_to_num(x - centre) / scale if is_dense else x.multiply(1 / scale).tocsr()
    axes = PCA(n_components, svd_solver="arpack", random_state=0).fit(scaled).components_.T
    return source._replace(projection=Projection(centre, scale, axes))


def without_redundant(table: InputTable, options: Options) -> InputTable:
    """Leave out the columns that are constant in the fitted rows, or that follow from others."""
    names = table.names
    rows = table.rows
    reasons = redundancy.uninformative_columns(rows.x[rows.fitted_copies > 0])
    sample = rows.take(subsample_of_counted(len(rows.x), rows.used, _ROWS_FOR_SPREAD)).uncensored()
    # A total is linear in its parts, and a ratio or a product is linear in their logarithms.
    logs = np.log(np.where(np.fmin.reduce(sample) > 0, sample, 1))
    for view in (sample, logs, table.transform.forward(sample)):
        kept = [j for j in range(len(names)) if j not in reasons]
        if options.variants[0].scales.correlated and len(kept) > 1:
            within = within_spread(view[:, kept], _CLUSTERS_FOR_SPREAD, n_starts=1)
            for j, others in redundancy.redundant_columns(view[:, kept], within).items():
                reasons[kept[j]] = f"given by {', '.join(names[kept[k]] for k in others)}"
    kept = [j for j in range(len(names)) if j not in reasons]
    # A table in which nothing varies is refused later, with the name of a column.
    if not reasons or not kept:
        return table
    left_out = {names[j]: reasons[j] for j in sorted(reasons)}
    source = Source(rows.x, names, table.named, table.transform, left_out)
    x, kept_names, _, labels = Table(rows.x, names, table.named, table.frame_labels).of_columns(
        kept
    )
    return replace(
        table,
        rows=rows._replace(x=x, censored=None if rows.censored is None else rows.censored[:, kept]),
        names=kept_names,
        frame_labels=labels,
        transform=table.transform.of_columns(kept),
        limits={name: ends for name, ends in (table.limits or {}).items() if name not in left_out},
        limits_by_row=[name for name in table.limits_by_row if name not in left_out],
        source=source,
    )


def _transform_of(table: Table, given: object) -> Transform:
    """Settle the transform of a wide table. If its columns share a unit, "auto" keeps that so."""
    values: Matrix = table.values
    is_dense = isinstance(values, np.ndarray)
    sample = values[subsample_index(values.shape[0])]
    if is_dense and not (given == "auto" and _are_alike(centre_and_scale(sample)[1])):
        transform = read_transform(given, table.names, sample, np.fmin.reduce(values))
        transform.check(values)
        return transform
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
