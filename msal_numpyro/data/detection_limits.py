"""Detection limits: read the user's argument, and find the cells that it censors.

A censored cell is known only to lie at or beyond its limit. Its side is -1 for a lower limit and 1
for an upper one, and the side of any other cell is 0.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from msal_numpyro.data.conversion import column_number
from msal_numpyro.data.per_row import aligned
from msal_numpyro.data.point_masses import find_point_masses
from msal_numpyro.errors import InputError
from msal_numpyro.errors.problems import Problem

# This maps a column's name to its lower and its upper limit. Each is one number, or an array with
# one for each row, and is infinite where there is no limit.
Limits = dict[str, list[np.ndarray]]

_EXAMPLE = 'such as limits={"lead": (0.05, None)}'
# A limit within this fraction of a step of a lattice point is taken to lie on that point.
_LATTICE_TOLERANCE = 1e-3
# Each pattern of censored columns takes its own integrals, and each column may double their
# number. Beyond this many patterns a fit would take many minutes, so "auto" censors no more.
_MAX_PATTERNS = 256


def with_point_masses(limits: object, names: Sequence[str], sample: np.ndarray) -> object:
    """Replace "auto" in `limits=`, for all columns or for some, by their point masses at the ends.

    `sample` holds some of the rows. The largest point masses are taken first.
    """
    if isinstance(limits, str) and limits == "auto":
        limits = dict.fromkeys(names, "auto")
    if not isinstance(limits, Mapping):
        return limits
    automatic = [key for key, pair in limits.items() if isinstance(pair, str) and pair == "auto"]
    stated = {key: pair for key, pair in limits.items() if key not in automatic}
    columns = {key: sample[:, column_number(key, tuple(names), "limits")] for key in automatic}
    ends = {key: find_point_masses(column).at_ends for key, column in columns.items()}
    at_ends = {key: np.isin(columns[key], np.array(ends[key], float)) for key in automatic}
    pattern = np.zeros(len(sample), int)
    for key in sorted(automatic, key=lambda key: -at_ends[key].sum()):
        finer = np.unique(2 * pattern + at_ends[key], return_inverse=True)[1]
        if at_ends[key].any() and finer.max() < _MAX_PATTERNS:
            stated[key] = ends[key]
            pattern = finer
    return stated


def noted_limits(data: object, names: Sequence[str]) -> dict[str, list[float | None]]:
    """Return the limits that `read_table` noted in a frame, where its values still end at them.

    They no longer do if a column has since been rescaled, or has lost its censored rows.
    """
    noted = data.attrs.get("limits") if isinstance(data, pd.DataFrame) else None
    if not isinstance(data, pd.DataFrame) or not isinstance(noted, dict):
        return {}
    found = {}
    for name in noted.keys() & set(names) & set(data):
        ends = zip(noted[name], (data[name].min(), data[name].max()), strict=True)
        found[name] = [limit if limit == end else None for limit, end in ends]
    return {name: found[name] for name in names if found.get(name, [None] * 2) != [None] * 2}


def read_limits(limits: object, names: Sequence[str], num_rows: int) -> Limits:
    """Check `limits=` against a table with these columns and rows, and return it by column name."""
    if not isinstance(limits, Mapping | None):
        raise InputError(
            f'limits must be "auto" or a dict by column, {_EXAMPLE}; got {limits!r:.60}.'
        )
    found = {}
    for key, pair in (limits or {}).items():
        name = names[column_number(key, tuple(names), "limits")]
        try:
            ends = [np.array(np.nan if end is None else end, float) for end in pair]
        except (TypeError, ValueError):
            ends = []
        shapes_fit = all(end.shape in ((), (num_rows,)) for end in ends)
        if isinstance(pair, str) or len(ends) != 2 or not shapes_fit:
            raise InputError(
                f"limits[{key!r}] must be (lower, upper), each None, a number, or one for each of "
                f"the {num_rows} rows, {_EXAMPLE}; got {pair!r:.60}."
            )
        lower = np.where(np.isnan(ends[0]), -np.inf, ends[0])
        upper = np.where(np.isnan(ends[1]), np.inf, ends[1])
        if (lower >= upper).any():
            raise InputError(f"limits[{key!r}] needs its lower limit below its upper one.")
        found[name] = [lower, upper]
    return found


def censor(
    x: np.ndarray, names: Sequence[str], limits: Limits
) -> tuple[np.ndarray, np.ndarray | None]:
    """Apply limits to the rows x, of shape (n, p), whose columns have these names.

    Returns:
        The rows with each censored cell set to its limit, and each cell's side. The sides are None
        if no cell is censored.
    """
    if not limits:
        return x, None
    x = x.copy()
    sides = np.zeros(x.shape, np.int8)
    for name, (lower, upper) in limits.items():
        j = names.index(name)
        # A value that was stored in single precision may have landed just inside its limit.
        for limit, side in ((lower, -1), (upper, 1)):
            with np.errstate(over="ignore"):
                beyond = (side * x[:, j] >= side * limit) | (x[:, j] == limit.astype(np.float32))
            sides[beyond, j] = side
            x[:, j] = np.where(beyond, limit, x[:, j])
    return x, sides if sides.any() else None


def for_new_rows(limits: Limits) -> dict[str, list[float | None]]:
    """Return the limits that are one number, and so hold for new rows too, as plain values."""
    kept = {
        name: [float(end) if end.ndim == 0 and np.isfinite(end) else None for end in ends]
        for name, ends in limits.items()
    }
    return {name: ends for name, ends in kept.items() if ends != [None, None]}


def columns_limited_by_row(limits: Limits) -> list[str]:
    """Return the columns that have a limit for each row, which cannot hold for new rows."""
    return [name for name, ends in limits.items() if any(end.ndim for end in ends)]


def aligned_limits(
    limits: object, index: pd.Index | None, report: Callable[[Problem], None] = Problem.warn
) -> object:
    """Return `limits=` with each Series in the order of the table's `index`."""
    if not isinstance(limits, Mapping):
        return limits
    return {
        key: [aligned(f"limits[{key!r}][{j}]", end, index, report) for j, end in enumerate(pair)]
        if isinstance(pair, tuple | list) and any(isinstance(end, pd.Series) for end in pair)
        else pair
        for key, pair in limits.items()
    }


def blanks_with_limits(x: np.ndarray, names: Sequence[str], limits: Limits) -> list[Problem]:
    """Return a problem for each column whose blank cells may stand for values beyond a limit.

    If a column has at least as many censored cells as blanks, the table evidently records its
    non-detects in another way, and the blanks are left to be missing values without comment.
    """
    problems = []
    for name, (lower, upper) in limits.items():
        column = x[:, [names.index(name)]]
        blank = np.isnan(column[:, 0])
        num_blanks = np.sum(blank & (np.isfinite(lower) | np.isfinite(upper)))
        _, sides = censor(column, [name], {name: [lower, upper]})
        if num_blanks <= (0 if sides is None else np.count_nonzero(sides)):
            continue
        is_lower = np.any(blank & np.isfinite(lower))
        limit = lower if is_lower else upper
        fields = {
            "column": name,
            "count": num_blanks,
            "side": -1 if is_lower else 1,
            "limit": None if limit.ndim else limit,
        }
        problems.append(Problem("blanks_with_limit", fields))
    return problems


def edge_widths(
    x: np.ndarray, sides: np.ndarray, steps: np.ndarray, anchor: np.ndarray
) -> np.ndarray:
    """Return the resolution to give each censored cell of a rounded table.

    A value that was rounded to the limit may truly lie up to half a step inside it. The censored
    interval therefore ends where the interval of the first uncensored lattice point begins. Every
    cell's interval ends half its resolution from x, so twice the distance to that end is returned.

    With a step of 1 and a lower limit of 3, the interval ends at 3.5 and the result is 1. With a
    limit of 3.2 it also ends at 3.5, and the result is 0.6.

    Args:
        x: the rows, of shape (n, p), with each censored cell at its limit.
        sides: each cell's side, of shape (n, p).
        steps: each column's resolution, of shape (p,), or 0 where it is exact.
        anchor: any one point of each column's lattice, of shape (p,).
    """
    # This is the limit's position on the lattice, in steps towards the uncensored values.
    position = -sides * (x - anchor) / np.where(steps > 0, steps, 1)
    boundary = np.floor(position + _LATTICE_TOLERANCE) + 0.5
    return np.where(steps > 0, 2 * steps * (boundary - position), 0)


def point_masses_at_ends(
    sample: np.ndarray, sides: np.ndarray | None, names: Sequence[str]
) -> dict[str, Problem]:
    """Return a problem, by column, for each point mass that suggests an undeclared limit."""
    problems = {}
    for j, (name, column) in enumerate(zip(names, sample.T, strict=True)):
        suggested = tuple(
            None if sides is not None and (sides[:, j] == side).any() else value
            for side, value in zip((-1, 1), find_point_masses(column).at_ends, strict=True)
        )
        if values := [value for value in suggested if value is not None]:
            fraction = np.isin(column, values).mean()
            fields = {"column": name, "limits": suggested, "fraction": fraction}
            problems[name] = Problem("undeclared_limit", fields)
    return problems
