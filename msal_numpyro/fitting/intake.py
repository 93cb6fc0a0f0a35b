"""Read one host's table with the arguments that describe its rows and its cells."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data import categories, detection_limits, measurements, neighbours, per_row
from msal_numpyro.data.capacity import (
    MAX_COLUMNS,
    MAX_UNREDUCED_COLUMNS,
    check_limits,
    check_memory,
)
from msal_numpyro.data.conversion import Table, as_table
from msal_numpyro.data.discrete_columns import of_measurements
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.known_labels import Label, read_groups, read_labels
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.predictors import (
    default_predictors,
    described,
    design_matrix,
    high_leverage,
    named_predictors,
    predictor_frame,
)
from msal_numpyro.data.standardisation import subsample_of_counted
from msal_numpyro.data.transform_choice import read_transform, split_negatives
from msal_numpyro.data.transforms import Transform
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option, RowNumber
from msal_numpyro.errors.problems import Problem
from msal_numpyro.fitting.options import Options


class Intake(NamedTuple):
    """One host's table, whose `known` indexes the `distinct` labels, and what to warn of."""

    table: InputTable
    distinct: list[Label]
    problems: list[Problem]


class Given(NamedTuple):
    """The measurements as they were given, and the arguments that describe their rows.

    Attributes:
        by_row: `labels`, `counts` and `groups`, with any column's name replaced by its values.
        counts: those counts, checked.
        reading: how `read_table` read the frame.
        unused: the frame's columns that are not among the measurements.
        frames: those of `predictors` and `regressors` that were given, as frames.
        problems: one for each argument that was put in the table's order, or is also fitted.
        categorical, indicators: the fitted columns that are no measurements, and their cells.
        options: with whatever goes by column restated for the measurements alone.
    """

    table: Table
    by_row: dict[str, object]
    counts: np.ndarray | None
    group_column: str | None
    reading: dict
    unused: list
    frames: dict[str, pd.DataFrame]
    problems: list[Problem]
    categorical: categories.Columns
    indicators: np.ndarray | None
    options: Options


def read_given(
    data: object, options: Options, shard: bool, max_columns: int = MAX_COLUMNS
) -> Given:
    """Take the user's object apart. A `shard` is one of several hosts' parts of a table."""
    if shard:
        options.refuse_for_several_hosts()
    by_row = {name: getattr(options, name) for name in ("labels", "counts", "groups")}
    columns = {name: measurements.column_name(data, given) for name, given in by_row.items()}
    by_row = {
        name: measurements.column_or_values(data, name, given) for name, given in by_row.items()
    }
    designs = options.designs
    others = [*columns.values(), *(one for x in designs.values() for one in named_predictors(x))]
    measured = measurements.taken_from(data, options.layer, options.variables, others, max_columns)
    measured, stated = categories.stated_columns(data, measured, options.categorical)
    if twice := [str(one.name) for one in stated.values() if one.name in others]:
        raise InputError(Option("categorical"), f" names {twice}, which another argument does too.")
    whole = _table(measured, options, shard, max_columns)
    n_rows = whole.values.shape[0]
    problems: list[Problem] = []
    index = whole.frame_labels.rows
    by_row = {name: per_row.aligned(name, x, index, problems.append) for name, x in by_row.items()}
    counts = None if by_row["counts"] is None else per_row.read_counts(by_row["counts"], n_rows)
    # A host sees only some of a column's values, and a wide table is reduced with all its columns.
    is_wide = max_columns > MAX_COLUMNS and len(whole.names) - len(stated) > MAX_UNREDUCED_COLUMNS
    if not (options.categorical is False or options.method == "em" or shard or is_wide):
        stated = categories.two_valued(measured, whole, counts) | stated
    table, categorical, indicators = categories.taken_apart(whole, stated, counts)
    if categorical:
        options = _for_measurements(options, whole.names, table.names)
    reading = _how_it_was_read(data) or {}
    frames = {name: predictor_frame(name, data, x, index, n_rows) for name, x in designs.items()}
    arguments = by_row | {
        f"the {argument[:-1]} {name!r}": column
        for argument, frame in frames.items()
        for name, column in frame.items()
    }
    problems += [p for one in arguments.items() for p in per_row.among_measurements(*one, whole)]
    group_column = columns["groups"] or reading.get("groups")
    labels = data.columns if isinstance(data, pd.DataFrame) else ()
    unused = [name for name in labels if isinstance(name, str) and name not in table.names]
    of_rows = by_row, counts, group_column, reading, unused, frames
    return Given(table, *of_rows, problems, categorical, indicators, options)


def intake_of(given: Given) -> Intake:
    """Check the rows' labels and groups, censor the cells, and settle the transform."""
    table = given.table
    options = given.options
    counts = given.counts
    problems = given.problems
    n_rows, p = table.values.shape
    names = table.names
    index = table.frame_labels.rows

    known, distinct = read_labels(given.by_row["labels"], n_rows)
    group, group_names = read_groups(given.by_row["groups"], n_rows)
    if len(group_names) > max(n_rows / 2, 1):
        raise InputError(
            Option("groups"),
            f" has {len(group_names):,} different values in {n_rows:,} rows. It should name each "
            "row's sample, which many rows share. Is it a column of identifiers or measurements?",
        )
    if counts is not None:
        what = f"The latent variables of {counts.sum(dtype=float):,.0f} counted rows"
        check_memory(8 * p * counts.sum(dtype=float), what, "Draw a random sample of them.")
    sample = subsample_of_counted(n_rows, counts)
    stated = options.limits
    if isinstance(stated, Mapping):
        stated = {key: ends for key, ends in stated.items() if key not in given.unused}
    stated = detection_limits.with_point_masses(stated, names, table.values[sample])
    stated = detection_limits.aligned_limits(stated, index, problems.append)
    limits = detection_limits.read_limits(stated, names, n_rows)
    x, censored = detection_limits.censor(table.values, names, limits)
    # One value of 0 outside the sample is enough to rule out the logarithm.
    lowest = np.fmin.reduce(x, initial=np.inf)
    transform = read_transform(options.transform, names, x[sample], lowest)
    transform.check(x)
    problems += split_negatives(transform, x[sample])

    predictors = {name: described(frame) for name, frame in given.frames.items()}
    frames = dict(given.frames)
    problems += [one for frame in frames.values() for one in high_leverage(frame)]
    if "regressors" in frames and not options.states_weights:
        frames["predictors"] = frames["regressors"]
        predictors["predictors"] = default_predictors(
            predictors["regressors"], frames["regressors"]
        )
    designs = {name: design_matrix(one, frames[name]) for name, one in predictors.items() if one}
    if "regressors" in designs:  # Their intercept is the component's location.
        designs["regressors"] = designs["regressors"][:, 1:]
    rows = Observed(x, None, known, censored, counts, group, indicators=given.indicators, **designs)
    recorded = InputTable(
        rows=rows._replace(stray=_strays(rows, transform)),
        names=names,
        named=table.named,
        frame_labels=table.frame_labels,
        transform=transform,
        limits=detection_limits.for_new_rows(limits),
        limits_by_row=detection_limits.columns_limited_by_row(limits),
        groups=group_names,
        group_column=given.group_column,
        layer=options.layer,
        reading=given.reading,
        predictors=predictors.get("predictors", []),
        regressors=predictors.get("regressors", []),
        categorical=given.categorical,
    )
    problems += detection_limits.blanks_with_limits(table.values, names, limits)
    return Intake(recorded, distinct, problems)


def _for_measurements(options: Options, names: tuple[str, ...], kept: tuple[str, ...]) -> Options:
    """Restate the arguments that go by all the table's columns, for those that are `kept`."""
    restated = partial(of_measurements, names=names, kept=kept)
    # Of these two, only a dict goes by column. A tuple is one choice for them all.
    limits, transform = (
        restated(one) if isinstance(one, Mapping) else one
        for one in (options.limits, options.transform)
    )
    return replace(options, limits=limits, transform=transform, rounding=restated(options.rounding))


def _table(data: object, options: Options, shard: bool, max_columns: int) -> Table:
    # Check the size first, since reading the table copies it.
    if len(shape := list(getattr(data, "shape", ()))) == 2:
        check_limits(shape[0], shape[1], 1, max_columns)
        check_memory(4 * shape[0] * shape[1], "Checking the table", "Use fewer rows.")
    table = as_table(data, allow_no_rows=shard)
    check_limits(table.values.shape[0], len(table.names), 1, max_columns)
    if options.method == "em" and np.isnan(table.values).any():
        row, column = np.argwhere(np.isnan(table.values))[0]
        raise InputError(
            f"Column {table.names[column]!r} is missing ",
            RowNumber(int(row), within=True),
            ", and ",
            Option("method", "em"),
            " does not support missing values (NaN). Use ",
            Option("method", "gibbs"),
            ".",
        )
    return table


def _strays(rows: Observed, transform: Transform) -> np.ndarray | None:
    is_seen = rows.copies > 0
    stray = np.zeros(len(is_seen), bool)
    stray[is_seen] = neighbours.find_strays(transform.forward(rows.x[is_seen]))
    stray &= rows.copies <= neighbours.MAX_STRAY_GROUP  # A row that was seen often is no stray.
    return stray if stray.any() else None


def _how_it_was_read(data: object) -> dict | None:
    """Return the record of how `read_table` read the frame, from `attrs["reading"]`, or None.

    A user may have put something else under that key, so only a dict that JSON can hold is kept.
    """
    noted = getattr(data, "attrs", {}).get("reading") if hasattr(data, "iloc") else None
    try:
        return json.loads(json.dumps(noted)) if isinstance(noted, dict) else None
    except (TypeError, ValueError):
        return None
