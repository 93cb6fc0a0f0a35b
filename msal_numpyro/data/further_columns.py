"""Read further columns of the fitted rows, such as markers that were not clustered on."""

import numpy as np
import pandas as pd

from msal_numpyro.data import measurements, per_row
from msal_numpyro.data.capacity import MAX_WIDE_COLUMNS
from msal_numpyro.data.conversion import as_frame, as_table
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.known_labels import read_groups
from msal_numpyro.data.name_matching import positions_among
from msal_numpyro.data.source_columns import Source
from msal_numpyro.data.transform_choice import stated_transform
from msal_numpyro.errors import DataWarning, InputError, warn

# This many of the fitted columns are enough to tell whether the rows are the same.
_CHECKED_COLUMNS = 10
# So are this many rows of a group.
_CHECKED_ROWS = 2000
# A group with fewer rows is not checked, since its correlation could be low by chance.
_MIN_ROWS = 20
# A transform keeps a column's rank correlation with itself at 1, and compensation nearly so.
_MIN_RANK_CORRELATION = 0.9


def further_columns(fitted: InputTable, labels: np.ndarray, data: object) -> Source:
    """Return the numeric columns of a table that has the fitted rows, as they are given.

    A shuffled index is aligned. The table is refused if its index, its groups or its fitted columns
    then show it to have other rows. `labels` has each fitted row's cluster.
    """
    groups = measurements.named_column(data, fitted.group_column) if fitted.group_column else None
    layer = fitted.layer if measurements.is_anndata(data) else None
    data = measurements.taken_from(data, layer, None, (), MAX_WIDE_COLUMNS)
    if (frame := as_frame(data)) is not None:
        frame = frame.drop(columns=[fitted.group_column], errors="ignore")
        data = numeric = frame.select_dtypes(["number", "bool"])
        if others := [name for name in frame if name not in numeric]:
            warn(DataWarning(f"Left out the columns {others!s:.200}, which are not numeric."))
    table = as_table(data)
    n_rows = len(fitted.rows.x)
    if table.values.shape[0] != n_rows:
        raise InputError(
            f"data must have the {n_rows:,} rows that were clustered, in the same order, but has "
            f"{table.values.shape[0]:,}."
        )
    order = _order(table.frame_labels.rows, fitted.frame_labels.rows)
    source = Source(
        table.values[order], table.names, table.named, stated_transform({}, table.names)
    )
    if groups is not None and not _has_fitted_groups(fitted, groups.iloc[order]):
        raise _contradiction(f"its column {fitted.group_column!r} gives them other groups")
    _check_fitted_columns(fitted, labels, source)
    return source


def _contradiction(reason: str) -> InputError:
    return InputError(
        f"data must have the rows that were clustered, but {reason}. Give it the fitted table's "
        "order and index."
    )


def _order(given: pd.Index | None, expected: pd.Index | None) -> np.ndarray | slice:
    """Return the position of each fitted row in a table that has the `given` index."""
    if given is None or expected is None or given.equals(expected):
        return slice(None)
    return per_row.aligned("data", pd.Series(np.arange(len(given)), given), expected).to_numpy()


def _has_fitted_groups(fitted: InputTable, groups: pd.Series) -> bool:
    codes, names = read_groups(groups, len(groups))
    positions = np.array(positions_among(names, fitted.groups))
    return bool(np.all(positions[codes] == fitted.rows.group))


def _check_fitted_columns(fitted: InputTable, labels: np.ndarray, given: Source) -> None:
    """Compare the columns that both tables have, though the given ones may be transformed."""
    source = fitted.source or fitted.as_source()
    position = {name: j for j, name in enumerate(given.names)}
    shared = [j for j, name in enumerate(source.names) if name in position]
    # Most columns of a sparse matrix are nearly empty, and would tell nothing.
    n_filled = np.ravel((source.values != 0).sum(0))[shared]
    shared = np.array(shared, int)[np.argsort(-n_filled, kind="stable")[:_CHECKED_COLUMNS]].tolist()
    names = [source.names[j] for j in shared]
    before = source.columns(shared).values
    after = given.columns([position[name] for name in names]).values
    for name, old, new in zip(names, before.T, after.T, strict=True):
        if not np.array_equal(old, new, equal_nan=True) and np.array_equal(
            np.sort(old), np.sort(new), equal_nan=True
        ):
            raise _contradiction(f"its column {name!r} has their values in another order")
    # Columns without names may be quite other ones.
    if not (names and source.named and given.named):
        return
    group = np.zeros_like(labels) if fitted.rows.group is None else fitted.rows.group
    for rows in pd.Series(group).groupby(group).indices.values():
        rows = rows[:: len(rows) // _CHECKED_ROWS + 1]
        correlations = _rank_correlations(before[rows], after[rows], labels[rows])
        if len(rows) >= _MIN_ROWS and correlations.abs().max() < _MIN_RANK_CORRELATION:
            raise InputError(
                _contradiction(f"its columns {names} do not rise and fall with the fitted ones"),
                " If they are other measurements, give them other names.",
            )


def _rank_correlations(before: np.ndarray, after: np.ndarray, labels: np.ndarray) -> pd.Series:
    """Return each column's rank correlation within the clusters, or NaN if it is constant."""
    is_missing = np.isnan(before) | np.isnan(after)
    ranks = []
    for values in (before, after):
        found = pd.DataFrame(values).mask(is_missing).groupby(labels).rank()
        ranks.append(found - found.groupby(labels).transform("mean"))
    # With the smaller sum of squares below, a column that was cut into classes has 1 too.
    squares = np.minimum((ranks[0] ** 2).sum(), (ranks[1] ** 2).sum())
    return (ranks[0] * ranks[1]).sum() / squares
