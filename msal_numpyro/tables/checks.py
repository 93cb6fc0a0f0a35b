"""Refuse tables that no SAL mixture can describe, and point out what it describes badly."""

from collections.abc import Sequence

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.tables import ties

# Beyond these, the squares in a scale matrix leave float64's range or lose all its digits.
_LARGEST_SCALE = 1e140
_FARTHEST_CELL = 1e8
_COLLINEAR = 3e-7
_FAR_OUT = 100


def check_row_count(num_rows: int, size: int) -> None:
    """Any fit needs three rows, and each component two."""
    if num_rows < max(2 * size, 3):
        needs = "a fit needs" if size == 1 else f"n_components={size} needs"
        raise InputError(
            f"Too few rows: {needs} at least {max(2 * size, 3)} rows with a value, but the data "
            f"has {num_rows}."
        )


def check_more_rows_than_columns(num_rows: int, p: int, simpler: str) -> None:
    """As a scale matrix with correlations needs; `simpler` names a structure without them."""
    if num_rows < p + 2:
        raise InputError(
            f"Too few rows: the correlations of {p} columns need at least {p + 2} rows, but the "
            f'data has {num_rows}. Use covariance="{simpler}", or fewer columns.'
        )


def check_ranges(lowest: np.ndarray, highest: np.ndarray, names: Sequence[str]) -> None:
    """Each column must have values, and they must vary."""
    for name, low, high in zip(names, lowest.tolist(), highest.tolist(), strict=True):
        if not low <= high:
            raise InputError(f"Column {name!r} has no values: every cell is missing. Leave it out.")
        if high - low <= 4 * np.finfo(float).eps * abs(high):
            raise InputError(f"Column {name!r} is constant (every value is {low:g}). Leave it out.")
        if not 1 / _LARGEST_SCALE < high - low < _LARGEST_SCALE:
            raise InputError(
                f"Column {name!r} runs from {low:g} to {high:g}, so its variance does not fit in "
                "float64. Rescale it or, if a value is a code for missing, make that NaN."
            )


def check_uncensored(sample: np.ndarray, names: Sequence[str], censored: bool) -> None:
    """Limits must leave some values of each column, in which censored cells are NaN."""
    for name, column in zip(names, sample.T, strict=True) if censored else ():
        if len(np.unique(column[~np.isnan(column)])) < 2:
            raise InputError(f"Column {name!r} has hardly any value within its limits. Check them.")


def check_reach(standardised: np.ndarray, values: np.ndarray, names: Sequence[str]) -> None:
    """No cell may lie so far out that the others' spread is lost in rounding error."""
    far = np.abs(standardised) > _FARTHEST_CELL
    if far.any():
        row, column = np.argwhere(far)[0]
        raise InputError(
            f"Column {names[column]!r} has {values[row, column]:g} in row {row} (counted from 0), "
            f"over {_FARTHEST_CELL:g} standard deviations from the rest. Correct it, make it NaN "
            "if it is a code for missing, or transform the column."
        )


def check_rank(standardised: np.ndarray, names: Sequence[str]) -> None:
    """No column may be a linear function of others."""
    complete = standardised[~np.isnan(standardised).any(1)]
    if len(complete) < len(names) + 2:
        return
    # Scaling rows keeps the rank, and keeps one wild row from looking like a line.
    rows = np.column_stack([np.ones(len(complete)), complete])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    _, singular, directions = np.linalg.svd(np.linalg.qr(rows, "r"))
    weight = np.abs(directions[-1, 1:])
    involved = [
        name for name, used in zip(names, weight > 1e-3 * weight.max(), strict=True) if used
    ]
    if singular[-1] < _COLLINEAR * singular[0] and len(involved) > 1:
        raise InputError(
            f"The columns {involved} are collinear: one is a linear function of the others. "
            "Leave one of them out."
        )


def point_masses(sample: np.ndarray, names: Sequence[str]) -> dict[str, str]:
    """A message for each column that has one."""
    return {
        name: f"Column {name!r} has the one value {column[mass[0]]:g} in "
        f"{mass[1] / len(sample):.0%} of its rows. A SAL mixture is continuous, so a component may "
        "form around that value."
        for name, column in zip(names, sample.T, strict=True)
        if (mass := ties.point_mass(column))
    }


def far_rows(standardised: np.ndarray, names: Sequence[str], remedy: str) -> list[str]:
    """A message, if a few rows lie far from the rest."""
    far = np.flatnonzero((np.abs(standardised) > _FAR_OUT).any(1))
    if not 0 < len(far) <= max(2, len(standardised) // 200):
        return []
    name = names[int(np.nanargmax(np.abs(standardised[far[0]])))]
    return [
        f"{len(far)} outlying row(s), such as row {far[0]} (counted from 0) in column {name!r}, "
        f"lie over {_FAR_OUT} standard deviations out and can take over or distort a component. "
        f"Check them, or use {remedy}."
    ]
