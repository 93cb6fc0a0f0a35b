"""Find the columns that tell nothing, or nothing that the other columns do not."""

import numpy as np

from msal_numpyro.data.gaps import clear_gap
from msal_numpyro.data.imputation import Relation
from msal_numpyro.data.rounding import spread_given_others
from msal_numpyro.data.standardisation import centre_and_scale
from msal_numpyro.data.transforms import Transform

# A column is redundant if the others give it to within this fraction of its spread in a cluster,
# as they do a rounded copy in other units. A mixture would spend its components on that residual.
_MAX_RESIDUAL = 0.01
# With under three rows a column, only an exact relation can be told from chance.
_MAX_RESIDUAL_OF_FEW_ROWS = 1e-5
# Columns are parts of a whole, such as 1 or 100, if their total is this near to that power of ten.
_MAX_ERROR_OF_TOTAL = 0.03
# A number that was written with six significant digits has up to this relative error.
_RELATIVE_ERROR = 1e-5
# Arithmetic in float64 leaves a smaller error than this fraction of a standard deviation.
_MIN_ERROR = 1e-10


def uninformative_columns(x: np.ndarray) -> dict[int, str]:
    """Return the reason for each column that is empty or constant, by its position."""
    lowest = np.fmin.reduce(x, initial=np.inf)
    highest = np.fmax.reduce(x, initial=-np.inf)
    varies = highest - lowest > 4 * np.finfo(float).eps * np.abs(highest)
    return {
        j: "constant" if lowest[j] < np.inf else "empty" for j in np.flatnonzero(~varies).tolist()
    }


def remainder_of_whole(x: np.ndarray) -> int | None:
    """Return the column that varies most, if the columns are parts of a whole, as percentages are.

    What is left of such a total is an error of measurement, which may well differ between batches.
    """
    x = x[~np.isnan(x).any(1)]
    if min(x.shape) < 2 or x.min() < 0 or not x.any(1).all():
        return None
    totals = x.sum(1)
    errors = totals / 10 ** np.round(np.log10(np.median(totals))) - 1
    spreads = x.std(0)
    # The parts must also make up for each other, which one column that is near 100 does not.
    is_whole = (
        np.sqrt(np.mean(errors**2)) < _MAX_ERROR_OF_TOTAL and 2 * totals.std() < spreads.max()
    )
    return int(spreads.argmax()) if is_whole else None


def redundant_columns(x: np.ndarray, within: np.ndarray, steps: np.ndarray) -> dict[int, list[int]]:
    """Return the columns that are linear functions of others, with the positions of those.

    A column is kept if its residual, however small, has a gap that rounding does not explain.

    Args:
        x: (n, p), some rows, in which each column varies.
        within: (p,), each column's spread within clusters, as a fraction of its whole spread.
        steps: (p,), the widest interval to which each column was rounded.
    """
    centre, scale = centre_and_scale(x)
    unit = np.where(scale > 0, scale * within, np.nan)
    x = (x - centre) / unit
    # The last of some columns that give each other is dropped, so those with NaN go to the end.
    kept = [j for j in np.argsort(np.isnan(x).sum(0), kind="stable").tolist() if scale[j] > 0]
    x = x[~np.isnan(x[:, kept]).any(1)]
    limit = _MAX_RESIDUAL if len(x) >= 3 * len(kept) else _MAX_RESIDUAL_OF_FEW_ROWS
    dropped = []
    while len(kept) > 1 and (is_given := spread_given_others(x[:, kept], 1) < limit).any():
        dropped.append(kept.pop(np.flatnonzero(is_given)[-1]))
    if not dropped:
        return {}
    x -= x.mean(0)
    found = {}
    for j, slopes in zip(dropped, np.linalg.lstsq(x[:, kept], x[:, dropped])[0].T, strict=True):
        residual = x[:, j] - x[:, kept] @ slopes
        rounding = steps[j] / unit[j] + np.abs(slopes) @ (steps / unit)[kept]
        if np.ptp(residual) < rounding + _MAX_RESIDUAL_OF_FEW_ROWS or clear_gap(residual) is None:
            is_involved = np.abs(slopes) > _MAX_RESIDUAL * np.abs(slopes).max()
            found[j] = sorted(np.compress(is_involved, kept).tolist())
    return found


def summary_of_cells_present(x: np.ndarray) -> int | None:
    """Return any column that is the sum or the mean of the others, even where some are missing.

    Spreadsheets and pandas skip missing cells, so such rows would seem a cluster of their own.
    """
    for j, column in enumerate(x.T):
        parts = np.delete(x, j, 1)
        rows = ~np.isnan(parts).all(1) & ~np.isnan(column)
        has_gap = np.isnan(parts[rows]).any(1)
        for summary in (np.nansum, np.nanmean) if has_gap.any() else ():
            errors = np.abs(summary(parts[rows], 1) - column[rows])
            if max(errors.mean(), errors[has_gap].mean()) < _MAX_RESIDUAL * np.nanstd(column):
                return j
    return None


def exact_relation(x: np.ndarray, half_step: np.ndarray, transform: Transform) -> Relation | None:
    """Return the linear relation among these columns once transformed, if it holds in every row.

    `half_step` is each column's largest error of rounding. A relation that holds only roughly may
    give a small part with an error as large as itself.
    """
    x = x[~np.isnan(x).any(1)]
    y = transform.forward(x)
    scale = y.std(0)
    standard = (y - y.mean(0)) / scale
    coefficients = np.r_[-1, np.linalg.lstsq(standard[:, 1:], standard[:, 0])[0]] / scale
    total = float(y.mean(0) @ coefficients)
    # The estimated coefficients have errors too, so the whole step is allowed.
    errors = transform.forward(x + 2 * half_step) - y + _RELATIVE_ERROR * np.abs(y)
    is_exact = np.abs(y @ coefficients - total) <= errors @ np.abs(coefficients) + _MIN_ERROR
    return Relation(transform, coefficients.tolist(), total) if is_exact.all() else None
