"""A fit's components, singly or joined into clusters: what labels, tables and plots are of."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data.new_rows import NewRows
from msal_numpyro.data.source_columns import Source
from msal_numpyro.data.standardisation import subsample_of_counted
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.model.parameters import take
from msal_numpyro.model.row_weights import with_row_weights
from msal_numpyro.posterior import of_clusters, prediction, shares
from msal_numpyro.posterior.diagnostics import MIN_ROWS, Diagnostics
from msal_numpyro.posterior.record import Addition, Fit

# With this many draws, the variance among them has a relative error of about a third.
_DRAWS = 20


class Labelled(NamedTuple):
    """Some rows' clusters, by their positions, (n,), and their probabilities of each, (n, k)."""

    labels: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def likeliest(cls, probabilities: np.ndarray) -> "Labelled":
        """Give each row its likeliest cluster."""
        return cls(probabilities.argmax(1), probabilities)


@dataclass(frozen=True, eq=False, kw_only=True)
class Partition:
    """A division of a fit's components into k clusters.

    Attributes:
        members: the positions of each cluster's components.
        classes: (k,), the clusters' labels.
        stability, cluster_stability: of all the clusters and, (k,), of each. Like `support`, they
            are None unless several runs have made the clusters.
    """

    # This is the word for one of its parts.
    noun: ClassVar[str] = "component"

    fit: Fit
    members: list[list[int]]
    classes: np.ndarray
    diagnostics: Diagnostics
    stability: float | None = None
    cluster_stability: np.ndarray | None = None

    @property
    def support(self) -> pd.Series | None:
        """The fraction of the runs that found each number of clusters."""
        return None

    @property
    def index(self) -> pd.Index:
        """The clusters' labels, to index a table with."""
        return pd.Index(self.classes.tolist(), name=self.noun)

    @cached_property
    def fitted(self) -> Labelled:
        """The clusters of the table's own rows."""
        return self._fitted()

    @property
    def labels(self) -> np.ndarray:
        """(n,): the position of each row's cluster."""
        return self.fitted.labels

    @property
    def probabilities(self) -> np.ndarray:
        """(n, k): each row's probability of each cluster."""
        return self.fitted.probabilities

    @property
    def sizes(self) -> np.ndarray:
        """(k,): the number of rows with each label, allowing for counts and less any blank ones."""
        copies = self.fit.table.rows.informative_copies
        return np.bincount(self.labels, copies, len(self.classes)).astype(int)

    @cached_property
    def group_counts(self) -> shares.GroupCounts:
        """Each cluster's rows in each group."""
        if not self.fit.table.groups:
            raise InputError("This needs a fit with groups=, such as each row's sample.")
        return self.counts_by_group()

    @property
    def source(self) -> Source:
        """The columns in which the clusters are described."""
        return self.fit.table.source or self.fit.table.as_source()

    def weights_and_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return draws of the weights and means, (chains, draws, k) and (chains, draws, k, p)."""
        draws = self.fit.pooled_draws
        return of_clusters.weights_and_means(draws.pi, draws.centre, self.members)

    def counts_by_group(self) -> shares.GroupCounts:
        """Return `group_counts` for a table that has groups, allowing for the overlap."""
        self.fit.require_plain("count its groups' rows apart", list(Addition))
        rows = self.fit.modelled._replace(log_weight=None)
        draws = prediction.evenly(self.fit.ensemble, _DRAWS)
        by_draw = (prediction.memberships(take(draws, [d]), rows) for d in range(len(draws.pi)))
        probabilities = (found.sum(1) for found in by_draw)
        return shares.count_by_group(zip(probabilities, draws.pi, strict=True), rows)

    def outliers(self) -> np.ndarray:
        """Return (n,): true for stray rows, the outliers of a contaminated fit, and the like."""
        memberships = self.fit.memberships
        is_tiny = (of_components(self.fit).sizes < MIN_ROWS) & ~self.fit.known_components
        # A tiny component that overlaps a larger one is only redundant, and no row is sure of it.
        found = (memberships[..., is_tiny].sum((1, 2)) > 0.9) | (
            memberships[:, 1:].sum((1, 2)) > 0.5
        )
        stray = self.fit.table.rows.stray
        return found if stray is None else found | stray

    def some_rows(self, copies: np.ndarray, size: int, of_cluster: int) -> np.ndarray:
        """Return the positions of up to `size` random rows, and of `of_cluster` of each cluster.

        `copies` says how often each row may be drawn, but none is returned twice.
        """
        usable = np.random.default_rng(0).permutation(np.flatnonzero(copies))
        is_first = pd.Series(usable).groupby(self.labels[usable]).cumcount() < of_cluster
        return np.union1d(usable[is_first], subsample_of_counted(len(copies), copies, size))

    def predict(self, new: NewRows) -> Labelled:
        """Return the clusters of new rows."""
        return self._predicted(new)

    def by_cluster(self, of_components: np.ndarray) -> np.ndarray:
        """Add up the last axis, of components, into one of clusters."""
        return np.stack([of_components[..., group].sum(-1) for group in self.members], -1)

    def _fitted(self) -> Labelled:
        return Labelled.likeliest(self.by_cluster(self.fit.memberships.sum(1)))

    def _predicted(self, new: NewRows) -> Labelled:
        return Labelled.likeliest(self.by_cluster(memberships_of(self.fit, new).sum(1)))


def of_components(fit: Fit) -> Partition:
    """Return the partition in which each component stands for itself."""
    members = [[g] for g in range(fit.n_components)]
    return Partition(fit=fit, members=members, classes=fit.classes, diagnostics=fit.diagnostics)


def memberships_of(fit: Fit, new: NewRows) -> np.ndarray:
    """Return `Fit.memberships` for new rows."""
    fit.require_plain("take new rows")
    rows = fit.table.transform.of_rows(new.rows)
    if fit.table.predictors and rows.predictors is None:
        warn(
            DataWarning(
                "The new rows have no predictors, so they get the fitted rows' mean weights. "
                "Pass predictors=, or a frame that has their columns."
            )
        )
    if rows.group is None or "group_pi" not in fit.sites:
        return prediction.memberships(fit.ensemble, with_row_weights(rows, fit.sites))
    # A new group has the position -1, and starts from the common weights.
    weights = np.vstack([fit.sites["group_pi"].mean((0, 1)), fit.params.pi])[new.fitted_group]
    found = prediction.memberships(fit.ensemble, rows.with_weights(weights))
    # A run of `cluster` draws no concentration, and its common weights count as one row.
    concentration = np.median(fit.sites.get("group_concentration", 1))
    for index in compress(rows.by_group(), np.less(new.fitted_group, 0)):
        common = found[index].sum(1)
        factors = shares.group_factors(common, fit.params.pi, np.ones(len(index)), concentration)
        found[index] *= factors / (common @ factors)[:, None, None]
    return found
