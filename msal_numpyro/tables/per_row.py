"""Arguments that hold one entry for each row, and are taken by position."""

from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError


def read_counts(counts: Any, num_rows: int) -> np.ndarray:
    """How often each row was seen."""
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
        (values > 1e15, "is too large"),
    ):
        if faulty.any():
            row = int(faulty.argmax())
            raise InputError(
                f"counts has {values[row]:g} in row {row} (counted from 0), which {reason}."
            )
    return values.astype(np.int64)


def misaligned(name: str, values: Any, index: pd.Index | None) -> list[str]:
    """A message, if a Series's index says otherwise than its positions."""
    if (
        index is None
        or not isinstance(values, pd.Series | pd.DataFrame)
        or values.index.equals(index)
    ):
        return []
    return [
        f"{name} has another index than the data, and was taken by position. To align it, pass "
        f"{name}.reindex(data.index) instead; if the positions are right, {name}.to_numpy()."
    ]
