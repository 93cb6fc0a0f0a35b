"""Arguments that hold one entry for each row, and are taken by position."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msal_numpyro.errors import InputError
from msal_numpyro.messages import RowNumber
from msal_numpyro.problems import Problem

# A little above this, float64 no longer holds every whole number.
_MAX_COUNT = 1e15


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


def misaligned(name: str, values: object, index: pd.Index | None) -> list[Problem]:
    """Return a problem if the argument `name` is a pandas object without the table's `index`."""
    if (
        index is None
        or not isinstance(values, pd.Series | pd.DataFrame)
        or values.index.equals(index)
    ):
        return []
    return [Problem("misaligned_index", {"argument": name})]
