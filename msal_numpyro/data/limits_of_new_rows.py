"""Decide which detection limits hold for the rows that a finished fit is asked about."""

import numpy as np

from msal_numpyro.data import detection_limits
from msal_numpyro.data.conversion import Table
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.errors.messages import Message, Option


def limits_for_rows(
    table: Table,
    fitted: InputTable,
    limits: object,
    *,
    blanks_expected: bool,
) -> tuple[detection_limits.Limits, list[str]]:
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
    limits = detection_limits.aligned_limits(limits, table.frame_labels.rows)
    given = detection_limits.read_limits(limits, names, num_rows)
    constant = detection_limits.read_limits(fitted.limits, names, num_rows)
    by_row = _recover_row_limits(fitted, constant)
    messages: list[str] = []
    if num_rows == len(fitted.rows.x):
        x, _ = detection_limits.censor(table.values, names, constant | by_row)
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
        blanks = detection_limits.blanks_with_limits(table.values, names, constant | given)
        messages += [problem.message for problem in blanks]
    return constant | given, messages


def _recover_row_limits(
    fitted: InputTable, constant: detection_limits.Limits
) -> detection_limits.Limits:
    """Return, for the columns whose limits were given by row, limits that censor the same cells.

    A fit does not keep such limits, but each censored cell holds its own.
    """
    rows = fitted.rows
    limits = {}
    for name in fitted.limits_by_row:
        j = fitted.names.index(name)
        sides = 0 if rows.censored is None else rows.censored[:, j]
        ends = constant.get(name, np.array([-np.inf, np.inf]))
        limits[name] = [
            np.where(sides == side, rows.x[:, j], end)
            for side, end in zip((-1, 1), ends, strict=True)
        ]
    return limits
