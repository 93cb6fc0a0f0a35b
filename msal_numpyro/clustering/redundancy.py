"""Leave out the columns that tell nothing, or nothing that the other columns do not."""

from dataclasses import replace

import numpy as np

from msal_numpyro.clustering.collinearity import MAX_RESIDUAL, Dependence, TransformedRows
from msal_numpyro.data.conversion import Table
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.source_columns import Source
from msal_numpyro.data.standardisation import SUBSAMPLE_ROWS, centre_and_scale, subsample_of_counted
from msal_numpyro.data.ties import find_resolution
from msal_numpyro.data.transforms import Identity, Log, Transform
from msal_numpyro.fitting.options import Options

# A total that skips cells does harm even if it is coarsely rounded, so it may have a residual of up
# to a third of its spread. The limit rises in steps, so that the closest relation is found first.
_MAX_RESIDUALS_OF_TOTAL = 1 / 3.0 ** np.arange(8, 0, -1)
# Columns are parts of a whole, such as 1 or 100, if their total is this near to that power of ten.
_MAX_ERROR_OF_TOTAL = 0.03


def without_redundant(table: InputTable, usable: np.ndarray, options: Options) -> InputTable:
    """Leave out the columns that are constant in the `usable` rows, or that follow from others."""
    names = table.names
    rows = table.rows
    reasons = _uninformative_columns(rows.x[usable > 0])
    kept = [j for j in range(len(names)) if j not in reasons]
    sample = rows.take(subsample_of_counted(len(rows.x), usable, SUBSAMPLE_ROWS // 4)).uncensored()
    found = []
    if len(kept) > 1:
        incomplete = rows.x[np.isnan(rows.x).any(1)]
        is_correlated = options.variants[0].scales.correlated
        found = _dependent_columns(sample, incomplete, table.transform, kept, is_correlated)
    relations = []
    for one in found:
        predictors = ", ".join(names[k] for k in one.others)
        reasons[one.column] = one.reason or f"given by {predictors}"
        # Nothing can be deduced from a limit in a censored cell.
        if rows.censored is None or not rows.censored[:, one.columns].any():
            relations.append(one.relation())
    kept = _without(kept, found)
    # A table in which nothing varies is refused later, with the name of a column.
    if not reasons or not kept:
        return table
    left_out = {names[j]: reasons[j] for j in sorted(reasons)}
    source = Source(
        rows.x, names, table.named, table.transform, left_out, None, tuple(filter(None, relations))
    )
    whole = Table(rows.x, names, table.named, table.frame_labels)
    x, kept_names, _, labels = source.kept(whole, names)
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


def _dependent_columns(
    rows: np.ndarray,
    incomplete: np.ndarray,
    transform: Transform,
    columns: list[int],
    is_correlated: bool,
) -> list[Dependence]:
    """Return those of the `columns` that others give.

    Args:
        rows, incomplete: some random rows, and all those with a missing cell, in the user's units.
        is_correlated: whether components have correlations. Collinearity is harmless otherwise.
    """
    names = transform.names
    centre, scale = centre_and_scale(rows)
    scale = np.where(scale > 0, scale, 1)
    steps = scale * list(map(find_resolution, ((rows - centre) / scale).T))
    plain = TransformedRows.of(rows, steps, Transform(names, (Identity(),) * len(names)), columns)
    found: list[Dependence] = []
    while len(incomplete) and (
        total := _skipping_total(plain, incomplete, _without(columns, found))
    ):
        found.append(total)
    totals = [one.column for one in found]
    if is_correlated:
        found += plain.collinear(_without(columns, found), MAX_RESIDUAL)
        # A total of no cells is often written as 0, which must not deny it a logarithm.
        rows = np.where((rows == 0) & np.isin(range(len(names)), totals), np.nan, rows)
        # A ratio or a product is linear in the logarithms.
        is_positive = np.fmin.reduce(rows - steps / 2) > 0
        logs = Transform(names, tuple(Log() if one else Identity() for one in is_positive))
        for other in (logs, transform):
            kept = _without(columns, found)
            found += TransformedRows.of(rows, steps, other, kept).collinear(kept, MAX_RESIDUAL)
        # A share may be that of a total which is left out. The columns that give others must stay.
        if totals:
            predictors = {j for one in found for j in one.others}
            kept = _without(columns, found)
            free = [j for j in kept if j not in predictors]
            fixed = totals + [j for j in kept if j in predictors]
            found += TransformedRows.of(rows, steps, logs, fixed + free).collinear(
                free, MAX_RESIDUAL, fixed
            )
    kept = _without(columns, found)
    if (remainder := _remainder_of_whole(rows[:, kept])) is not None:
        column = kept.pop(remainder)
        found.append(Dependence(column, kept, plain, "the rest of a nearly constant total"))
    return found


def _without(columns: list[int], found: list[Dependence]) -> list[int]:
    return [j for j in columns if all(j != one.column for one in found)]


def _skipping_total(
    sample: TransformedRows, incomplete: np.ndarray, kept: list[int]
) -> Dependence | None:
    """Return any total or mean that skips missing parts, as those of spreadsheets and pandas do.

    By such a total, the rows that lack a part would seem a cluster.
    """
    for limit in _MAX_RESIDUALS_OF_TOTAL:
        for one in sample.collinear(kept, limit):
            if (total := one.as_total()) and total.skips_cells(incomplete):
                return total
    return None


def _uninformative_columns(x: np.ndarray) -> dict[int, str]:
    """Return the reason for each column that is empty or constant, by its position."""
    lowest = np.fmin.reduce(x, initial=np.inf)
    highest = np.fmax.reduce(x, initial=-np.inf)
    varies = highest - lowest > 4 * np.finfo(float).eps * np.abs(highest)
    return {
        j: "constant" if lowest[j] < np.inf else "empty" for j in np.flatnonzero(~varies).tolist()
    }


def _remainder_of_whole(x: np.ndarray) -> int | None:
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
