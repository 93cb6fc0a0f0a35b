"""Limits of detection: from the user's argument to the cells that lie at or beyond them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.tables.per_row import misaligned
from msal_numpyro.tables.table import column_number

# For each limited column, its lower and its upper limit: a number or one a row; infinite for none.
Limits = dict[str, list[np.ndarray]]

_EXAMPLE = 'such as limits={"lead": (0.05, None)}'
_FEWEST_IN_A_PILE = 8


def read_limits(limits: Any, names: Sequence[str], num_rows: int) -> dict[str, list[np.ndarray]]:
    """Each limited column's lower and upper limit, a number or one a row; infinite for none."""
    if not isinstance(limits, Mapping | None):
        raise InputError(f"limits must be a dict by column, {_EXAMPLE}; got {limits!r:.60}.")
    found = {}
    for key, pair in (limits or {}).items():
        name = names[column_number(key, tuple(names), "limits")]
        try:
            ends = [np.array(np.nan if end is None else end, float) for end in pair]
        except (TypeError, ValueError):
            ends = []
        if (
            isinstance(pair, str)
            or len(ends) != 2
            or {end.shape for end in ends} - {(), (num_rows,)}
        ):
            raise InputError(
                f"limits[{key!r}] must be (lower, upper), each None, a number, or one for each of "
                f"the {num_rows} rows, {_EXAMPLE}; got {pair!r:.60}."
            )
        lower, upper = (
            np.where(np.isnan(end), side * np.inf, end)
            for end, side in zip(ends, (-1, 1), strict=True)
        )
        if (lower >= upper).any():
            raise InputError(f"limits[{key!r}] needs its lower limit below its upper one.")
        found[name] = [lower, upper]
    return found


def censor(
    x: np.ndarray, names: Sequence[str], limits: dict[str, list[np.ndarray]]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, pulled in to their limits; and -1 or 1 where they lie at one, or None."""
    if not limits:
        return x, None
    x, sides = x.copy(), np.zeros(x.shape, np.int8)
    for name, (lower, upper) in limits.items():
        j = names.index(name)
        # A value that was stored in single precision may have landed a hair inside its limit.
        for limit, side in ((lower, -1), (upper, 1)):
            with np.errstate(over="ignore"):
                beyond = (side * x[:, j] >= side * limit) | (x[:, j] == limit.astype(np.float32))
            sides[beyond, j], x[:, j] = side, np.where(beyond, limit, x[:, j])
    return x, sides if sides.any() else None


def lasting(limits: dict[str, list[np.ndarray]]) -> dict[str, list[float | None]]:
    """The limits that hold for new rows too, for the settings: those that are one number."""
    kept = {
        name: [float(end) if end.ndim == 0 and np.isfinite(end) else None for end in ends]
        for name, ends in limits.items()
    }
    return {name: ends for name, ends in kept.items() if ends != [None, None]}


def columns_limited_by_row(limits: Limits) -> list[str]:
    """Return the columns that have a limit for each row, which cannot hold for new rows."""
    return [name for name, ends in limits.items() if any(end.ndim for end in ends)]


def misaligned_limits(limits: object, index: pd.Index | None) -> list[str]:
    """Return a message for each Series in a valid `limits=` whose index is not the table's."""
    pairs = limits if isinstance(limits, Mapping) else {}
    return [
        message
        for name, ends in pairs.items()
        for position, end in enumerate(ends)
        for message in misaligned(f"limits[{name!r}][{position}]", end, index)
    ]


def blanks_with_limits(x: np.ndarray, names: Sequence[str], limits: Limits) -> list[str]:
    """Return a message for each column whose blank cells may stand for values beyond a limit.

    If a column has at least as many censored cells as blanks, the table evidently records its
    non-detects in another way, and the blanks are left to be missing values without comment.
    """
    messages = []
    for name, (lower, upper) in limits.items():
        column = x[:, [names.index(name)]]
        blank = np.isnan(column[:, 0])
        num_blanks = np.sum(blank & (np.isfinite(lower) | np.isfinite(upper)))
        _, sides = censor(column, [name], {name: [lower, upper]})
        if num_blanks <= (0 if sides is None else np.count_nonzero(sides)):
            continue
        is_lower = np.any(blank & np.isfinite(lower))
        limit, where, sign = (lower, "below", "<") if is_lower else (upper, "above", ">")
        value = "limit" if limit.ndim else repr(float(limit))
        messages.append(
            f"Column {name!r} has a limit and {num_blanks:,} blank cell(s), which were taken as "
            f'missing at random, not as censored. If a blank means "{where} the limit", put the '
            f"limit in its place, as data.fillna({{{name!r}: {value}}}) does; in a file, write "
            f'"{sign}{value}". Otherwise the weights and the clusters are biased.'
        )
    return messages


def edge_widths(
    x: np.ndarray, sides: np.ndarray, steps: np.ndarray, anchor: np.ndarray
) -> np.ndarray:
    """For censored cells: twice the way from the limit to where the first uncensored cell begins.

    A value that was rounded to the limit may lie up to half a step inside it. `anchor` is a point
    of each column's lattice.
    """
    inward = -sides * (x - anchor) / np.where(steps > 0, steps, 1)
    return np.where(steps > 0, 2 * steps * (np.floor(inward + 1e-3) + 0.5 - inward), 0)


def piles_at_ends(
    sample: np.ndarray, sides: np.ndarray | None, names: Sequence[str]
) -> dict[str, str]:
    """A message for each column whose least or greatest value is too common for a tail."""
    messages = {}
    for j, (name, column) in enumerate(zip(names, sample.T, strict=True)):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        pair: list[float | None] = [None, None]
        for side, (end, inner) in enumerate(((0, counts[1:4]), (-1, counts[-4:-1]))):
            if sides is not None and (sides[:, j] == 2 * side - 1).any():
                continue
            # Rounded counts may rise towards an end, but only as they did before it.
            usual = inner.max(initial=0)
            stands_out = counts[end] > 1.5 * usual + 3 * np.sqrt(usual)
            if (
                len(values) > 7
                and stands_out
                and counts[end] >= max(_FEWEST_IN_A_PILE, len(column) / 200)
            ):
                pair[side] = float(values[end])
        if piled := [value for value in pair if value is not None]:
            share = np.isin(column, piled).mean()
            messages[name] = (
                f"Column {name!r} has the one value {' or '.join(f'{v:g}' for v in piled)} in "
                f"{share:.0%} of its rows, at the end of its range. If that is a limit of "
                f"detection, pass limits={ {name: tuple(pair)} }: taken as exact, the pile "
                "distorts the clusters."
            )
    return messages
