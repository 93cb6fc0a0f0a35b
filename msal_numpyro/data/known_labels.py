"""Read the classes that the user knows for some rows, and name the components after them."""

import datetime
from collections.abc import Iterable
from itertools import count, islice
from numbers import Integral, Real

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option, RowNumber

# The name of a class or of a component, in a type that a saved fit can hold.
Label = bool | int | float | str


def read_labels(
    labels: object, num_rows: int, argument: str = "labels"
) -> tuple[np.ndarray | None, list[Label]]:
    """Check `labels=`, or another argument that names something for each row, and encode it.

    Returns:
        Each row's index into the distinct labels, of shape (n,) and -1 where the label is missing,
        and the list of those distinct labels. If `labels` is None, so are the indices.
    """
    if labels is None:
        return None, []
    if hasattr(labels, "to_numpy"):
        labels = labels.to_numpy()
    if isinstance(labels, np.ma.MaskedArray):
        labels = labels.tolist()
    array = labels if isinstance(labels, np.ndarray) else np.asarray(labels, object)
    if array.shape not in ((num_rows,), (num_rows, 1)):
        raise InputError(
            f"{argument} must hold one entry for each of the {num_rows} rows, "
            f"{'with None for unknown, ' * (argument == 'labels')}but has shape {array.shape}."
        )
    codes, distinct = pd.factorize(array.ravel())
    return codes, [plain_label(value) for value in distinct]


def read_groups(groups: object, num_rows: int) -> tuple[np.ndarray | None, list[Label]]:
    """Check `groups=`. Return each row's index into the groups' names, and those names, sorted."""
    codes, distinct = read_labels(groups, num_rows, "groups")
    if codes is None:
        return None, []
    if (codes < 0).any():
        row = RowNumber(int(codes.argmin()), within=True)
        raise InputError("groups is missing ", row, ". Every row needs a group.")
    names = in_order(set(distinct))
    position = {name: index for index, name in enumerate(names)}
    return np.array([position[name] for name in distinct], np.int32)[codes], names


def in_order(names: Iterable[Label]) -> list[Label]:
    """Return the names sorted, with numbers before text."""
    return sorted(names, key=lambda name: (isinstance(name, str), name))


def known_classes(distinct: list[Label]) -> list[Label]:
    """Return the classes among the distinct labels, sorted.

    As in scikit-learn, -1 means unknown, unless other classes are negative too.
    """
    classes = set(distinct) - {""}
    if classes == {-1, 1}:
        raise InputError(
            "labels holds only -1 and 1, and -1 may be a class or mean unknown. Use None for "
            "unknown, or other names for the classes."
        )
    if not any(isinstance(name, int) and name < -1 for name in classes):
        classes -= {-1}
    return in_order(classes)


def component_names(classes: list[Label], n_components: int) -> list[Label]:
    """Return a name for each component: the known classes, and unused names for the rest."""
    if len(classes) > n_components:
        raise InputError(
            f"labels names {len(classes)} classes ({str(classes)[1:80].rstrip(']')}), which is "
            "more than ",
            Option("n_components", n_components),
            ".",
        )
    if n_components > 1 and len(classes) == 1 and isinstance(classes[0], bool):
        classes = [False, True]  # If only True or only False is known, the other is implied.
    # Beside whole numbers, new components take the unused numbers. Otherwise they are "new 1" on.
    numbered = all(type(name) is int for name in classes)
    proposals = (number if numbered else f"new {number + 1}" for number in count())
    unused = (name for name in proposals if name not in classes)
    names = [*classes, *islice(unused, n_components - len(classes))]
    return sorted(names) if numbered else names


def as_array(names: list[Label]) -> np.ndarray:
    """Return a numeric array if the names are numbers of one type, or else an array of objects."""
    uniform = len({type(name) for name in names}) == 1 and not isinstance(names[0], str)
    return np.array(names, None if uniform else object)


def plain_label(value: object) -> Label:
    """Convert a label from a NumPy or pandas type to a plain one."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    # NumPy, pandas and Python each write a date or a duration in their own way.
    if isinstance(value, np.datetime64 | datetime.date):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real) and np.isfinite(float(value)):
        # One NaN turns a column of whole numbers into floats, so turn them back.
        return int(float(value)) if float(value).is_integer() else float(value)
    return str(value)
