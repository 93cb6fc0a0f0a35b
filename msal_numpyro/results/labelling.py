"""What a fit's components and its merged clusters can both do."""

import mimetypes
import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msal_numpyro.data import annotation
from msal_numpyro.data.argument_checks import check_probability
from msal_numpyro.data.further_columns import further_columns
from msal_numpyro.data.new_rows import read_new_rows
from msal_numpyro.errors import InputError
from msal_numpyro.posterior import novelty
from msal_numpyro.posterior.category_shares import category_table
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.partition import Labelled, Partition
from msal_numpyro.posterior.record import Addition
from msal_numpyro.reports.printed_clusters import describe
from msal_numpyro.runtime.files import replacing, user_path
from msal_numpyro.study import abundances
from msal_numpyro.study.markers import marker_table
from msal_numpyro.study.shifts import confounded_batches

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A name that suggests any other type of file, or a compressed one, would mislead.
_PAGE_TYPES = (("text/html", None), (None, None))


def predicted(
    partition: Partition,
    data: object,
    limits: object = None,
    groups: object = None,
    predictors: object = None,
    regressors: object = None,
) -> Labelled:
    """Return the clusters of new rows. `Labelling.predict` describes the arguments."""
    designs = {"predictors": predictors, "regressors": regressors}
    new = read_new_rows(partition.fit.table, data, limits, groups, False, **designs)
    found = partition.predict(new)
    novelty.warn_if_novel(partition, new.rows)
    return found


class Labelling:
    """The base of `Result` and `Clusters`. In a `Result`, each component is a cluster.

    Below, n is the number of rows and k the number of clusters.
    """

    def __init__(self, partition: Partition) -> None:
        # This is the package's own record. It is no part of the interface, and may change.
        self.partition = partition

    @property
    def classes(self) -> np.ndarray:
        """(k,): the labels, which are 0 to k - 1 by falling weight, or the user's names."""
        return self.partition.classes

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks of convergence, and any problems that were found."""
        return self.partition.diagnostics

    @property
    def converged(self) -> bool:
        """Whether the convergence rule was met. If not, `diagnostics` says why."""
        return self.diagnostics.converged

    @property
    def probabilities(self) -> np.ndarray:
        """(n, k): each row's probability of each of `classes`, averaged over the posterior."""
        return self.partition.probabilities

    @cached_property
    def labels(self) -> np.ndarray:
        """(n,): each row's likeliest label, or the name that `rename` gave to that."""
        return self.classes[self.partition.labels]

    @cached_property
    def uncertainty(self) -> np.ndarray:
        """(n,): the probability that each row's label is wrong."""
        labels, probabilities = self.partition.fitted
        return np.maximum(1 - probabilities[np.arange(len(labels)), labels], 0)

    def predict(
        self,
        data: object,
        *,
        limits: object = None,
        groups: object = None,
        predictors: object = None,
        regressors: object = None,
    ) -> np.ndarray:
        """Assign new rows to their likeliest clusters.

        Args:
            data: new rows of shape (n, p), with NaN where missing. The columns of a frame and the
                variables of an AnnData are matched by name.
            limits: censoring limits, as for `fit`. The fit's own hold for the columns left out,
                unless they were given for each row: those hold only for the fitted table.
            groups: after a fit with groups, each row's group, one group for all rows, or the name
                of a column. A fitted group has its own weights, and those of a new one are learned
                from its rows. The default is the fit's column of groups if `data` has it, and
                otherwise the common weights. If batches were aligned, a new group's shifts are
                learned from its rows too, and rows without groups are one new group.
            predictors, regressors: after a fit with any, those of the new rows. By default they
                are taken from the columns of `data`.

        Returns:
            (n,), labels from `classes`.
        """
        found = predicted(self.partition, data, limits, groups, predictors, regressors)
        return self.classes[found.labels]

    def predict_proba(
        self,
        data: object,
        *,
        limits: object = None,
        groups: object = None,
        predictors: object = None,
        regressors: object = None,
    ) -> np.ndarray:
        """Give new rows' probabilities of each cluster, averaged over the posterior.

        Args:
            data, limits, groups, predictors, regressors: as for `predict`.

        Returns:
            (n, k), with the columns in the order of `classes`.
        """
        return predicted(self.partition, data, limits, groups, predictors, regressors).probabilities

    def outliers(
        self,
        data: object,
        *,
        limits: object = None,
        groups: object = None,
        regressors: object = None,
    ) -> np.ndarray:
        """Mark the new rows that are unlike the fitted ones, and whose labels thus mean little.

        Args:
            data, limits, groups, regressors: as for `predict`. The groups matter only if batches
                were aligned, and categories play no part.

        Returns:
            (n,): true where a row is farther from the nearest fitted rows than 99% of those are
            from each other. So about 1% of the rows of known kinds are marked too.
        """
        fit = self.partition.fit
        fit.require_plain("take new rows", [Addition.OFFSET])
        new = read_new_rows(fit.table, data, limits, groups, regressors=regressors)
        return novelty.novel_rows(self.partition, new.rows)

    def categories(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the probability of each category of each categorical column.

        A component has their posterior. A cluster has their shares of the rows that carry its
        label, with Jeffreys's intervals, which take the labels as right.

        Args:
            prob: the probability of the equal-tailed intervals.

        Returns:
            A frame of `estimate`, `lower` and `upper`, indexed by component or cluster, column and
            category.
        """
        return category_table(self.partition, check_probability("prob", prob))

    def abundance(self, prob: float = 0.95, *, within: Iterable | None = None) -> pd.DataFrame:
        """Tabulate each cluster's share of each group, after a fit with `groups=`.

        Args:
            prob: the probability of the equal-tailed intervals.
            within: the labels of some clusters, to give only their shares, of their own rows.

        Returns:
            A frame of `estimate`, `lower` and `upper`, with a row for each group and cluster.
            The estimates of one group sum to 1.
        """
        counted = abundances.counted(self.partition, within)
        return abundances.abundance_table(counted, check_probability("prob", prob))

    def compare(
        self,
        conditions: pd.Series | Mapping,
        prob: float = 0.95,
        *,
        pairs: pd.Series | Mapping | None = None,
        covariates: pd.DataFrame | None = None,
        reference: object = None,
        contrast: pd.Series | Mapping | None = None,
        trend: bool = False,
        within: Iterable | None = None,
    ) -> pd.DataFrame:
        """Estimate the change in each cluster's share between conditions.

        The groups are the replicates or, with `pairs`, their subjects are. Shares sum to 1, so when
        one cluster grows, the shares of all others fall.

        Args:
            conditions: a Series or a dict from group to condition. A group without one is left out.
            prob: the probability of the intervals, which hold for each cluster singly.
            pairs: the same from group to subject, such as a donor. A subject may have samples of
                one condition or of several, and any number of each.
            covariates: a frame indexed by group, of numbers such as age or names such as batch.
            reference: the condition that the others are compared with. By default it is the
                first, in sorted order or in a categorical's own.
            contrast: a coefficient for each of some conditions. The sum of their mean log2 shares,
                each times its coefficient, is then estimated. The coefficients must sum to 0.
            trend: whether the conditions are numbers, and the change for one unit is wanted.
            within: as for `abundance`.

        Returns:
            A frame with a row for each cluster. `estimate`, `lower` and `upper` are the change in
            the mean log2 of its share. `p_value` tests for no change, and `p_adjusted` is Benjamini
            and Hochberg's adjustment of it over the clusters. A cluster with no rows in these
            conditions has NaN, and an unbounded interval. If several conditions are compared with
            the reference, each is adjusted apart, under a first index level, `condition`. `attrs`
            holds the `levels`, the `groups` at each, and the `design` in words.

        Raises:
            InputError: a condition has only one subject, or the design confounds the conditions.
        """
        prob = check_probability("prob", prob)
        counted = abundances.counted(self.partition, within)
        design = counted.design(conditions, pairs, covariates, reference, contrast, trend)
        return abundances.fold_change_table(self.partition, counted, design, prob)

    def compare_markers(
        self,
        data: object,
        conditions: pd.Series | Mapping,
        prob: float = 0.95,
        *,
        pairs: pd.Series | Mapping | None = None,
        covariates: pd.DataFrame | None = None,
        reference: object = None,
        contrast: pd.Series | Mapping | None = None,
        trend: bool = False,
        statistic: str = "auto",
    ) -> pd.DataFrame:
        """Estimate the change in each column within each cluster, between conditions.

        Args:
            data: a table of the rows that were clustered, in the same order. Its numeric columns
                are tested as they are, whether they were fitted or not, so transform them first.
            conditions, prob, pairs, covariates, reference, contrast, trend: as for `compare`.
            statistic: what is taken of the rows that have one label in one sample. It is "median"
                or "mean", or "auto" for medians, but the means of any columns with two values.

        Returns:
            A frame like that of `compare`, with a row for each cluster and column. The estimate
            is the change in a sample's statistic, and the p-values are adjusted over all of a
            condition's rows. A sample with under three values in a cluster is left out of its
            tests, and `attrs["left_out"]` counts those by cluster. If too few remain, the row is
            NaN. If all the samples have one value, the estimate is 0 and has no interval.

        Raises:
            InputError: the index of `data`, its groups or its fitted columns contradict the fit.
        """
        prob = check_probability("prob", prob)
        counted = abundances.counted(self.partition)
        design = counted.design(conditions, pairs, covariates, reference, contrast, trend)
        columns = further_columns(self.partition.fit.table, self.partition.labels, data)
        for problem in confounded_batches(self.partition, design):
            problem.warn()
        return marker_table(self.partition, columns, design, statistic, prob)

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
        annotation.check_key(adata, key)
        fit = self.partition.fit
        table = fit.table
        positions = annotation.fitted_positions(adata, table)
        if positions is not None:
            found = Labelled(self.partition.labels[positions], self.probabilities[positions])
        else:
            if groups is None and table.groups and table.group_column not in adata.obs:
                groups = annotation.column_of_groups(adata, table.groups)
            found = predicted(self.partition, adata, groups=groups)
        settings = {name: fit.settings[name] for name in ("family", "n_components", "seed")}
        annotation.write_labels(
            adata, key, self.classes, *found, settings | {"converged": self.converged}
        )

    def plot(
        self,
        features: str | int | Iterable[str | int] | None = None,
        *,
        data: object = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the rows by cluster, as `plots.clusters` does.

        Args:
            features: the columns to show, by name or position. None shows up to five, and a
                projection of more.
            data: a table of the same rows, to take the columns from if they were not fitted.
            ax: the matplotlib axes to draw on, for a picture with one panel.

        Returns:
            The matplotlib figure.
        """
        from msal_numpyro import plots

        return plots.clusters(self, features, data=data, ax=ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        conditions: pd.Series | Mapping | None = None,
        pairs: pd.Series | Mapping | None = None,
        covariates: pd.DataFrame | None = None,
        reference: object = None,
        contrast: pd.Series | Mapping | None = None,
        trend: bool = False,
        within: Iterable | None = None,
        markers: object = None,
        statistic: str = "auto",
    ) -> None:
        """Write one HTML page that needs no other file: the decisions, warnings, tables and plots.

        Args:
            path: the file. An earlier one is replaced only once the new one is complete.
            conditions, pairs, covariates, reference, contrast, trend, within: as for `compare`, to
                add the comparison.
            markers, statistic: the `data` and the `statistic` of `compare_markers`, to add the
                markers that change.
        """
        from msal_numpyro.reports import html_report, pictures

        if mimetypes.guess_type(user_path(path).name) not in _PAGE_TYPES:
            raise InputError(
                f"The report is a web page, so give it a name that ends in .html, not {path}. "
                "A browser can print it as a PDF."
            )
        study = pictures.Comparisons()
        design: dict[str, Any] = {"pairs": pairs, "covariates": covariates, "reference": reference}
        design |= {"contrast": contrast, "trend": trend}
        if conditions is not None:
            study = study._replace(abundances=self.compare(conditions, within=within, **design))
            if markers is not None:
                changes = self.compare_markers(markers, conditions, statistic=statistic, **design)
                study = study._replace(markers=changes)
        elif trend or any(
            one is not None for one in (markers, within, pairs, covariates, reference, contrast)
        ):
            raise InputError("markers, and the arguments that describe a design, need conditions.")
        content = html_report.page(self.partition, pictures.pictures(self.partition, study), study)
        with replacing(path) as temporary:
            temporary.write_bytes(content)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `load` restores and ArviZ opens. It includes the data.

        Args:
            path: the file. An earlier one is replaced only once the new one is complete.
        """
        from msal_numpyro.io.saved import netcdf  # This imports xarray.

        netcdf.save(self.partition, path)

    def __repr__(self) -> str:
        return describe(self.partition).as_text()

    def __reduce__(self) -> tuple:
        # Whatever else has been worked out from the record may be large, and is left behind.
        return type(self), (self.partition,)

    def _repr_html_(self) -> str:
        from msal_numpyro.reports import markup

        return markup.overview(describe(self.partition))
