"""Known classes: from the user's names to component numbers."""

from itertools import count, islice
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError


def read_labels(labels: Any, num_rows: int) -> tuple[np.ndarray, list[Any]]:
    """Each row's index into the distinct labels, or -1 where it is unknown; and those labels."""
    if hasattr(labels, "to_numpy"):
        labels = labels.to_numpy()
    if np.ma.isMaskedArray(labels):
        labels = labels.tolist()
    array = labels if isinstance(labels, np.ndarray) else np.asarray(labels, object)
    if array.shape not in ((num_rows,), (num_rows, 1)):
        raise InputError(
            f"labels must hold one entry for each of the {num_rows} rows, with None for unknown, "
            f"but has shape {array.shape}."
        )
    codes, distinct = pd.factorize(array.ravel())
    return codes, [_plain(value) for value in distinct]


def known_classes(distinct: list[Any]) -> list[Any]:
    """The sorted classes. As in scikit-learn, -1 is unknown unless other classes are negative."""
    classes = set(distinct) - {""}
    if classes == {-1, 1}:
        raise InputError(
            "labels holds only -1 and 1, and -1 may be a class or mean unknown. Use None for "
            "unknown, or other names for the classes."
        )
    if not any(isinstance(name, int) and name < -1 for name in classes):
        classes -= {-1}
    return sorted(classes, key=lambda name: (isinstance(name, str), name))


def component_names(classes: list[Any], size: int) -> list[Any]:
    """A name for each of `size` components: the known classes, and new names for the rest."""
    if len(classes) > size:
        raise InputError(
            f"labels names {len(classes)} classes ({str(classes)[1:80].rstrip(']')}), which is "
            f"more than n_components={size}."
        )
    if size > 1 and len(classes) == 1 and isinstance(classes[0], bool):
        classes = [False, True]  # the other class needs no new name
    numbered = all(type(name) is int for name in classes)
    fresh = (number if numbered else f"new {number + 1}" for number in count())
    extra = list(islice((name for name in fresh if name not in classes), size - len(classes)))
    return sorted(classes + extra) if numbered else classes + extra


def as_array(names: list[Any]) -> np.ndarray:
    """Numbers as a numeric array, and anything else as it is."""
    uniform = len({type(name) for name in names}) == 1 and not isinstance(names[0], str)
    return np.array(names, None if uniform else object)


def _plain(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real) and np.isfinite(float(value)):  # NaN makes a column of ids float
        return int(float(value)) if float(value).is_integer() else float(value)
    return str(value)
