"""What the user gets back: a fit's components, or clusters. Each can be made from the other."""

import os
from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msal_numpyro.clustering.merged import merged, of_longer
from msal_numpyro.clustering.merging import METHODS, Merging
from msal_numpyro.clustering.naming import Clustering, renamed
from msal_numpyro.data.argument_checks import check_choice, check_count, check_probability
from msal_numpyro.data.capacity import MAX_RUNS
from msal_numpyro.errors import InputError
from msal_numpyro.posterior import profile
from msal_numpyro.posterior.partition import of_components
from msal_numpyro.results.fitted_mixture import Mixture
from msal_numpyro.results.labelling import Labelling

if TYPE_CHECKING:
    from msal_numpyro.posterior.inference_data import InferenceData


class Result(Mixture):
    """A fitted mixture. Made by `fit` and `load`, not by hand.

    >>> import msal_numpyro as msal
    >>> rng = np.random.default_rng(0)
    >>> table = np.concatenate([rng.laplace(0, 1, (60, 1)), rng.laplace(20, 1, (40, 1))])
    >>> result = msal.fit(table, 2, method="em")
    >>> result.params.mu.shape
    (2, 1)
    >>> result.predict([[0.5], [19.0]]).tolist()
    [0, 1]
    """

    def extend(
        self, num_samples: int | None = None, *, progress_bar: bool | None = None
    ) -> "Result":
        """Run the chains on from their last draws. This also works on a loaded fit.

        Args:
            num_samples: the number of draws to add to each chain. None goes on until the fit
                converges, unless that proves to need several times the forecast in its warning.
            progress_bar: by default, shown in a terminal or a notebook.

        Returns:
            The longer fit, whose problems have been given as warnings; this one is unchanged.
            Without `num_samples`, a fit that has already converged is returned as it is.

        Raises:
            InputError: the fit is by EM, of rows on several hosts, or a loaded one of `fit_model`.
        """
        from msal_numpyro.results.extension import extend  # This imports JAX.

        longer = extend(self.partition, num_samples, progress_bar)
        if longer is self.partition.fit:
            return self
        longer.diagnostics.warn()
        return Result(of_components(longer))

    def merge(self, n_clusters: int | None = None, *, method: str = "overlap") -> "Clusters":
        """Join the components into clusters.

        Args:
            n_clusters: how many clusters to leave. None lets the method decide.
            method: "overlap" joins until no cluster would lose a fifth of its rows to any other.
                "valley" joins clusters that have no valley of density between them, and so also
                the many pieces of a long or curved one.

        Returns:
            The clusters. Two known classes are never in the same one.
        """
        if n_clusters is not None:
            n_clusters = check_count("n_clusters", n_clusters)
        merging = Merging(n_clusters, check_choice("method", method, METHODS))
        return Clusters(merged(self.partition.fit, merging))


class Clusters(Labelling):
    """Clusters that each hold one or more components.

    They are made by `cluster`, `Result.merge` and `load`, not by hand.

    >>> import msal_numpyro as msal
    >>> rng = np.random.default_rng(0)
    >>> table = np.concatenate([rng.laplace(0, 1, (60, 1)), rng.laplace(20, 1, (40, 1))])
    >>> msal.fit(table, 2, method="em").merge(1).members
    [[0, 1]]
    """

    partition: Clustering

    @property
    def n_clusters(self) -> int:
        """The number of clusters, k."""
        return len(self.classes)

    @cached_property
    def result(self) -> Result:
        """The fit of the components. After `cluster`, it is the most typical run's short fit."""
        return Result(of_components(self.partition.fit))

    @property
    def stability(self) -> float | None:
        """From 0 to 1: the ARI to expect between these labels and those of another seed.

        It is None, as `support` is, for clusters that were merged from a single fit.
        """
        return self.partition.stability

    @property
    def support(self) -> pd.Series | None:
        """The fraction of the runs that found each number of clusters, when left to choose."""
        return self.partition.support

    @property
    def members(self) -> list[list]:
        """For each cluster in the order of `classes`, the labels of its components in `result`."""
        return [self.partition.fit.classes[group].tolist() for group in self.partition.members]

    @cached_property
    def is_outlier(self) -> np.ndarray:
        """(n,): true for the rows that lie far from every cluster. They have a label all the same.

        After `cluster`, those are the stray rows, and any that are twice as far from their nearest
        component as 99% of the rows are. After `Result.merge`, they are the stray rows, any row or
        two that a component has to itself, and the likely outliers of a contaminated fit.
        """
        return self.partition.outliers()

    @cached_property
    def aligned(self) -> pd.DataFrame:
        """The clustered columns in their own units, less each row's shift by its batch.

        If no batches were aligned, they are as they were given. A table that was reduced has its
        principal components here.
        """
        table = self.partition.fit.table
        rows, columns = table.frame_labels
        columns = list(table.names) if columns is None else columns
        return pd.DataFrame(table.as_aligned().values, rows, columns, copy=True)

    @cached_property
    def idata(self) -> "InferenceData":
        """What `to_arviz` returns."""
        return self.to_arviz()

    def to_arviz(self, **groups: object) -> "InferenceData":
        """Give ArviZ the draws of each cluster's `weight`, and of its `mean` in each column.

        The means are on the scale of any transform. After `cluster`, the draws are independent ones
        given the labels, so their R-hat says nothing; `stability` tells how well the runs agree.

        Args:
            groups: refused, with the reason. Only `result.to_arviz` has further groups.

        Returns:
            An `InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on.
        """
        from msal_numpyro.posterior import xarray_groups  # This imports xarray.

        if asked := [name for name, value in groups.items() if value]:
            raise InputError(
                f"Clusters take no {asked[0]}=. They are described by their rows, and have no "
                "likelihood or prior of their own. The mixture behind them has: call "
                "clusters.result.to_arviz. After cluster that is one short run, whose chain is not "
                "meant to converge, so to check or compare models, use fit."
            )
        return xarray_groups.clusters_for_arviz(self.partition)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each cluster's weight, and its median and spread in each column.

        The figures are those of the rows that have each label, and the intervals take the labels as
        right. The spread is the interquartile range. Both are in the data's units, and a censored
        cell is taken at its limit.

        Args:
            prob: the probability of the equal-tailed intervals.

        Returns:
            A frame of `estimate`, `lower` and `upper`, indexed by cluster, statistic ("weight",
            "median" or "spread") and column. After `cluster`, the statistic "stability" is the
            Jaccard index to expect between a cluster and its best match under another seed. That
            has no interval: both ends repeat it.
        """
        return profile.profile_table(self.partition, check_probability("prob", prob))

    def merge(self, n_clusters: int | None = None) -> "Clusters":
        """Cut the same components into another number of clusters, with no sampling.

        Args:
            n_clusters: how many clusters to leave. None lets the method of merging decide.

        Returns:
            New clusters, whose problems have been given as warnings.

        Raises:
            InputError: there are fewer components than that.
        """
        if n_clusters is not None:
            n_clusters = check_count("n_clusters", n_clusters)
        again = self.partition.merged_again(n_clusters)
        again.diagnostics.warn()
        return Clusters(again)

    def rename(self, names: Mapping | pd.Series) -> "Clusters":
        """Name the clusters, and join those that are given the same name. Nothing is sampled.

        Args:
            names: a dict or a Series from label to name. A cluster that it lacks keeps its label,
                as text if any name is text.

        Returns:
            New clusters, in which the probabilities of the joined ones are added, in the order of
            their `classes`. Each row has the new name of its old label, even if a joined cluster
            is now likelier. The names survive `save` and `extend`, but `merge` starts again from
            numbers.
        """
        return Clusters(renamed(self.partition, names))

    def extend(
        self,
        number: int | None = None,
        /,
        *,
        runs: int | None = None,
        num_samples: int | None = None,
        progress_bar: bool | None = None,
    ) -> "Clusters":
        """Add runs to the consensus. Clusters that were merged from a single fit extend that fit.

        Named clusters stay as they are, apart from their borders.

        Args:
            number: `runs` or, for a single fit, `num_samples`.
            runs: how many runs to add. By default at least eight, and more until the consensus
                is stable or as much work is spent as `cluster` allows.
            num_samples: for a single fit, as in `Result.extend`.
            progress_bar: by default, shown in a terminal or a notebook.

        Returns:
            New clusters, whose problems have been given as warnings.
        """
        from msal_numpyro.clustering import many_runs  # These import JAX.
        from msal_numpyro.results import extension

        earlier = self.partition
        longer: Clustering
        if earlier.made_of and num_samples is None:
            runs = number if runs is None else runs
            runs = None if runs is None else check_count("runs", runs, maximum=MAX_RUNS)
            longer = many_runs.extend(earlier, earlier.made_of, runs, progress_bar)
        elif not earlier.made_of and runs is None:
            num_samples = number if num_samples is None else num_samples
            fit = extension.extend(earlier, num_samples, progress_bar, partial(of_longer, earlier))
            longer = of_longer(earlier, fit)
        else:
            raise InputError(
                "The result of cluster is extended by runs=, and clusters of a single fit, which "
                "has no runs, by num_samples=."
            )
        longer.diagnostics.warn()
        return Clusters(longer)


def load(path: str | os.PathLike[str]) -> Result | Clusters:
    """Restore a saved fit, or saved clusters.

    Args:
        path: a file that `Result.save` or `Clusters.save` wrote, in this or any earlier release.

    Returns:
        The `Result` or the `Clusters`, as saved.
    """
    from msal_numpyro.io.saved import netcdf  # This imports xarray.

    partition = netcdf.restore(path)
    return Clusters(partition) if isinstance(partition, Clustering) else Result(partition)
