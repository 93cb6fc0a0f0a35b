"""Tell whether an AnnData holds the rows that were fitted, and write labels into it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msal_numpyro.data import measurements
from msal_numpyro.data.capacity import MAX_COLUMNS
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.known_labels import Label
from msal_numpyro.data.name_matching import positions_among
from msal_numpyro.errors import DataWarning, InputError, warn

if TYPE_CHECKING:
    from anndata import AnnData

# Values that agree to this fraction are the same, since an AnnData is often in single precision.
_SAME_VALUE = 1e-6
# Fewer distinct values of a column could keep their order by chance.
_MIN_VALUES_TO_ORDER = 10


def fitted_positions(adata: "AnnData", fitted: InputTable) -> np.ndarray | None:
    """Return each cell's position among the fitted rows, or None if these are other cells.

    A warning says what was assumed, unless the cells' values or names leave no doubt.
    """
    positions, by_name = _alignment(adata, fitted)
    if positions is None:
        return None
    # Of a wide table, the first columns are enough to tell.
    source = fitted.source or fitted.as_source()._replace(values=fitted.rows.uncensored())
    is_as_wide = not source.named and adata.n_vars == len(source.names)
    source = source.columns(range(min(len(source.names), MAX_COLUMNS)))
    x = source.values[positions]
    shared = [name for name in source.names if source.named and name in adata.var_names]
    if any(_are_same(x, np.asarray(values)) for values in _embeddings(adata, x.shape[1])):
        return positions
    if not shared and not is_as_wide:
        if not by_name:
            _warn(
                "The AnnData holds none of the fitted values, and the fit has no names of cells. "
                "So it was taken to have the fitted rows in their order, and got their labels."
            )
        return positions

    now = np.asarray(
        measurements.taken_from(adata, fitted.layer, shared or range(x.shape[1])), float
    )
    x = x[:, [source.names.index(name) for name in shared] or slice(None)]
    if _are_same(x, now):
        return positions
    if all(map(_keeps_order, x.T, now.T)):
        _warn(
            "The AnnData has the fitted cells, but their values have been scaled or transformed "
            "since. The cells got the labels of the fit."
        )
        return positions
    if by_name or adata.obs_names.equals(fitted.frame_labels.rows):
        _warn(
            "The cells have the names of the fitted ones, but other values, so they were labelled "
            "as new rows. If they are the same cells, changed since the fit, use `labels`."
        )
    return None


def column_of_groups(adata: "AnnData", groups: Sequence[Label]) -> pd.Series | None:
    """Return the column of `obs` that names fitted groups, for a fit that knows no such column."""
    columns = [
        column
        for _, column in adata.obs.items()
        if column.notna().all() and min(positions_among(column.unique(), groups), default=-1) >= 0
    ]
    if len(columns) == 1:
        _warn(f"The cells' groups were taken from obs[{columns[0].name!r}].")
        return columns[0]
    _warn("The cells were labelled with the common weights. For their groups' own, pass groups=.")
    return None


def check_key(adata: "AnnData", key: str) -> None:
    """Refuse a key under which there is anything but the unchanged labels of an earlier call."""
    if not measurements.is_anndata(adata) or not isinstance(key, str) or not key:
        raise InputError("annotate needs an AnnData, and text as its key.")
    places = {"obs": key, "obsm": f"{key}_probabilities", "uns": key}
    taken = [f"{at}[{name!r}]" for at, name in places.items() if name in getattr(adata, at)]
    record = adata.uns.get(key)
    is_ours = isinstance(record, Mapping) and "n_components" in record.get("params", ())
    if is_ours and len(taken) == len(places):
        probabilities = np.asarray(adata.obsm[places["obsm"]])
        classes = np.asarray(record.get("classes", np.arange(probabilities.shape[1])), str)
        written = classes[probabilities.argmax(1)]
        # A row keeps its label when other clusters are joined, and may then not have the likeliest.
        exceptions = record.get("not_likeliest", {})
        is_exception = adata.obs_names.isin(exceptions.get("cells", []))
        stated = dict(zip(exceptions.get("cells", []), exceptions.get("labels", []), strict=True))
        written[is_exception] = [stated[cell] for cell in adata.obs_names[is_exception]]
        is_ours = (adata.obs[key].astype(str) == written).all()
    if taken and not is_ours:
        raise InputError(
            f"annotate would replace {' and '.join(taken)}, which it did not write, or which has "
            "been changed since. Give another key, or delete that first."
        )


def write_labels(
    adata: "AnnData",
    key: str,
    classes: np.ndarray,
    labels: np.ndarray,
    probabilities: np.ndarray,
    params: dict,
) -> None:
    """Write the labels, their probabilities and the fit's main settings, as scanpy's tools do."""
    names = [str(name) for name in classes]
    adata.obs[key] = pd.Categorical.from_codes(labels, names)
    adata.obsm[f"{key}_probabilities"] = probabilities.copy()
    adata.uns[key] = {"params": params, "classes": names}
    if (differs := labels != probabilities.argmax(1)).any():
        kept = adata.obs[key][differs]
        adata.uns[key]["not_likeliest"] = {"cells": list(kept.index), "labels": list(kept)}
    # These are scanpy's colours for an earlier set of categories.
    adata.uns.pop(f"{key}_colors", None)


def _alignment(adata: "AnnData", fitted: InputTable) -> tuple[np.ndarray | None, bool]:
    """Return the fitted row that each cell would be, and whether names of their own say so."""
    index = fitted.frame_labels.rows
    if index is not None and index.nlevels == 1 and index.astype(str).is_unique:
        positions = index.astype(str).get_indexer(adata.obs_names)
        # Row numbers, which are the default names, recur in any other table.
        are_numbers = adata.obs_names.str.isdecimal().all()
        if (positions >= 0).all():
            return positions, not are_numbers
    is_as_long = adata.n_obs == len(fitted.rows.x)
    return np.arange(adata.n_obs) if is_as_long else None, False


def _embeddings(adata: "AnnData", p: int) -> Iterator[np.ndarray]:
    """Yield the first p columns of each dense embedding, any of which may have been fitted."""
    for values in adata.obsm.values():
        values = np.asarray(values)
        if values.ndim == 2 and values.shape[1] >= p and values.dtype.kind in "fiu":
            yield values[:, :p]


def _are_same(fitted: np.ndarray, now: np.ndarray) -> bool:
    is_exact = ~np.isnan(fitted)
    return np.allclose(fitted[is_exact], now[is_exact], _SAME_VALUE, 0)


def _keeps_order(fitted: np.ndarray, now: np.ndarray) -> bool:
    """Return whether a column is an increasing function of the fitted one, as scaling makes it."""
    is_exact = ~np.isnan(fitted)
    values = now[is_exact][np.lexsort([now[is_exact], fitted[is_exact]])]
    is_rising = (np.diff(values) >= -_SAME_VALUE * np.abs(values[1:])).all()
    return bool(is_rising and len(fitted) >= _MIN_VALUES_TO_ORDER and np.ptp(values) > 0)


def _warn(text: str) -> None:
    warn(DataWarning(text))
