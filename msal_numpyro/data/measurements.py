"""Take the measurements out of a frame or an AnnData, and the columns that describe its rows.

AnnData is recognised by its attributes, so the package `anndata` is never imported.
"""

from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd

from msal_numpyro.data.capacity import (
    MAX_COLUMNS,
    MAX_UNREDUCED_COLUMNS,
    check_limits,
    check_memory,
)
from msal_numpyro.data.conversion import Matrix, as_frame, column_number, sparse_table
from msal_numpyro.data.frame_labels import FrameLabels
from msal_numpyro.errors import InputError

if TYPE_CHECKING:
    from anndata import AnnData


def is_anndata(data: object) -> "TypeGuard[AnnData]":
    """Return whether the data is an AnnData, in memory or backed by a file."""
    return all(hasattr(type(data), name) for name in ("obs", "var_names", "layers", "obsm"))


def _annotations(data: object) -> pd.DataFrame | None:
    """Return the frame whose columns an argument may name: an AnnData's `obs`, or the data."""
    return data.obs if is_anndata(data) else as_frame(data)


def named_column(data: object, name: str) -> pd.Series | None:
    """Return the column of this name in an AnnData's `obs` or in a frame, if there is one."""
    frame = _annotations(data)
    return frame[name] if frame is not None and name in frame.columns else None


def column_name(data: object, given: object) -> str | None:
    """Return the name of the data's column that an argument names, or that it is."""
    if isinstance(given, str):
        return given
    name = getattr(given, "name", None)
    column = named_column(data, name) if isinstance(name, str) else None
    is_same = column is not None and pd.Index(column.to_numpy()).equals(
        pd.Index(np.asarray(given).ravel())
    )
    return name if is_same else None


def column_or_values(data: object, argument: str, given: object) -> object:
    """Return an argument that has a value for each row, which may be given as a column's name."""
    if not isinstance(given, str):
        return given
    if (column := named_column(data, given)) is None:
        where = "adata.obs" if is_anndata(data) else "the data"
        frame = _annotations(data)
        columns = "" if frame is None else f", which has {list(frame.columns)!s:.200}"
        raise InputError(f"{argument}={given!r} names no column of {where}{columns}.")
    return column


def taken_from(
    data: object,
    layer: str | None,
    variables: object,
    without: Iterable[str | None] = (),
    max_columns: int = MAX_COLUMNS,
) -> object:
    """Return the table to fit.

    Args:
        data, layer, variables: as in `fit`.
        without: the names of a frame's columns that describe the rows and are not measurements.
        max_columns: if this is over the usual limit, a wide sparse matrix stays sparse.
    """
    if is_anndata(data):
        values, labels = anndata_matrix(data, layer, variables, max_columns)
        if _stays_sparse(values, max_columns):
            return sparse_table(values, labels)
        check_memory(
            5 * np.prod(values.shape, dtype=float), "Checking the table", "Use fewer rows."
        )
        return pd.DataFrame(values.toarray() if hasattr(values, "toarray") else values, *labels)
    if _stays_sparse(data, max_columns) and layer is None and variables is None:
        return sparse_table(data, FrameLabels())
    if layer is not None:
        raise InputError(f"layer= is for an AnnData, and data is a {type(data).__name__}.")
    without = [name for name in without if name is not None]
    if variables is None and not without:
        return data
    frame = as_frame(data)
    if frame is None:
        raise InputError("variables= needs an AnnData or a frame, whose columns have names.")
    if variables is not None:
        frame = frame.iloc[:, positions_of(variables, frame.columns)]
    return frame.drop(columns=without, errors="ignore")


def _stays_sparse(values: Matrix, max_columns: int) -> bool:
    is_sparse = hasattr(values, "tocsr")
    return is_sparse and max_columns > MAX_COLUMNS and values.shape[1] > MAX_UNREDUCED_COLUMNS


def anndata_matrix(
    adata: "AnnData", layer: str | None, variables: object, max_columns: int
) -> tuple[Matrix, FrameLabels]:
    """Return some variables of an AnnData, with their labels. `fit` describes the arguments."""
    if layer is not None and layer not in adata.layers:
        raise InputError(f"layer={layer!r} is not among the layers {list(adata.layers)}.")
    matrix = adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise InputError(f"This AnnData has no X. Give layer=, one of {list(adata.layers)}.")
    if isinstance(variables, str) and variables in adata.var.columns:
        variables = adata.var[variables]
    positions = list(range(adata.n_vars))
    if variables is not None:
        positions = positions_of(variables, adata.var_names)
    check_limits(adata.n_obs, len(positions), 1, max_columns)
    # A matrix on disk gives up its columns only in rising order.
    rising, order = np.unique(positions, return_inverse=True)
    return matrix[:, rising][:, order], FrameLabels(adata.obs_names, adata.var_names[positions])


def positions_of(variables: object, columns: pd.Index, argument: str = "variables") -> list[int]:
    """Return the positions of the variables, given as names, as positions or as a mask."""
    names = tuple(map(str, columns))
    is_several = isinstance(variables, Iterable) and not isinstance(variables, str)
    wanted = list(variables) if is_several else [variables]  # type: ignore[call-overload]
    if wanted and all(isinstance(one, bool | np.bool_) for one in wanted):
        if len(wanted) != len(names):
            raise InputError(f"{argument} is a mask of {len(wanted)} for {len(names)} variables.")
        return np.flatnonzero(np.array(wanted)).tolist()
    counts = Counter(names)
    if repeated := [one for one in wanted if counts[str(one)] > 1]:
        raise InputError(f"The names {repeated} occur more than once. Make them unique.")
    positions = {name: j for j, name in enumerate(names)}
    return [positions.get(str(one)) or column_number(one, names, argument) for one in wanted]
