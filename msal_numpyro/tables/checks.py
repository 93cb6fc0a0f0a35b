"""Refuse tables that no SAL mixture can describe."""

from collections.abc import Sequence

import numpy as np

from msal_numpyro.errors import InputError

# Beyond these, the squares in a scale matrix leave float64's range or lose all its digits.
_LARGEST_SCALE = 1e140
_FARTHEST_CELL = 1e8
_COLLINEAR = 3e-7


def check_row_count(num_rows: int, p: int, size: int, covariance: str) -> None:
    """Each component needs two rows, and a full scale matrix more rows than columns."""
    if num_rows < max(2 * size, 3):
        raise InputError(
            f"Too few rows: n_components={size} needs at least {max(2 * size, 3)} rows with a "
            f"value, but the data has {num_rows}."
        )
    if covariance in ("full", "tied") and num_rows < p + 2:
        raise InputError(
            f"Too few rows: {p} columns need at least {p + 2} rows with covariance="
            f'"{covariance}", but the data has {num_rows}. Use covariance="diag", or fewer columns.'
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
