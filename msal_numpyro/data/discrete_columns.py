"""The fitted columns that are no measurements, whatever their kind, and their places in a table.

Each cell of such a column is coded as a whole number, which is -1 where it is missing.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import pandas as pd

from msal_numpyro.data import measurements
from msal_numpyro.data.conversion import as_frame, column_number
from msal_numpyro.data.known_labels import Label
from msal_numpyro.errors import InputError


class DiscreteColumn(Protocol):
    """A hashable record of one column."""

    @property
    def label(self) -> Label:
        """Its label in the user's frame."""

    @property
    def position(self) -> int:
        """Its place among all the fitted columns, the measurements included."""

    @property
    def legend(self) -> dict[str, Any]:
        """What a reader of its codes needs to know, as attributes for ArviZ."""

    def values(self, codes: np.ndarray) -> Any:
        """Return the cells that have these codes, as the user wrote them."""


Codes = dict[DiscreteColumn, np.ndarray]
Uncertainties = dict[DiscreteColumn, np.ndarray]


def inserted(measured: Any, cells: Mapping[DiscreteColumn, Any]) -> Any:
    """Put the cells of these columns in their places, in a frame or an array of measurements."""
    if not cells:
        return measured
    frame = pd.DataFrame(measured)
    for column in sorted(cells, key=lambda one: one.position):
        frame.insert(min(column.position, frame.shape[1]), column.label, cells[column], True)
    return frame if isinstance(measured, pd.DataFrame) else frame.to_numpy()


def taken_from_new_rows(
    columns: Sequence[DiscreteColumn], data: object, n_measured: int, named: bool, layer: str | None
) -> tuple[object, list[pd.Series]]:
    """Return new rows in which to find the measurements, and the cells of each of these columns."""
    if not columns:
        return data, []
    if isinstance(data, pd.Series):  # This is one row of a frame.
        data = data.to_frame().T.infer_objects()
    names = [str(one.label) for one in columns]
    frame = as_frame(data)
    if measurements.is_anndata(data):
        frame = data.obs
        if variables := [name for name in names if name in data.var_names]:
            frame = frame.assign(**measurements.taken_from(data, layer, variables))  # type: ignore[arg-type]
    if frame is not None and named:
        frame = frame.rename(columns=str)
        if absent := [name for name in names if name not in frame]:
            raise InputError(f"The new data lacks the fitted columns {absent!s:.300}.")
        return data, [frame[name] for name in names]
    whole = numbered([data] if np.ndim(data) == 1 else data) if frame is None else frame  # type: ignore[arg-type]
    if whole.shape[1] != (width := n_measured + len(columns)):
        raise InputError(f"The fit has {width} columns, but the new data has {whole.shape[1]}.")
    positions = [one.position for one in columns]
    rest = whole.iloc[:, np.setdiff1d(range(width), positions)]
    return rest.to_numpy() if frame is None else rest, [whole.iloc[:, j] for j in positions]


def of_measurements(given: Any, names: tuple[str, ...], kept: tuple[str, ...]) -> Any:
    """Restate an argument that goes by the columns `names`, for only those that are `kept`."""
    if isinstance(given, list | tuple | np.ndarray) and np.shape(given) == (len(names),):
        return [one for name, one in zip(names, given, strict=True) if name in kept]
    if not isinstance(given, Mapping):
        return given
    by_name = {
        names[column_number(key, names, "a dict by column")]
        if isinstance(key, Integral)
        else key: value
        for key, value in given.items()
    }
    return {key: value for key, value in by_name.items() if key in kept or key not in names}


def numbered(data: Any) -> pd.DataFrame:
    """Return a table that has no names as a frame, with the names that `as_table` would give."""
    frame = pd.DataFrame(data)
    # An array that has any text holds its numbers as objects or as text too.
    if getattr(data, "dtype", np.dtype(object)).kind in "US":
        frame = frame.apply(lambda one: pd.to_numeric(one, "coerce").astype(object).fillna(one))
    return frame.infer_objects().set_axis([f"x{j + 1}" for j in range(frame.shape[1])], axis=1)
