"""Give clusters the user's names, and join those that get the same one."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.tables.labels import Label, plain_label
from msal_numpyro.tables.names import positions_among


def renamed(partition: Partition, names: object) -> Partition:
    """Return the clusters under their new names. `Clusters.rename` describes `names`."""
    labels: list[Label] = partition.classes.tolist()
    if not isinstance(names, Mapping | pd.Series):
        raise InputError(
            f"names must be a dict or a Series from label to name, such as "
            f'{{{labels[0]!r}: "B cells"}}; got {names!r:.60}.'
        )
    old = [label for label, _ in names.items()]
    new = list(labels)
    positions = positions_among(old, labels)
    for k, (label, name) in zip(positions, names.items(), strict=True):
        if k < 0:
            raise InputError(f"There is no cluster {label!r} to name; they are {labels!s:.200}.")
        if positions.count(k) > 1:
            raise InputError(f"Cluster {label!r} is named more than once.")
        if not pd.api.types.is_scalar(name) or pd.isna(name) or not str(name).strip():
            raise InputError(
                f"The name of cluster {label!r} must be text or a number, not {name!r}."
            )
        new[k] = " ".join(name.split()) if isinstance(name, str) else plain_label(name)
    # Labels of mixed types could not be sorted.
    if any(isinstance(name, str) for name in new):
        new = list(map(str, new))
    return _with_names(partition, new)


def named_like(partition: Partition, earlier: Partition) -> Partition:
    """Give each cluster the name that most of its rows had, if the `earlier` ones were named."""
    if not (earlier.merging and earlier.merging.is_named):
        return partition
    shared = partition.probabilities.T @ earlier.probabilities
    return _with_names(partition, earlier.classes[shared.argmax(1)].tolist())


def _with_names(partition: Partition, names: list[Label]) -> Partition:
    distinct = list(dict.fromkeys(names))
    # Numbers are sorted, so that the labels 0 to k - 1 still index the columns of probabilities.
    if not isinstance(distinct[0], str):
        distinct.sort()
    return partition.joined(np.array([distinct.index(name) for name in names]), distinct)
