"""What a fit's components and its merged clusters can both do."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.files import replacing
from msal_numpyro.posterior import abundance
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.tables import annotated
from msal_numpyro.tables.arguments import check_probability
from msal_numpyro.tables.conditions import read_conditions

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Labelling(Partition):
    """The base of `Result` and `Clusters`. In a `Result`, each component is a cluster.

    Below, n is the number of rows and k the number of clusters.
    """

    @cached_property
    def uncertainty(self) -> np.ndarray:
        """(n,): the probability that each row's label is wrong."""
        return np.maximum(1 - self.probabilities.max(1), 0)

    def predict(self, data: object, *, limits: object = None, groups: object = None) -> np.ndarray:
        """Assign new rows to their likeliest clusters.

        Args:
            data: new rows of shape (n, p), with NaN where missing. The columns of a frame and the
                variables of an AnnData are matched by name.
            limits: censoring limits, as for `fit`. The fit's own hold for the columns left out,
                unless they were given for each row: those hold only for the fitted table.
            groups: after a fit with groups, each row's group, one group for all rows, or the name
                of a column. A fitted group has its own weights, and those of a new one are learned
                from its rows. The default is the fit's column of groups if `data` has it, and
                otherwise the common weights.

        Returns:
            (n,), labels from `classes`.
        """
        return self.classes[self.predict_proba(data, limits=limits, groups=groups).argmax(1)]

    def predict_proba(
        self, data: object, *, limits: object = None, groups: object = None
    ) -> np.ndarray:
        """Give new rows' probabilities of each cluster, averaged over the posterior.

        Args:
            data, limits, groups: the new rows, their limits and their groups, as for `predict`.

        Returns:
            (n, k), with the columns in the order of `classes`.
        """
        return self._by_cluster(self._fit._memberships_of(data, limits, groups).sum(1))

    def abundance(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each cluster's share of each group, after a fit with `groups=`.

        Args:
            prob: the probability of the equal-tailed intervals.

        Returns:
            A frame of `estimate`, `lower` and `upper`, with a row for each group and cluster.
            The estimates of one group sum to 1.
        """
        return self._abundance(prob)

    def compare(self, conditions: pd.Series | Mapping, prob: float = 0.95) -> pd.DataFrame:
        """Estimate each cluster's log2 fold change between two conditions.

        The groups are the replicates, and are taken to be independent. Shares sum to 1, so when
        one cluster grows, the shares of all others fall.

        Args:
            conditions: a Series or a dict from group to one of two levels. The levels are in
                sorted order, or in a categorical's own. A group without one is left out.
            prob: the probability of the intervals, which hold for each cluster singly.

        Returns:
            A frame with a row for each cluster, and the `estimate`, `lower` and `upper` of the
            second level's geometric mean share over the first's, as a log2. `attrs["levels"]` has
            the levels, and `attrs["groups"]` the groups at each.

        Raises:
            InputError: a condition has only one group.
        """
        names = self._required_groups("compare")
        positions = read_conditions(conditions, names)
        first, second = positions.values()
        shares = self._by_cluster(self._weight_draws)
        prob = check_probability("prob", prob)
        columns = abundance.fold_changes(shares, self._fit._group_sizes, first, second, prob)
        table = pd.DataFrame(columns, pd.Index(self.classes.tolist(), name=self._noun))
        table.attrs["levels"] = list(positions)
        table.attrs["groups"] = [[names[s] for s in members] for members in (first, second)]
        table.columns.name = "log2({1} / {0})".format(*positions)
        return table

    def annotate(self, adata: "AnnData", key: str = "msal", *, groups: object = None) -> None:
        """Write the labels into an AnnData, as scanpy's tools do.

        This sets `adata.obs[key]` to the labels, as a categorical of text,
        `adata.obsm[key + "_probabilities"]` to their probabilities, and `adata.uns[key]` to the
        main settings.

        Args:
            adata: the AnnData that was fitted, or another with the same variables.
            key: the name under which to write.
            groups: as for `predict`, if these are other rows than the fit's.
        """
        if not annotated.is_anndata(adata) or not isinstance(key, str) or not key:
            raise InputError("annotate needs an AnnData, and text as its key.")
        fit = self._fit
        is_fitted = groups is None and fit._has_same_rows(adata)
        found = self.probabilities if is_fitted else self.predict_proba(adata, groups=groups)
        names = [str(name) for name in self.classes]
        adata.obs[key] = pd.Categorical.from_codes(found.argmax(1), names)
        adata.obsm[f"{key}_probabilities"] = found.copy()
        settings = {name: fit.settings[name] for name in ("family", "n_components", "seed")}
        adata.uns[key] = {"params": settings | {"converged": self.converged}}
        # These are scanpy's colours for an earlier set of categories.
        adata.uns.pop(f"{key}_colors", None)

    def plot(
        self, features: str | int | Iterable[str | int] | None = None, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the rows by cluster, as `plots.clusters` does.

        Args:
            features: the columns to show, by name or position. None shows up to five, and a
                projection of more.
            ax: the matplotlib axes to draw on, for a picture with one panel.

        Returns:
            The matplotlib figure.
        """
        from msal_numpyro import plots

        return plots.clusters(self, features, ax=ax)

    def report(
        self, path: str | os.PathLike[str], *, conditions: pd.Series | Mapping | None = None
    ) -> None:
        """Write one HTML page that needs no other file: the decisions, warnings, tables and plots.

        Args:
            path: the file. An earlier one is replaced only once the new one is complete.
            conditions: as for `compare`, to add the comparison.
        """
        from msal_numpyro.pages import pictures, report

        comparison = None if conditions is None else self.compare(conditions)
        content = report.page(self, pictures.pictures(self, comparison), comparison)
        with replacing(path) as temporary:
            temporary.write_bytes(content)

    def _repr_html_(self) -> str:
        from msal_numpyro.pages import markup

        return markup.overview(self._description())
