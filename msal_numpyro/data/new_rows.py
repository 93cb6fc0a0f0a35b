"""Read new rows as the fitted table was read: its columns, its limits and its groups."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data import categories, detection_limits, discrete_columns, measurements, per_row
from msal_numpyro.data.batch_shifts import MIN_ROWS
from msal_numpyro.data.capacity import MAX_COLUMNS, MAX_COMPONENTS, MAX_WIDE_COLUMNS, check_memory
from msal_numpyro.data.conversion import Table, as_frame, matching
from msal_numpyro.data.frame_labels import FrameLabels
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.limits_of_new_rows import limits_for_rows
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.predictors import Predictor, design_matrix, predictor_frame
from msal_numpyro.data.source_columns import Source
from msal_numpyro.data.standardisation import centre_and_scale, subsample_index
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import Message, Option, RowNumber

# Beyond this many of a column's standard deviations, a squared distance may overflow.
_MAX_DISTANCE = 1e100


class NewRows(NamedTuple):
    """New rows in the fitted columns and the user's units.

    Attributes:
        table: their values as they were given.
        rows: the same, censored, and with their groups if they have any.
        fitted_group: each of those groups' position among the fitted ones, or -1 for a new group.
    """

    table: Table
    rows: Observed
    fitted_group: list[int]


def read_new_rows(
    fitted: InputTable,
    data: object,
    limits: object,
    groups: object = None,
    imputing: bool = False,
    predictors: object = None,
    regressors: object = None,
) -> NewRows:
    """Check the arguments of `predict`. Blank cells need no comment if they are for `imputing`."""
    source = fitted.source or fitted.as_source()
    columns = fitted.categorical
    measured, cells = discrete_columns.taken_from_new_rows(
        columns, data, len(source.names), source.named, fitted.layer
    )
    indicators = categories.indicators_of(columns, cells)
    table = _in_fitted_columns(fitted, measured)
    if columns and isinstance(limits, Mapping):
        names = list(source.names)
        for column in sorted(columns, key=lambda one: one.position):
            names.insert(column.position, str(column.label))
        limits = discrete_columns.of_measurements(limits, tuple(names), source.names)
    stated, messages = limits_for_rows(table, fitted, limits, blanks_expected=imputing)
    for message in messages:
        warn(DataWarning(message))
    x, censored = detection_limits.censor(table.values, fitted.names, stated)
    fitted.transform.check(x)
    sample = fitted.rows.take(subsample_index(len(fitted.rows.x)))
    centre, scale = centre_and_scale(fitted.transform.forward(sample.x))
    distance = np.abs(fitted.transform.forward(x) - centre)
    if (far := distance > _MAX_DISTANCE * np.where(scale > 0, scale, 1)).any():
        row, column = np.argwhere(far)[0]
        raise InputError(
            f"Column {fitted.names[column]!r} has {x[row, column]:g} ",
            RowNumber(int(row), within=True),
            ", too far from the fitted data for its density to be computed.",
        )
    of_locations = _frame("regressors", fitted.regressors, data, regressors, table)
    of_weights = _frame("predictors", fitted.predictors, data, predictors, table)
    if predictors is None and all(one in fitted.regressors for one in fitted.predictors):
        of_weights = of_locations
    if fitted.regressors and of_locations is None:
        raise InputError(
            f"The new rows need their regressors {[one.name for one in fitted.regressors]}. Give ",
            "them as columns, or in ",
            Option("regressors"),
            ".",
        )
    rows = Observed(x, censored=censored, indicators=indicators)
    if of_locations is not None:
        rows = rows._replace(regressors=design_matrix(fitted.regressors, of_locations)[:, 1:])
    if fitted.predictors and of_weights is not None:
        rows = rows._replace(predictors=design_matrix(fitted.predictors, of_weights))
    steps = np.array(fitted.steps)
    # In a rounded column, a censored interval must end where it did in the fit.
    if censored is not None and steps.any():
        # Any recorded value places the rounding grid. The uncensored cells stay exact.
        anchor = np.fmin.reduce(fitted.rows.uncensored())
        rows = rows._replace(x=rows.with_resolution(0 * steps, steps, anchor).edges())
    positions: list[int] = []
    if (groups := _groups(fitted, data, groups)) is not None:
        index = table.frame_labels.rows
        group, positions = per_row.new_groups(groups, index, len(x), fitted.groups)
        rows = rows._replace(group=group)
    return NewRows(table, rows._replace(shift=_shifts(fitted, rows, positions)), positions)


def _shifts(fitted: InputTable, rows: Observed, positions: list[int]) -> np.ndarray | None:
    """Return how far their batches have moved the rows, if the fitted ones were aligned."""
    if not (fitted.alignment and fitted.alignment.is_used):
        return None
    if rows.group is None:
        text = "The new rows have no groups, so they were aligned as one new sample. If they are "
        warn(
            DataWarning(
                Message(text, "of a fitted one, or of several, pass ", Option("groups"), ".")
            )
        )
    group = np.zeros(len(rows.x), int) if rows.group is None else rows.group
    positions = positions or [-1]
    sizes = np.bincount(group, minlength=len(positions))
    if (sizes[np.less(positions, 0)] < MIN_ROWS).any():
        warn(DataWarning(f"A new sample was not aligned, since that needs {MIN_ROWS} rows."))
    return fitted.alignment.of_rows(
        Observed(fitted.transform.forward(rows.x), group=group), positions
    )


def _in_fitted_columns(fitted: InputTable, data: object) -> Table:
    source = fitted.source or fitted.as_source()
    names = source.names
    # Rows whose columns have names need not have those that were left out.
    if source.left_out and source.named and (present := _column_names(data)) is not None:
        of_use = {name for relation in source.relations for name in relation.transform.names}
        unread = source.left_out.keys() - of_use.intersection(map(str, present))
        names = tuple(name for name in names if name not in unread)
    max_columns = MAX_WIDE_COLUMNS if source.projection else MAX_COLUMNS
    layer = variables = None
    if measurements.is_anndata(data):
        layer = fitted.layer
        variables = names if source.named else None
        if absent := [name for name in variables or () if name not in data.var_names]:
            raise InputError(f"The AnnData lacks the fitted variables {absent!s:.300}.")
    data = measurements.taken_from(data, layer, variables, (), max_columns)
    if shape := getattr(data, "shape", ()):  # Check before the table is copied.
        numbers = shape[0] * (4 * len(source.names) + MAX_COMPONENTS // 4)
        check_memory(numbers, f"{shape[0]:,} new rows", "Pass them in smaller batches.")
    table = matching(data, names, source.named)
    if source.projection:
        return source_scores(source, table)
    return source.kept(table, names) if source.left_out else table


def _column_names(data: Any) -> pd.Index | None:
    if measurements.is_anndata(data):
        return data.var_names
    frame = as_frame(data)
    return None if frame is None else frame.columns


def source_scores(source: Source, table: Table) -> Table:
    """Return the principal components of a table that has the columns of the source."""
    assert source.projection is not None
    scores = source.projection.scores(source.transformed(table.values))
    names = tuple(f"PC{j + 1}" for j in range(scores.shape[1]))
    return Table(scores, names, True, FrameLabels(table.frame_labels.rows, pd.Index(names)))


def _frame(
    argument: str, fitted: list[Predictor], data: object, given: object, table: Table
) -> pd.DataFrame | None:
    """Return the new rows' predictors or regressors, which may be among their columns, or None."""
    names = [one.name for one in fitted]
    if given is not None and not names:
        raise InputError(f"{argument}= needs a fit that was made with {argument}=.")
    if given is None:
        given = [
            name for name in names if measurements.named_column(data, name) is not None
        ] or None
    if given is None:
        return None
    return predictor_frame(argument, data, given, table.frame_labels.rows, len(table.values))


def _groups(fitted: InputTable, data: object, groups: object) -> object:
    """Return the new rows' groups, which may be in a column of theirs, or None."""
    if groups is not None and not fitted.groups:
        raise InputError("groups= needs a fit that was made with groups=.")
    name = fitted.group_column if groups is None else groups
    column = measurements.named_column(data, name) if isinstance(name, str) else None
    if column is None and isinstance(groups, str) and groups == fitted.group_column:
        raise InputError(f"groups={groups!r} names no column of the new rows.")
    return groups if column is None else column
