"""What `Result.merge` returns."""

from functools import cached_property
from typing import Any

import numpy as np

from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.tables.labels import as_array, component_names


class Clusters:
    """Clusters that each hold one or more of a fit's components. Made by `Result.merge`.

    Attributes:
        classes: (k,), each cluster's label: 0 to k - 1 by falling weight, or a known class's name.
        members: for each cluster in that order, the labels of its components.
    """

    def __init__(self, fitted: Fitted, groups: list[list[int]]) -> None:
        known = {
            int(g): fitted.classes.tolist()[g] for g in np.flatnonzero(fitted._known_components)
        }
        every = component_names(list(known.values()), len(groups))
        fresh = (name for name in every if name not in known.values())
        names = [[known[g] for g in group if g in known] or [next(fresh)] for group in groups]
        self._fitted, self._groups = fitted, groups
        self.classes = as_array([name for (name,) in names])
        self.members = [fitted.classes[group].tolist() for group in groups]

    @property
    def n_clusters(self) -> int:
        return len(self.classes)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(n, k): each row's probability of each cluster."""
        return self._summed(self._fitted.probabilities)

    @cached_property
    def labels(self) -> np.ndarray:
        """(n,): each row's likeliest cluster."""
        return self.classes[self.probabilities.argmax(1)]

    def predict(self, data: Any, *, limits: Any = None) -> np.ndarray:
        """The likeliest cluster of each new row."""
        return self.classes[self.predict_proba(data, limits=limits).argmax(1)]

    def predict_proba(self, data: Any, *, limits: Any = None) -> np.ndarray:
        """(n, k): each new row's probability of each cluster."""
        return self._summed(self._fitted._memberships_of(data, limits).sum(1))

    def plot(self, features: Any = None, *, ax: Any = None) -> Any:
        """The rows by cluster, as `Result.plot` draws them. Returns the figure."""
        from msal_numpyro.plots.rows import Grouping, draw_clusters

        grouping = Grouping("cluster", self.classes, self._groups, self.probabilities.argmax(1))
        return draw_clusters(self._fitted, grouping, features, ax)

    def __repr__(self) -> str:
        lines = [f"{self.n_clusters} cluster(s) of {self._fitted.n_components} component(s)"]
        for name, members in zip(self.classes.tolist(), self.members, strict=True):
            rows = self._fitted._count(self.labels == name)
            lines.append(f"cluster {name!r}: {rows:,} rows, components {members}")
        return "\n".join(lines)

    def _summed(self, of_components: np.ndarray) -> np.ndarray:
        return np.stack([of_components[:, group].sum(1) for group in self._groups], 1)
