"""What `Result.merge` returns."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.tables.labels import as_array, component_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Clusters:
    """Clusters that each hold one or more of a fit's components. Made by `Result.merge`.

    Attributes:
        classes: (k,), each cluster's label: 0 to k - 1 by falling weight, or a known class's name.
        members: for each cluster in that order, the labels of its components.

    >>> import msal_numpyro as msal
    >>> rng = np.random.default_rng(0)
    >>> table = np.concatenate([rng.laplace(0, 1, (60, 1)), rng.laplace(20, 1, (40, 1))])
    >>> msal.fit(table, 2, method="em").merge(1).members
    [[0, 1]]
    """

    def __init__(self, fitted: Fitted, groups: list[list[int]]) -> None:
        classes = fitted.classes.tolist()
        known = {int(g): classes[g] for g in np.flatnonzero(fitted._known_components)}
        # A cluster takes the name of the known class in it, or else the next unused name.
        all_names = component_names(list(known.values()), len(groups))
        unused = (name for name in all_names if name not in known.values())
        names = []
        for group in groups:
            known_members = [g for g in group if g in known]
            names.append(known[known_members[0]] if known_members else next(unused))
        self._fitted = fitted
        self._groups = groups
        self.classes = as_array(names)
        self.members = [fitted.classes[group].tolist() for group in groups]

    @property
    def n_clusters(self) -> int:
        """The number of clusters, k."""
        return len(self.classes)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(n, k): each row's probability of each cluster."""
        return self._sum_by_cluster(self._fitted.probabilities)

    @cached_property
    def labels(self) -> np.ndarray:
        """(n,): each row's likeliest cluster."""
        return self.classes[self.probabilities.argmax(1)]

    def predict(self, data: object, *, limits: object = None) -> np.ndarray:
        """Assign new rows to their likeliest clusters.

        Args:
            data, limits: the new rows and their censoring limits, as for `Result.predict`.

        Returns:
            (n,), labels from `classes`.
        """
        return self.classes[self.predict_proba(data, limits=limits).argmax(1)]

    def predict_proba(self, data: object, *, limits: object = None) -> np.ndarray:
        """Give new rows' probabilities of each cluster, averaged over the posterior.

        Args:
            data, limits: the new rows and their censoring limits, as for `Result.predict`.

        Returns:
            (n, k), with the columns in the order of `classes`.
        """
        return self._sum_by_cluster(self._fitted._memberships_of(data, limits).sum(1))

    def plot(
        self, features: str | int | Iterable[str | int] | None = None, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the rows by cluster, as `Result.plot` does by component.

        Args:
            features: the columns to show, by name or position. None shows up to five, and a
                projection of more.
            ax: the matplotlib axes to draw on, for a picture with one panel.

        Returns:
            The matplotlib figure.
        """
        from msal_numpyro.plots.rows import Grouping, draw_clusters

        grouping = Grouping("cluster", self.classes, self._groups, self.probabilities.argmax(1))
        return draw_clusters(self._fitted, grouping, features, ax)

    def __repr__(self) -> str:
        lines = [f"{self.n_clusters} cluster(s) of {self._fitted.n_components} component(s)"]
        for name, members in zip(self.classes.tolist(), self.members, strict=True):
            rows = self._fitted._count(self.labels == name)
            lines.append(f"cluster {name!r}: {rows:,} rows, components {members}")
        return "\n".join(lines)

    def _sum_by_cluster(self, of_components: np.ndarray) -> np.ndarray:
        """Add up (n, G) probabilities of components into (n, k) probabilities of clusters."""
        return np.stack([of_components[:, group].sum(1) for group in self._groups], 1)
