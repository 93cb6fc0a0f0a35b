"""Read a spillover matrix, from an FCS file's keywords or from a table of the user's.

A matrix is a frame with a row for each dye and a column for each detector, in the same order. Its
labels name the channels.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option

_KEYWORDS = ("$SPILLOVER", "SPILL", "$SPILL", "SPILLOVER")
# Events have about seven digits, and inverting a worse conditioned matrix would leave only noise.
_MAX_CONDITION_NUMBER = 1e7


def stated_in(keywords: Mapping[str, str]) -> pd.DataFrame:
    """Return the file's own matrix."""
    stated = next(filter(None, map(keywords.get, _KEYWORDS)), None)
    note = " (its $COMP does not name the channels)" if "$COMP" in keywords else ""
    problem = f"the file has no spillover matrix{note}"
    if stated and stated.strip() != "0":
        problem = f"the file's spillover matrix ({stated[:60]!r}) is incomplete"
        count, *fields = (field.strip() for field in stated.split(","))
        try:
            names = fields[: int(count)]
            values = np.array(fields[len(names) :], float).reshape(len(names), len(names))
            return pd.DataFrame(values, names, names)
        except ValueError:
            pass
    raise InputError(f"{problem}. Pass one as ", Option("spillover", written=""), ".")


def of_user(table: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Check a user's matrix, and return it in fractions, in a form that JSON can hold."""
    table = table.rename(columns=str, index=str)
    if table.shape[1] == len(table) + 1:
        # The dyes' names are in the column of text, or else in the first.
        labels = [*table.select_dtypes(exclude="number"), table.columns[0]][0]
        table = table.set_index(labels).rename(index=str)
    names = list(table.columns)
    if set(table.index) == set(names) and table.index.is_unique:
        table = table.loc[names]
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    diagonal = np.diag(values)
    is_valid = values.shape == (len(set(names)),) * 2 and np.isfinite(values).all()
    # A matrix that has been inverted, or whose rows are in another order, has another diagonal.
    if not (names and is_valid and (np.allclose(diagonal, 1) or np.allclose(diagonal, 100))):
        raise InputError(
            Option("spillover"),
            " must be a square table with a number in every cell, a named column for each "
            "detector, and a row for each dye. Each dye has 1, or 100 percent, in its own "
            "detector.",
        )
    return pd.DataFrame(values / diagonal[0], names, names).to_dict()  # type: ignore[return-value]


def compensated(
    values: np.ndarray, matrix: pd.DataFrame, position_of: Mapping[str, int]
) -> np.ndarray:
    """Return the events, (channels, events), less what the dyes spill into other detectors."""
    # FlowJo writes a channel as "FITC-A :: CD3".
    names = [name.partition("::")[0].strip() for name in matrix.columns]
    # R writes FL1-A as FL1.A.
    spelled = {re.sub(r"\W", ".", name.lower()): name for name in position_of}
    names = [
        name if name in position_of else spelled.get(re.sub(r"\W", ".", name.lower()), name)
        for name in names
    ]
    if unknown := [name for name in names if name not in position_of]:
        raise InputError(f"the spillover matrix names {unknown}, which are not among the channels.")
    positions = [position_of[name] for name in names]
    spillover = matrix.to_numpy()
    is_usable = len(set(positions)) == len(names) > 0 and np.isfinite(spillover).all()
    if not is_usable or np.linalg.cond(spillover) > _MAX_CONDITION_NUMBER:
        raise InputError("the spillover matrix is singular, or names a channel twice.")
    values = values.copy()
    values[positions] = np.linalg.solve(spillover.T, values[positions])
    return values
