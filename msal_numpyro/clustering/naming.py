"""Clusters that the user can name, and join by giving them one name."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from msal_numpyro.clustering.merging import Merging
from msal_numpyro.clustering.votes import Runs
from msal_numpyro.data.known_labels import Label, component_names, plain_label
from msal_numpyro.data.name_matching import positions_among
from msal_numpyro.data.new_rows import NewRows
from msal_numpyro.errors import InputError
from msal_numpyro.posterior.partition import Labelled, Partition
from msal_numpyro.posterior.shares import GroupCounts


class Naming(NamedTuple):
    """The clusters as they were before the user named them, and the new position of each."""

    parts: "Clustering"
    target: np.ndarray

    def of_rows(self, found: Labelled) -> Labelled:
        """Rename the labels, and add up the probabilities.

        A row keeps its label even if a joined cluster is now likelier, so that no other loses rows.
        """
        is_part = np.eye(self.target.max() + 1)[self.target]
        return Labelled(self.target[found.labels], found.probabilities @ is_part)

    @property
    def members(self) -> list[list[int]]:
        """The components of each named cluster."""
        found: list[list[int]] = [[] for _ in range(self.target.max() + 1)]
        for group, position in zip(self.parts.members, self.target, strict=True):
            found[position] = sorted(found[position] + group)
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustering(Partition, ABC):
    """Clusters of components.

    Attributes:
        merging: how the components were joined.
        naming: None unless the user has named the clusters.
        made_of: the runs that have voted on the clusters, or None if they are of a single fit.
    """

    noun = "cluster"

    merging: Merging
    naming: Naming | None = None
    made_of: Runs | None = None

    @cached_property
    def fitted(self) -> Labelled:
        return self.naming.of_rows(self.naming.parts.fitted) if self.naming else self._fitted()

    def predict(self, new: NewRows) -> Labelled:
        if self.naming:
            return self.naming.of_rows(self.naming.parts.predict(new))
        return self._predicted(new)

    def counts_by_group(self) -> GroupCounts:
        """Count the rows that carry each label."""
        rows = self.fit.table.rows
        counts = np.zeros((1, len(self.fit.table.groups), len(self.classes)))
        np.add.at(counts[0], (np.asarray(rows.group), self.labels), rows.informative_copies)
        return GroupCounts(counts, np.zeros_like(counts))

    @abstractmethod
    def merged_again(self, n_clusters: int | None) -> Self:
        """Return the same components as another number of clusters, without names."""

    @abstractmethod
    def named(self, target: np.ndarray, names: list[Label]) -> Self:
        """Return these unnamed clusters under names. `target` has the new position of each."""

    def named_like(self, earlier: "Clustering") -> Self:
        """Return these unnamed clusters under any names that the same `earlier` ones had."""
        if earlier.naming is None:
            return self
        return self.named(earlier.naming.target, earlier.classes.tolist())


def renamed(clusters: Clustering, names: object) -> Clustering:
    """Return the clusters under their new names. `Clusters.rename` describes `names`."""
    labels: list[Label] = clusters.classes.tolist()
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
    distinct = list(dict.fromkeys(new))
    # Numbers are sorted, so that the labels 0 to k - 1 still index the columns of probabilities.
    if not isinstance(distinct[0], str):
        distinct.sort()
    parts, target = clusters.naming or Naming(clusters, np.arange(len(labels)))
    return parts.named(np.array([distinct.index(new[k]) for k in target]), distinct)


def cluster_names(known: list[list[Label]]) -> list[Label]:
    """Name each cluster after the known class in it, if any, or else by the next unused name."""
    classes = [name for names in known for name in names]
    unused = (name for name in component_names(classes, len(known)) if name not in classes)
    return [names[0] if names else next(unused) for names in known]
