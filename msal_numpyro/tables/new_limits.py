"""Decide which detection limits hold for the rows that a finished fit is asked about."""

from collections.abc import Sequence

import numpy as np

from msal_numpyro.messages import Message, Option
from msal_numpyro.tables import censoring
from msal_numpyro.tables.input_table import InputTable
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.table import Table


def limits_for_rows(
    table: Table,
    fitted: InputTable,
    limits: object,
    *,
    blanks_expected: bool,
) -> tuple[censoring.Limits, list[str]]:
    """Combine the caller's limits with those of the fit.

    A limit that was one number holds for any rows. Limits that were given row by row hold only
    for the fitted table, which is recognised by its values.

    Args:
        table: the rows in question, in the fitted columns.
        fitted: the table of the fit.
        limits: the caller's `limits=`, which replaces the fit's limits in the columns it names.
        blanks_expected: whether blank cells need no comment, as when they are to be imputed.

    Returns:
        The limits of each column that has some, and the messages to warn of.
    """
    names = fitted.names
    num_rows = len(table.values)
    limits = censoring.aligned_limits(limits, table.frame_labels.rows)
    given = censoring.read_limits(limits, names, num_rows)
    constant = censoring.read_limits(fitted.limits, names, num_rows)
    by_row = _recover_row_limits(fitted.rows, names, constant, fitted.limits_by_row)
    messages: list[str] = []
    if num_rows == len(fitted.rows.x):
        x, _ = censoring.censor(table.values, names, constant | by_row)
        if np.array_equal(x, fitted.rows.x, equal_nan=True):
            return constant | by_row | given, messages
    if unknown := [name for name in by_row if name not in given]:
        messages.append(
            Message(
                f"The fit had a limit for each row in the columns {unknown}. These are other rows, "
                "whose own limits are unknown, so their values were taken as exact. Pass ",
                Option(
                    "limits", {unknown[0]: ("LOW", "HIGH")}, f"{{{unknown[0]!r}: (lower, upper)}}"
                ),
                ", with (None, None) if they have none; "
                'in a file, write a censored cell as "<" or ">" and its limit.',
            )
        )
    if not blanks_expected:
        blanks = censoring.blanks_with_limits(table.values, names, constant | given)
        messages += [problem.message for problem in blanks]
    return constant | given, messages


def _recover_row_limits(
    fitted: Observed, names: Sequence[str], constant: censoring.Limits, recorded: object
) -> censoring.Limits:
    """Return, for the columns whose limits were given by row, limits that censor the same cells.

    A fit does not keep such limits, but each censored cell holds its own. `recorded` lists the
    columns. Older saved fits lack that list, so a column also counts if it has censored cells on a
    side where it has no constant limit.
    """
    limits = {}
    for j, name in enumerate(names):
        ends = list(constant.get(name, np.array([-np.inf, np.inf])))
        varies = isinstance(recorded, list) and name in recorded
        for index, side in enumerate((-1, 1)):
            if fitted.censored is None or np.isfinite(ends[index]):
                continue
            censored = fitted.censored[:, j] == side
            if censored.any():
                ends[index] = np.where(censored, fitted.x[:, j], side * np.inf)
                varies = True
        if varies:
            limits[name] = ends
    return limits
