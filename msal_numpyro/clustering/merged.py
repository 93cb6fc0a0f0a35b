"""Clusters that are merged from the components of a single fit."""

from dataclasses import dataclass

import numpy as np

from msal_numpyro.clustering import subsampling
from msal_numpyro.clustering.dithering import dithered
from msal_numpyro.clustering.merging import SAMPLE_ROWS, Merging
from msal_numpyro.clustering.naming import Clustering, Naming, cluster_names
from msal_numpyro.clustering.votes import Sample
from msal_numpyro.data.known_labels import Label, as_array
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.numerics.partitions import best_match, membership
from msal_numpyro.posterior import of_clusters, prediction, shares
from msal_numpyro.posterior.record import Fit

# These problems of a fit are about its single components, and not about clusters of them.
_OF_COMPONENTS = ("large_prior_share", "search_limit", "cluster_in_one_group")


@dataclass(frozen=True, eq=False, kw_only=True)
class Merged(Clustering):
    """Clusters whose draws are those of one posterior."""

    def merged_again(self, n_clusters: int | None) -> "Merged":
        method = self.merging.method or "valley"
        return merged(self.fit, self.merging._replace(n_clusters=n_clusters, method=method))

    def named(self, target: np.ndarray, names: list[Label]) -> "Merged":
        naming = Naming(self, target)
        return merged(self.fit, self.merging, naming.members, names, naming)


def of_longer(earlier: Clustering, fit: Fit) -> Merged:
    """Return the clusters of an extension of the fit. Named ones keep their components."""
    if earlier.naming is None:
        return merged(fit, earlier.merging)
    # The components may have changed their order.
    before, after = (one.memberships.sum(1).argmax(1) for one in (earlier.fit, fit))
    position = best_match(before, after, fit.n_components)
    parts = earlier.naming.parts
    members = [sorted(position[group].tolist()) for group in parts.members]
    return merged(fit, earlier.merging, members, parts.classes.tolist()).named_like(earlier)


def merged(
    fit: Fit,
    merging: Merging,
    members: list[list[int]] | None = None,
    names: list[Label] | None = None,
    naming: Naming | None = None,
) -> Merged:
    """Join the components into clusters, unless their `members` and `names` are known already."""
    members = members or _members(fit, merging)
    known = fit.known_components
    names = names or cluster_names([fit.classes[group][known[group]].tolist() for group in members])
    # A rival mode that rearranges the components may well give the same clusters.
    is_merged = len(members) < fit.n_components
    passed_over = (*_OF_COMPONENTS, "rival_mode") if is_merged else _OF_COMPONENTS
    problems = [p for p in fit.diagnostics.problems if not p.cause and p.code not in passed_over]
    probabilities = fit.memberships.sum(1) @ membership(members, fit.n_components)
    problems += shares.in_one_group(probabilities, fit.table, names, "cluster")
    return Merged(
        fit=fit,
        members=members,
        classes=as_array(names),
        diagnostics=of_clusters.diagnose_clusters(fit, members, names).with_problems(*problems),
        merging=merging,
        naming=naming,
    )


def check_number(n_clusters: int | None, n_known: int, n_components: int) -> None:
    """Refuse a number of clusters that merging cannot reach."""
    if n_clusters is not None and not n_known <= n_clusters <= n_components:
        is_few = n_clusters < n_known
        there = f"{n_known} known classes" if is_few else f"only {n_components} component(s)"
        raise InputError(Option("n_clusters"), f" is {n_clusters}, but there are {there}.")


def _members(fit: Fit, merging: Merging) -> list[list[int]]:
    known = fit.known_components
    check_number(merging.n_clusters, known.sum(), fit.n_components)
    if merging.method == "valley":
        fit.require_locations("look for valleys between its components")
    positions = np.flatnonzero(fit.table.rows.fitted_copies)
    copies = fit.table.rows.fitted_copies[positions]
    priority = subsampling.priorities(fit.memberships[positions].sum(1).argmax(1), copies, None)
    rng = np.random.default_rng(0)
    chosen = subsampling.drawn(subsampling.chances(priority, copies, SAMPLE_ROWS), copies, rng)
    rows = fit.modelled.take(positions[chosen.positions])
    probabilities = fit.memberships[positions[chosen.positions]].sum(1)
    # A population that is shifted in some groups takes two components. Given the group they are
    # never confused, however close they lie, so their overlap is measured without it.
    if fit.table.groups and not fit.additions:
        probabilities = prediction.memberships(fit.ensemble, rows._replace(log_weight=None)).sum(1)
    sample = Sample.of(
        chosen, dithered(rows, merging.regularisation, rng)._replace(log_weight=None)
    )
    return sample.joined(fit.params, probabilities, merging, known).members
