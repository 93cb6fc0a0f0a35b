"""Read one host's table with the arguments that describe its rows and its cells."""

import json
from typing import NamedTuple

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.fitting import gathering
from msal_numpyro.fitting.options import Options
from msal_numpyro.messages import Option, RowNumber
from msal_numpyro.problems import Problem
from msal_numpyro.tables import annotated, censoring, neighbours, per_row
from msal_numpyro.tables.labels import Label, known_classes, read_groups, read_labels
from msal_numpyro.tables.limits import check_limits, check_memory
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.scales import subsample_of_counted
from msal_numpyro.tables.table import Table, as_table
from msal_numpyro.tables.transforms import Transform, read_transform

# These settings describe the table, and so hold for every later extension of its fit.
OF_TABLE = ("limits", "reading", "limits_by_row", "transform", "groups", "group_column", "layer")


class Intake(NamedTuple):
    """One host's table, in the user's units. The `known` of its `rows` indexes `distinct`."""

    table: Table
    rows: Observed
    distinct: list[Label]
    transform: Transform
    settings: dict[str, object]
    problems: list[Problem]


def read_input(data: object, options: Options, shard: bool) -> Intake:
    """Read and check the table and what goes with it. A `shard` is one of several hosts' parts."""
    if shard:
        options.refuse_for_several_hosts()
    by_row = {name: getattr(options, name) for name in ("labels", "counts", "groups")}
    columns = {name: annotated.column_name(data, given) for name, given in by_row.items()}
    by_row = {name: annotated.column_or_values(data, name, given) for name, given in by_row.items()}
    measured = annotated.measurements(data, options.layer, options.variables, columns.values())
    table = _table(measured, options, shard)
    n_rows, p = table.values.shape
    names = table.names
    index = table.frame_labels.rows

    known, distinct = read_labels(by_row["labels"], n_rows)
    group, group_names = read_groups(by_row["groups"], n_rows)
    if len(group_names) > max(n_rows / 2, 1):
        raise InputError(
            Option("groups"),
            f" has {len(group_names):,} different values in {n_rows:,} rows. It should name each "
            "row's sample, which many rows share. Is it a column of identifiers or measurements?",
        )
    counts = None if by_row["counts"] is None else per_row.read_counts(by_row["counts"], n_rows)
    if counts is not None:
        what = f"The latent variables of {counts.sum(dtype=float):,.0f} counted rows"
        check_memory(8 * p * counts.sum(dtype=float), what, "Draw a random sample of them.")
    sample = subsample_of_counted(n_rows, counts)
    stated = censoring.with_point_masses(options.limits, names, table.values[sample])
    limits = censoring.read_limits(stated, names, n_rows)
    x, censored = censoring.censor(table.values, names, limits)
    # One value of 0 outside the sample is enough to rule out the logarithm.
    lowest = np.fmin.reduce(x, initial=np.inf)
    transform = read_transform(options.transform, names, x[sample], lowest)
    transform.check(x)

    rows = Observed(x, None, known, censored, counts, group)
    settings = {
        "limits": censoring.for_new_rows(limits),
        "reading": _how_it_was_read(data),
        "limits_by_row": censoring.columns_limited_by_row(limits),
        "transform": transform.as_argument(),
        "groups": group_names,
        "group_column": columns["groups"],
        "layer": options.layer,
    }
    problems = [
        problem for name in by_row for problem in per_row.misaligned(name, by_row[name], index)
    ]
    problems += [
        p for name in by_row for p in per_row.among_measurements(name, by_row[name], table)
    ]
    problems += censoring.misaligned_limits(stated, index)
    problems += censoring.blanks_with_limits(table.values, names, limits)
    rows = _with_rows_to_fit(rows, distinct, transform.forward(x), options)
    settings = {name: value for name, value in settings.items() if value}
    return Intake(table, rows, distinct, transform, settings, problems)


def _table(data: object, options: Options, shard: bool) -> Table:
    # Check the size first, since reading the table copies it.
    if len(shape := list(getattr(data, "shape", ()))) == 2:
        check_limits(shape[0], shape[1], components=1)
        check_memory(4 * shape[0] * shape[1], "Checking the table", "Use fewer rows.")
    table = as_table(data, allow_no_rows=shard)
    check_limits(len(table.values), len(table.names), components=1)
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


def _with_rows_to_fit(
    rows: Observed, distinct: list[Label], transformed: np.ndarray, options: Options
) -> Observed:
    """Mark the stray rows. If the recipe leaves them or others out, say which rows are fitted."""
    recipe = options.recipe
    copies = rows.copies
    stray = np.zeros(len(copies), bool)
    stray[copies > 0] = neighbours.find_strays(transformed[copies > 0])
    stray &= copies <= neighbours.MAX_STRAY_GROUP  # A row that was seen often is no stray.
    used = copies
    if recipe.sets_strays_aside:
        # A known class may have no other row to start its component from.
        codes = [distinct.index(name) for name in known_classes(distinct)]
        is_labelled = np.isin(-1 if rows.known is None else rows.known, codes)
        used = np.where(stray & ~is_labelled, 0, copies)
    if recipe.max_rows is not None and used.sum() > recipe.max_rows:
        positions = np.repeat(np.arange(len(used)), used)
        kept = rows._replace(x=transformed).take(positions)
        chosen = positions[gathering.sample_index(kept, recipe.max_rows)]
        used = np.bincount(chosen, minlength=len(used))
    return rows._replace(
        stray=stray if stray.any() else None, used=None if np.array_equal(used, copies) else used
    )


def _how_it_was_read(data: object) -> object:
    """Return the record of how `read_table` read the frame, from `attrs["reading"]`, or None.

    A user may have put something else under that key, so only a dict that JSON can hold is kept.
    """
    noted = getattr(data, "attrs", {}).get("reading") if hasattr(data, "iloc") else None
    try:
        return json.loads(json.dumps(noted)) if isinstance(noted, dict) else None
    except (TypeError, ValueError):
        return None
