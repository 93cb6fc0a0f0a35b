"""A fit's components, singly or joined into clusters: what labels, tables and plots are of."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.model.parameters import take
from msal_numpyro.model.row_weights import with_row_weights
from msal_numpyro.posterior import of_clusters, prediction, shares
from msal_numpyro.posterior.diagnostics import MIN_ROWS, Diagnostics
from msal_numpyro.posterior.merging import Merging, joined_components
from msal_numpyro.posterior.record import Fit
from msal_numpyro.tables.labels import Label, as_array, component_names
from msal_numpyro.tables.new_rows import NewRows
from msal_numpyro.tables.source import Source

# With this many draws, the variance among them has a relative error of about a third.
_IMPUTATIONS = 20
# These problems of a fit are about its single components, and not about clusters of them.
_OF_COMPONENTS = (
    "large_prior_share",
    "sigma_hidden_by_skewness",
    "search_limit",
    "cluster_in_one_group",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Partition:
    """A division of a fit's components into k clusters.

    Attributes:
        members: the positions of each cluster's components.
        classes: (k,), the clusters' labels.
        merging: how the components were joined, or None if each stands for itself.
    """

    fit: Fit
    members: list[list[int]]
    classes: np.ndarray
    diagnostics: Diagnostics
    merging: Merging | None = None

    @property
    def noun(self) -> str:
        """The word for one of its parts."""
        return "cluster" if self.merging else "component"

    @property
    def index(self) -> pd.Index:
        """The clusters' labels, to index a table with."""
        return pd.Index(self.classes.tolist(), name=self.noun)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(n, k): each row's probability of each cluster."""
        return self.by_cluster(self.fit.memberships.sum(1))

    @property
    def sizes(self) -> np.ndarray:
        """(k,): the number of rows with each label, each counted as often as it was seen."""
        copies = self.fit.table.rows.copies
        return np.bincount(self.probabilities.argmax(1), copies, len(self.classes)).astype(int)

    @cached_property
    def group_counts(self) -> shares.GroupCounts:
        """Each cluster's rows in each group."""
        if not self.fit.table.groups:
            raise InputError("This needs a fit with groups=, such as each row's sample.")
        return self.counts_by_group()

    @property
    def source(self) -> Source:
        """The columns in which the clusters are described."""
        return self.fit.table.as_source()

    @cached_property
    def imputations(self) -> np.ndarray:
        """Some draws of the labels, as in `Votes`."""
        rng = np.random.default_rng(0)
        copies = self.fit.table.rows.informative_copies
        return np.array(
            [shares.drawn(self.probabilities, copies, rng) for _ in range(_IMPUTATIONS)]
        )

    def weight_draws(self) -> np.ndarray:
        """Return (draws, k)."""
        return self.by_cluster(of_clusters.weight_draws(self.fit))

    def quartile_draws(self, columns: list[int]) -> np.ndarray:
        """Return (3, draws, k, columns): the quartiles of some columns of `source`."""
        self.fit.require_plain("give its clusters' quartiles", of_components=True)
        return np.stack([of_clusters.quartiles(self.fit, one, columns) for one in self.members], 2)

    def weights_and_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return draws of the weights and means, (chains, draws, k) and (chains, draws, k, p)."""
        draws = self.fit.pooled_draws
        return of_clusters.weights_and_means(draws.pi, draws.centre, self.members)

    def counts_by_group(self) -> shares.GroupCounts:
        """Return `group_counts` for a table that has groups."""
        self.fit.require_plain("count its groups' rows apart")
        rows = self.fit.modelled._replace(log_weight=None)
        draws = prediction.evenly(self.fit.ensemble, _IMPUTATIONS)
        by_draw = (prediction.memberships(take(draws, [d]), rows) for d in range(len(draws.pi)))
        probabilities = (self.by_cluster(found.sum(1)) for found in by_draw)
        return shares.count_by_group(
            zip(probabilities, self.by_cluster(draws.pi), strict=True), rows
        )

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

    def predict(self, new: NewRows) -> np.ndarray:
        """Return (n, k): the new rows' probabilities of each cluster."""
        return self.by_cluster(memberships_of(self.fit, new).sum(1))

    def merged_again(self, n_clusters: int | None) -> "Partition":
        """Return the same components as another number of clusters."""
        assert self.merging is not None
        method = self.merging.method or "valley"
        merging = self.merging._replace(n_clusters=n_clusters, method=method, is_named=False)
        return merged(self.fit, merging)

    def unnamed(self) -> "Partition":
        """Return the clusters as they were before the user named them."""
        assert self.merging is not None
        return merged(self.fit, self.merging._replace(is_named=False))

    def joined(self, target: np.ndarray, names: list[Label]) -> "Partition":
        """Return clusters of these names. `target` has the new position of each old cluster."""
        assert self.merging is not None
        members = regrouped(self.members, target, len(names))
        return merged(self.fit, self.merging._replace(is_named=True), members, names)

    def by_cluster(self, of_components: np.ndarray) -> np.ndarray:
        """Add up the last axis, of components, into one of clusters."""
        return np.stack([of_components[..., group].sum(-1) for group in self.members], -1)


def of_components(fit: Fit) -> Partition:
    """Return the partition in which each component stands for itself."""
    members = [[g] for g in range(fit.n_components)]
    return Partition(fit=fit, members=members, classes=fit.classes, diagnostics=fit.diagnostics)


def regrouped(members: list[list[int]], target: Iterable[int], k: int) -> list[list[int]]:
    """Return the components of k clusters, given the one that each list of `members` goes to."""
    found: list[list[int]] = [[] for _ in range(k)]
    for group, position in zip(members, target, strict=True):
        found[position] = sorted(found[position] + group)
    return found


def merged(
    fit: Fit,
    merging: Merging,
    members: list[list[int]] | None = None,
    names: list[Label] | None = None,
) -> Partition:
    """Join the components into clusters, unless their `members` and `names` are known already."""
    members = members or _members(fit, merging)
    known = fit.known_components
    names = names or cluster_names([fit.classes[group][known[group]].tolist() for group in members])
    # A rival mode that rearranges the components may well give the same clusters.
    is_merged = len(members) < fit.n_components
    passed_over = (*_OF_COMPONENTS, "rival_mode") if is_merged else _OF_COMPONENTS
    problems = [p for p in fit.diagnostics.problems if not p.cause and p.code not in passed_over]
    probabilities = np.stack([fit.memberships[..., group].sum((1, 2)) for group in members], 1)
    problems += shares.in_one_group(probabilities, fit.table, names, "cluster")
    diagnostics = of_clusters.diagnose_clusters(fit, members, names).with_problems(*problems)
    classes = as_array(names)
    return Partition(
        fit=fit, members=members, classes=classes, diagnostics=diagnostics, merging=merging
    )


def cluster_names(known: list[list[Label]]) -> list[Label]:
    """Name each cluster after the known class in it, if any, or else by the next unused name."""
    classes = [name for names in known for name in names]
    unused = (name for name in component_names(classes, len(known)) if name not in classes)
    return [names[0] if names else next(unused) for names in known]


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
    concentration = np.median(fit.sites["group_concentration"])
    for index in compress(shares.rows_by_group(rows), np.less(new.fitted_group, 0)):
        common = found[index].sum(1)
        factors = shares.group_factors(common, fit.params.pi, np.ones(len(index)), concentration)
        found[index] *= factors / (common @ factors)[:, None, None]
    return found


def _members(fit: Fit, merging: Merging) -> list[list[int]]:
    if merging.method == "valley":
        fit.require_plain("look for valleys between its components", of_components=True)
    # The rows that were not fitted would add nothing but time.
    copies = fit.table.rows.fitted_copies
    probabilities = fit.memberships[copies > 0].sum(1)
    # A population that is shifted in some groups takes two components. Given the group they are
    # never confused, however close they lie, so their overlap is measured without it.
    if fit.table.groups and not fit.additions:
        rows = fit.modelled.take(copies > 0)._replace(log_weight=None)
        probabilities = prediction.memberships(fit.ensemble, rows).sum(1)
    counted = probabilities * copies[copies > 0, None]
    return joined_components(fit.params, counted, fit.known_components, merging)
