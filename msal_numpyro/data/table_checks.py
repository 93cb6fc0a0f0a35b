"""Refuse tables that no SAL mixture can describe, and point out what it describes badly."""

from collections.abc import Sequence

import numpy as np

from msal_numpyro.data.capacity import MAX_COLUMNS
from msal_numpyro.data.conversion import Matrix
from msal_numpyro.data.point_masses import find_point_masses
from msal_numpyro.data.standardisation import subsample_index
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option, RowNumber
from msal_numpyro.errors.problems import CLUSTER, Problem

# If a column's range is above this or below its inverse, its variance is near float64's limits.
_MAX_RANGE = 1e140
# Beside the square of a value this many standard deviations out, the other values' squares are
# lost in the sixteen digits of float64.
_MAX_DISTANCE = 1e8
# A smaller ratio of singular values is within the error of data stored in single precision.
_MIN_SINGULAR_VALUE_RATIO = 3e-7
# An exponential tail practically never gives a value this many standard deviations out.
_OUTLIER_DISTANCE = 100
# A problem is saved with the fit, so it lists no more rows than this.
_MAX_ROWS_LISTED = 100
_LEAVE_OUT = " Leave it out, as ", CLUSTER, " does if other columns remain."
# If cells were missing independently, two columns that are expected to share this many rows would
# share none under 1% of the time.
_MIN_SHARED = 5


def check_row_count(num_rows: int, n_components: int, argument: str = "n_components") -> None:
    """Require three rows for any fit, and two for each component."""
    min_rows = max(2 * n_components, 3)
    if num_rows < min_rows:
        subject = "a fit" if n_components == 1 else Option(argument, n_components)
        raise InputError(
            "Too few rows: ",
            subject,
            f" needs at least {min_rows} rows with a value, but the data has {num_rows}.",
        )


def check_more_rows_than_columns(num_rows: int, p: int, simpler: str) -> None:
    """Require enough rows to estimate correlations, or suggest the `simpler` covariance."""
    if num_rows < p + 2:
        raise InputError(
            f"Too few rows: the correlations of {p} columns need at least {p + 2} rows, but the "
            f"data has {num_rows}. Use ",
            Option("covariance", simpler),
            ", or fewer columns. By default, ",
            CLUSTER,
            " reduces such a table.",
        )


def check_ranges(lowest: np.ndarray, highest: np.ndarray, names: Sequence[str]) -> None:
    """Require that each column has values, and that they vary on a scale that float64 can hold."""
    for name, low, high in zip(names, lowest.tolist(), highest.tolist(), strict=True):
        if not low <= high:
            raise InputError(f"Column {name!r} has no values: every cell is missing.", *_LEAVE_OUT)
        if high - low <= 4 * np.finfo(float).eps * abs(high):
            raise InputError(f"Column {name!r} is constant (every value is {low:g}).", *_LEAVE_OUT)
        if not 1 / _MAX_RANGE < high - low < _MAX_RANGE:
            raise InputError(
                f"Column {name!r} runs from {low:g} to {high:g}, so its variance does not fit in "
                "float64. Rescale it or, if a value is a code for missing, make that NaN."
            )


def check_uncensored(sample: np.ndarray, names: Sequence[str], censored: bool) -> None:
    """Require two distinct uncensored values in each column. `sample` has NaN where censored."""
    if not censored:
        return
    for name, column in zip(names, sample.T, strict=True):
        if len(np.unique(column[~np.isnan(column)])) < 2:
            raise InputError(f"Column {name!r} has hardly any value within its limits. Check them.")


def check_distance(standardised: np.ndarray, values: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a cell so far out that the spread of the others is lost in rounding error."""
    far = np.abs(standardised) > _MAX_DISTANCE
    if far.any():
        row, column = np.argwhere(far)[0]
        raise InputError(
            f"Column {names[column]!r} has {values[row, column]:g} ",
            RowNumber(int(row), within=True),
            f", over {_MAX_DISTANCE:g} standard deviations from the rest. Correct it, make it NaN "
            "if it is a code for missing, or transform the column.",
        )


def check_rank(standardised: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a column that is a linear function of others in the rows that have them."""
    complete = standardised[~np.isnan(standardised).any(1)]
    if len(complete) < len(names) + 2:
        return
    # Scale each row to unit length. That leaves the rank as it is, and stops one huge row from
    # making the table look one-dimensional.
    rows = np.column_stack([np.ones(len(complete)), complete])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    _, singular, directions = np.linalg.svd(np.linalg.qr(rows, "r"))
    # The last singular vector holds the coefficients of the nearest linear relation.
    loadings = np.abs(directions[-1, 1:])
    used = np.flatnonzero(loadings > 1e-3 * loadings.max()).tolist()
    involved = [names[j] for j in used]
    if singular[-1] >= _MIN_SINGULAR_VALUE_RATIO * singular[0] or len(involved) < 2:
        return
    # The complete rows may be those of one cluster, so the relation is tried on any others.
    if np.count_nonzero(~np.isnan(standardised[:, used]).any(1)) > len(complete):
        check_rank(standardised[:, used], involved)
    else:
        raise InputError(
            f"The columns {involved} are collinear: one is a linear function of the others.",
            *_LEAVE_OUT,
        )


def never_together(x: Matrix, names: Sequence[str]) -> list[Problem]:
    """Return a problem if no row has both of some two columns, as with two panels of markers."""
    if not isinstance(x, np.ndarray):
        return []
    columns = subsample_index(len(names), MAX_COLUMNS)
    sample = x[np.ix_(subsample_index(len(x)), columns)]
    is_seen = (~np.isnan(sample)).astype(float)
    counts = is_seen.sum(0)
    # Columns that are just seldom observed miss each other by chance, and matter little.
    is_pair = (is_seen.T @ is_seen == 0) & (np.outer(counts, counts) > _MIN_SHARED * len(sample))
    pairs = columns[np.argwhere(is_pair)[:1]]
    return [Problem("never_together", {"columns": [names[j] for j in pair]}) for pair in pairs]


def point_masses(sample: np.ndarray, names: Sequence[str]) -> dict[str, Problem]:
    """Return a problem, by column, for each value that holds a large part of the rows."""
    return {
        name: Problem(
            "point_mass", {"column": name, "value": value, "fraction": np.mean(column == value)}
        )
        for name, column in zip(names, sample.T, strict=True)
        if (value := find_point_masses(column).dominant) is not None
    }


def far_rows(
    standardised: np.ndarray, stray: np.ndarray | None, names: Sequence[str]
) -> list[Problem]:
    """Return a problem for the `stray` rows, and for a few more that lie very far out together."""
    far = (np.abs(standardised) > _OUTLIER_DISTANCE).any(1)
    # Many such rows are a cluster.
    far &= far.sum() <= max(2, len(standardised) // 200)
    rows = np.flatnonzero(far if stray is None else far | stray)
    if not len(rows):
        return []
    distances = np.nan_to_num(np.abs(standardised[rows]))
    farthest, column = np.unravel_index(distances.argmax(), distances.shape)
    fields = {"count": len(rows), "row": rows[farthest], "column": names[column]}
    return [Problem("outlying_rows", fields | {"rows": rows[:_MAX_ROWS_LISTED]})]
