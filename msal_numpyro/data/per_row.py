"""Arguments that hold one entry for each row. Any that has an index is matched by it."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msal_numpyro.data.conversion import Table
from msal_numpyro.data.known_labels import Label, read_groups
from msal_numpyro.data.name_matching import near_match, positions_among
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import RowNumber
from msal_numpyro.errors.problems import Problem

# A little above this, float64 no longer holds every whole number.
_MAX_COUNT = 1e15
_Values = TypeVar("_Values")


def read_counts(counts: ArrayLike, num_rows: int) -> np.ndarray:
    """Check `counts=`, and return how often each row was seen, as integers of shape (n,)."""
    try:
        values = pd.Series(np.ravel(counts)).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"counts must be whole numbers; got {counts!r:.60}.") from None
    if np.shape(counts) not in ((num_rows,), (num_rows, 1)):
        raise InputError(
            f"counts must hold one number for each of the {num_rows} rows, but has shape "
            f"{np.shape(counts)}."
        )
    for faulty, reason in (
        (~np.isfinite(values), "is not a number of rows"),
        (values < 0, "is negative, and a row cannot be seen less often than never"),
        (
            values != np.round(values),
            "is a fraction; weights are not counts, and would make the intervals wrong",
        ),
        (values > _MAX_COUNT, "is too large"),
    ):
        if faulty.any():
            row = int(faulty.argmax())
            raise InputError(
                f"counts has {values[row]:g} ", RowNumber(row, within=True), f", which {reason}."
            )
    return values.astype(np.int64)


def among_measurements(name: str, values: object, table: Table) -> list[Problem]:
    """Return a problem if the argument `name` has the very values of a column that is fitted."""
    values = np.asarray(values).ravel()
    if values.dtype.kind not in "fiub" or len(values) != table.values.shape[0]:
        return []
    if not isinstance(table.values, np.ndarray):
        return []
    same = np.flatnonzero((table.values == values[:, None]).all(0))
    return [
        Problem("argument_is_fitted", {"argument": name, "column": table.names[j]}) for j in same
    ]


def new_groups(
    groups: object, index: pd.Index | None, n_rows: int, fitted: list[Label]
) -> tuple[np.ndarray, list[int]]:
    """Check the groups of new rows, which are one for all or one for each.

    Returns:
        Each row's group, numbered from 0, and each group's position in `fitted`, or -1.
    """
    if not pd.api.types.is_list_like(groups):
        groups = [groups] * n_rows
    groups = aligned("groups", groups, index)
    group, names = read_groups(groups, n_rows)
    assert group is not None
    positions = positions_among(names, fitted)
    for name, position in zip(names, positions, strict=True):
        if position < 0 and (near := near_match(name, fitted)) is not None:
            warn(DataWarning(f"The group {name!a} was taken as new, though the fit has {near!a}."))
    return group, positions


def aligned(
    name: str,
    values: _Values,
    index: pd.Index | None,
    report: Callable[[Problem], None] = Problem.warn,
) -> _Values:
    """Put a pandas object in the order of the table's `index`, or refuse it if it has other rows.

    Anything else is taken by position, and so is everything if the table has no index.
    """
    if index is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    # A wrong length gets its own message later.
    if values.index.equals(index) or len(values) != len(index):
        return values
    given: pd.Index = values.index
    if not given.isin(index).all():
        # An AnnData's names are text, even where a frame's were numbers.
        given = given.map(str)
        index = index.map(str)
    if given.equals(index):
        return values
    if not (given.is_unique and index.is_unique and given.isin(index).all()):
        raise InputError(
            f"{name} has another index than the table's rows, so it cannot be matched with them. "
            "Give it their index or, if it is in their order, pass its values with .to_numpy()."
        )
    report(Problem("misaligned_index", {"argument": name, "aligned": True}))
    return values.iloc[given.get_indexer(index)]  # type: ignore[return-value]
