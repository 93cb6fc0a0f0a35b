"""The columns on which the weights or the locations depend, and their regressors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data import measurements, per_row
from msal_numpyro.data.conversion import as_frame
from msal_numpyro.data.known_labels import Label, as_array, in_order, plain_label
from msal_numpyro.data.name_matching import positions_among
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option, RowNumber
from msal_numpyro.errors.problems import Problem

# A column with more categories than this is most likely one of identifiers.
_MAX_LEVELS = 50
# A value is far if it lies this many times as far from the median as the bulk does. It then
# weighs as much in a slope as a hundred other rows.
_FAR_RATIO = 10
# The bulk is this fraction of the rows, since codes for a missing value seldom fill the rest.
_BULK = 0.8
# Far values decide a slope if they have this share of the sum of squares. Half would be too often
# reached by a log-normal column.
_DECISIVE_SHARE = 2 / 3


class Predictor(NamedTuple):
    """One column. A numeric one is standardised, and any other has an indicator for each level.

    Attributes:
        levels: the categories, with the reference first, which has no indicator; none for numbers.
        centre, scale: the mean of each of its regressors, and the divisor of them all.
    """

    name: str
    levels: list[Label]
    centre: list[float]
    scale: float

    @property
    def terms(self) -> list[str]:
        """The name of each of its regressors."""
        return [f"{self.name}: {level}" for level in self.levels[1:]] or [self.name]

    def regressors(self, column: pd.Series) -> np.ndarray:
        """Return (n, terms)."""
        if self.levels:
            codes, values = pd.factorize(column)
            positions = np.array([*positions_among(list(values), self.levels), -1])[codes]
            x = np.eye(len(self.levels))[positions, 1:]
            is_bad = positions < 0
        else:
            x = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)[:, None]
            is_bad = ~np.isfinite(x[:, 0])
        if is_bad.any():
            row = int(is_bad.argmax())
            wanted = f"one of {self.levels}" if self.levels else "a number"
            raise InputError(
                f"The column {self.name!r} has {column.iloc[[row]].tolist()[0]!r} ",
                RowNumber(row, within=True),
                f", and needs {wanted} in every row. Fill it in, or leave the row out.",
            )
        return (x - self.centre) / self.scale

    def values(self, regressors: np.ndarray) -> np.ndarray:
        """Invert `regressors`."""
        x = regressors * self.scale + self.centre
        if not self.levels:
            return x[:, 0]
        return as_array(self.levels)[np.rint(x @ np.arange(1, len(self.levels))).astype(int)]


def predictor_frame(
    argument: str, data: object, given: object, index: pd.Index | None, n_rows: int
) -> pd.DataFrame:
    """Check `predictors=` or `regressors=`: a table, or the names of some columns of `data`."""
    if names := named_predictors(given):
        given = {name: measurements.column_or_values(data, argument, name) for name in names}
    if isinstance(given, Mapping):
        # A frame would match these with each other, but sort their index.
        indexes = [one.index for one in given.values() if isinstance(one, pd.Series)]
        index = indexes[0] if index is None and indexes else index
        columns = {name: per_row.aligned(argument, x, index) for name, x in given.items()}
        given = {
            name: x.reset_index(drop=True) if isinstance(x, pd.Series) else x
            for name, x in columns.items()
        }
    frame = as_frame(given)
    if frame is None:
        frame = pd.DataFrame(given if np.ndim(given) in (1, 2) else None)  # type: ignore[arg-type, call-overload]
        frame.columns = pd.Index([f"{argument[:-1]} {j + 1}" for j in range(frame.shape[1])])
    if len(frame) != n_rows or frame.empty or not frame.columns.astype(str).is_unique:
        raise InputError(
            Option(argument),
            f" must have {n_rows:,} rows, and columns of different names; "
            f"its shape is {frame.shape}.",
        )
    if isinstance(given, pd.Series | pd.DataFrame):
        frame = per_row.aligned(argument, frame, index)
    return frame.rename(columns=str)


def named_predictors(given: object) -> list[str]:
    """Return the names of the data's columns that `predictors=` gives, if it does."""
    names = [given] if isinstance(given, str) else given
    is_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    # A list in which a name repeats has each row's category.
    return list(names) if is_names and len(set(names)) == len(names) else []  # type: ignore[call-overload, arg-type]


def described(frame: pd.DataFrame) -> list[Predictor]:
    """Return how to treat each column, or refuse columns whose effects could not be told apart."""
    found = []
    for name, column in frame.items():
        levels = [] if column.dtype.kind in "fiu" else _levels(column.dropna())
        if column.nunique() < 2 or len(levels) > _MAX_LEVELS:
            raise InputError(
                f"The column {name!r} has {column.nunique():,} different value(s). It needs at "
                f"least 2 and, unless they are numbers, at most {_MAX_LEVELS}."
            )
        x = Predictor(str(name), levels, [0.0], 1.0).regressors(column)
        found.append(Predictor(str(name), levels, x.mean(0).tolist(), 1.0 if levels else x.std()))
        so_far = design_matrix(found, frame)
        if np.linalg.matrix_rank(so_far) < so_far.shape[1]:
            raise InputError(f"The column {name!r} follows from the earlier ones. Leave it out.")
    return found


def default_predictors(regressors: list[Predictor], frame: pd.DataFrame) -> list[Predictor]:
    """Return those of the regressors on which the weights depend, if the call does not say.

    Components may lie side by side along a regressor. With constant weights, a fit would then draw
    one line through them all, whose slope can have the wrong sign. But a category, or a number with
    two values, gives each value locations of its own. Components of similar shapes can then be
    matched from one value to the next only by their weights (Hennig, 2000).
    """
    return [one for one in regressors if not one.levels and frame[one.name].nunique() > 2]


def high_leverage(frame: pd.DataFrame) -> list[Problem]:
    """Return a problem for each column whose farthest values would decide its slopes alone."""
    found = []
    for name, column in frame.select_dtypes("number").items():
        values = column.to_numpy(float)
        distances = np.abs(values - np.median(values))
        is_far = distances > _FAR_RATIO * np.quantile(distances[distances > 0], _BULK)
        if np.sum(distances[is_far] ** 2) > _DECISIVE_SHARE * np.sum(distances**2):
            row = int(distances.argmax())
            fields = {"column": name, "row": row, "value": float(values[row])}
            found.append(Problem("high_leverage", fields))
    return found


def design_matrix(predictors: list[Predictor], frame: pd.DataFrame) -> np.ndarray:
    """Return (n, 1 + terms), with the intercept first."""
    if absent := [one.name for one in predictors if one.name not in frame]:
        raise InputError(f"The new rows lack the fitted columns {absent}. Give them in a frame.")
    return np.column_stack(
        [np.ones(len(frame)), *(p.regressors(frame[p.name]) for p in predictors)]
    )


def original_columns(predictors: list[Predictor], regressors: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns by name, given their `design_matrix` without its intercept."""
    blocks = np.hsplit(regressors, np.cumsum([len(one.terms) for one in predictors])[:-1])
    return {one.name: one.values(x) for one, x in zip(predictors, blocks, strict=True)}


def terms_of(predictors: list[Predictor]) -> tuple[list[str], np.ndarray]:
    """Return the name of each regressor but the intercept, and what it was divided by."""
    names = [term for one in predictors for term in one.terms]
    return names, np.array([one.scale for one in predictors for _ in one.terms])


def _levels(column: pd.Series) -> list[Label]:
    """Return the categories that occur, sorted or in a categorical's own order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(map(plain_label, column.cat.remove_unused_categories().cat.categories))
    return in_order(set(map(plain_label, column.unique())))
