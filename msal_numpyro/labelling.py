"""What a fit's components and its merged clusters can both do."""

import mimetypes
import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.files import replacing, user_path
from msal_numpyro.posterior import comparison
from msal_numpyro.posterior.count_regression import fold_changes
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.tables import annotating
from msal_numpyro.tables.arguments import check_probability
from msal_numpyro.tables.design import read_design
from msal_numpyro.tables.table import Table

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A name that suggests any other type of file, or a compressed one, would mislead.
_PAGE_TYPES = (("text/html", None), (None, None))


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

    def compare(
        self,
        conditions: pd.Series | Mapping,
        prob: float = 0.95,
        *,
        pairs: pd.Series | Mapping | None = None,
        covariates: pd.DataFrame | None = None,
        reference: object = None,
    ) -> pd.DataFrame:
        """Estimate the change in each cluster's share between conditions.

        The groups are the replicates. Shares sum to 1, so when one cluster grows, the shares of
        all others fall.

        Args:
            conditions: a Series or a dict from group to condition. A group without one is left out.
            prob: the probability of the intervals, which hold for each cluster singly.
            pairs: the same from group to donor, or to whatever else ties samples together.
            covariates: a frame indexed by group, of numbers such as age or names such as batch.
            reference: the condition that the others are compared with. By default it is the
                first, in sorted order or in a categorical's own.

        Returns:
            A frame with a row for each cluster. `estimate`, `lower` and `upper` are the log2 of
            its mean share over that in the reference. `p_value` tests for no change, and
            `p_adjusted` is Benjamini and Hochberg's adjustment of it over the clusters. With more
            than two conditions, the index has a first level, `condition`. `attrs` holds the
            `levels`, the `groups` at each, and the `design` in words.

        Raises:
            InputError: a condition has only one group, or the design confounds the conditions.
        """
        groups = self._required_groups("compare")
        prob = check_probability("prob", prob)
        has_rows = comparison.groups_with_rows(self._group_counts, groups)
        design = read_design(groups, has_rows, conditions, pairs, covariates, reference)
        counts = self._group_counts
        changes = fold_changes(
            counts.expected[:, design.groups], counts.sizes[design.groups], design, prob
        )
        index = pd.Index(self.classes.tolist(), name=self._noun)
        return comparison.comparison_table(changes, design, groups, index, "log2({1} / {0})")

    def annotate(self, adata: "AnnData", key: str = "msal", *, groups: object = None) -> None:
        """Write the labels into an AnnData, as scanpy's tools do.

        This sets `adata.obs[key]` to the labels, as a categorical of text,
        `adata.obsm[key + "_probabilities"]` to their probabilities, and `adata.uns[key]` to the
        main settings. The fitted cells get `labels`, and others are predicted. Where it is not
        certain which they are, a warning says what was done.

        Args:
            adata: the AnnData that was fitted, or another with the same variables.
            key: the name under which to write. Only an earlier call's labels are replaced.
            groups: as for `predict`, if these are other rows than the fit's.
        """
        annotating.check_key(adata, key)
        fit = self._fit
        fitted = Table(fit._observed.uncensored(), fit.feature_names, fit._named, fit._frame_labels)
        positions = annotating.fitted_positions(adata, fitted, fit.settings.get("layer"))
        if positions is not None:
            found = self.probabilities[positions]
        else:
            if groups is None and fit._group_names and fit._group_column not in adata.obs:
                groups = annotating.column_of_groups(adata, fit._group_names)
            found = self.predict_proba(adata, groups=groups)
        settings = {name: fit.settings[name] for name in ("family", "n_components", "seed")}
        annotating.write_labels(
            adata, key, self.classes, found, settings | {"converged": self.converged}
        )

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

        if mimetypes.guess_type(user_path(path).name) not in _PAGE_TYPES:
            raise InputError(
                f"The report is a web page, so give it a name that ends in .html, not {path}. "
                "A browser can print it as a PDF."
            )
        comparison = None if conditions is None else self.compare(conditions)
        content = report.page(self, pictures.pictures(self, comparison), comparison)
        with replacing(path) as temporary:
            temporary.write_bytes(content)

    def _repr_html_(self) -> str:
        from msal_numpyro.pages import markup

        return markup.overview(self._description())
