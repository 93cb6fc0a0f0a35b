"""The record of `cluster`: the consensus of several short runs. It is not one posterior."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.messages import Option
from msal_numpyro.posterior import of_rows, shares, unusual, votes
from msal_numpyro.posterior.agreement import Agreement, agreement_of, stability_of_joined
from msal_numpyro.posterior.merging import Merging
from msal_numpyro.posterior.partition import Partition, cluster_names, regrouped
from msal_numpyro.posterior.record import Fit
from msal_numpyro.posterior.votes import Run, Votes
from msal_numpyro.problems import Cause, Problem
from msal_numpyro.runtime.threads import in_threads
from msal_numpyro.tables.labels import Label, as_array
from msal_numpyro.tables.new_rows import NewRows
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.source import Source

# Two seeds whose labels have this ARI differ in about one row of 25, or in one small cluster.
MIN_STABILITY = 0.88
# Hennig (2007) takes a cluster with a lower mean Jaccard index than this to be in doubt.
MIN_CLUSTER_STABILITY = 0.75


class Choices(NamedTuple):
    """The arguments of `cluster` that `fit` lacks, and what it decided from the table.

    Attributes:
        n_components: the candidates, if any were given.
        n_smoothed: how many components a run fits to rows with added noise; 0 if it adds none.
        common_unit: whether the columns are taken to share a unit, and so are not standardised.
    """

    n_components: list[int] | None
    regularisation: float
    set_aside: bool
    max_rows: int | None
    n_smoothed: int = 0
    common_unit: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Consensus(Partition):
    """Clusters that several runs have voted on. `fit` is that of the most typical run.

    Attributes:
        typical: the position of that run among the `runs`.
        sample: the positions of the rows on which the runs are compared.
        stability, cluster_stability: as in `Agreement`.
    """

    merging: Merging
    choices: Choices
    runs: list[Run]
    typical: int
    sample: np.ndarray
    votes: Votes
    stability: float
    cluster_stability: np.ndarray

    @property
    def support(self) -> pd.Series:
        """The fraction of the runs that found each number of clusters."""
        counts = pd.Series(Counter(run.n_found for run in self.runs), name="support")
        return counts.sort_index().rename_axis("n_clusters") / len(self.runs)

    @property
    def probabilities(self) -> np.ndarray:
        return self.votes.probabilities

    def counts_by_group(self) -> shares.GroupCounts:
        return self.votes.group_counts

    @property
    def source(self) -> Source:
        return self.fit.table.source or self.fit.table.as_source()

    @property
    def imputations(self) -> np.ndarray:
        return self.votes.imputations

    def weight_draws(self) -> np.ndarray:
        return np.vstack([*of_rows.weight_draws(self.imputations, len(self.classes))])

    def quartile_draws(self, columns: list[int]) -> np.ndarray:
        table = self.fit.table
        chosen = self.source.columns(columns)
        x = np.repeat(chosen.values, table.rows.informative_copies, 0).astype(float)
        # A rounded value stands for any in its interval, within the range that was recorded.
        steps = pd.Series(table.steps, table.names).reindex(chosen.names, fill_value=0).to_numpy()
        jitter = steps * np.random.default_rng(0).uniform(-0.5, 0.5, (len(x), 1))
        x = np.clip(x + jitter, np.fmin.reduce(x), np.fmax.reduce(x))
        return of_rows.quartile_draws(x, self.imputations, len(self.classes))

    def weights_and_means(self) -> tuple[np.ndarray, np.ndarray]:
        rows = _rows(self.fit)
        x = np.repeat(rows.x, rows.informative_copies, 0)
        k = len(self.classes)
        weights = of_rows.weight_draws(self.votes.imputations, k)
        means = of_rows.mean_draws(x, self.votes.imputations, k)
        by_run = len(self.runs), -1, k
        return weights.reshape(by_run), means.reshape(*by_run, x.shape[1])

    def outliers(self) -> np.ndarray:
        rows = self.fit.table.rows
        return unusual.far_rows(self.fit, rows) | (False if rows.stray is None else rows.stray)

    def predict(self, new: NewRows) -> np.ndarray:
        rows = self.fit.table.transform.of_rows(new.rows)
        return votes.votes_for_new_rows(self.runs, rows, new.fitted_group)

    def merged_again(self, n_clusters: int | None) -> "Consensus":
        largest = max(run.draws.pi.shape[1] for run in self.runs)
        if n_clusters and n_clusters > largest:
            raise InputError(
                f"The runs have at most {largest} component(s), so they cannot be cut into ",
                f"{n_clusters} clusters. Cluster the table again, with ",
                Option("n_clusters", n_clusters),
                ".",
            )
        method = self.merging.method or "valley"
        merging = Merging(n_clusters, method, keeps_two=True, shallow=self.merging.shallow)
        rows = _rows(self.fit).take(self.sample)

        def cut(run: Run) -> Run:
            members = votes.clusters_of(run.draws, rows, merging, self.choices.common_unit)
            return run._replace(members=members)

        return self._voted_again(list(in_threads(cut, self.runs)), merging)

    def unnamed(self) -> "Consensus":
        return self._voted_again(self.runs, self.merging._replace(is_named=False))

    def _voted_again(self, runs: list[Run], merging: Merging) -> "Consensus":
        found = compared(runs, _rows(self.fit).take(self.sample), merging.n_clusters)
        return consensus_of(self.fit, self.typical, runs, found, self.sample, merging, self.choices)

    def joined(self, target: np.ndarray, names: list[Label]) -> "Consensus":
        runs = [run._replace(cluster_of=target[run.cluster_of].tolist()) for run in self.runs]
        cast = votes.added_up(self.votes, target, self.fit.table.rows)
        stability = self.stability
        of_clusters = self.cluster_stability[np.argsort(target)]
        if len(names) < len(self.classes):
            found = compared(runs, _rows(self.fit).take(self.sample), self.merging.n_clusters)
            labels = cast.probabilities[self.sample].argmax(1)
            stability, of_clusters = stability_of_joined(labels, found.resampled, len(names))
        return named_consensus(
            self.fit,
            runs,
            self.typical,
            names,
            merging=self.merging._replace(is_named=True),
            choices=self.choices,
            sample=self.sample,
            votes=cast,
            stability=stability,
            cluster_stability=of_clusters,
        )


def compared(runs: list[Run], rows: Observed, n_clusters: int | None) -> Agreement:
    """Return the agreement of the runs on these rows."""
    is_known = np.zeros(len(rows.x), bool) if rows.known is None else rows.known >= 0
    probabilities = list(in_threads(lambda run: run.probabilities(rows), runs))
    return agreement_of(probabilities, is_known, n_clusters)


def consensus_of(
    fit: Fit,
    typical: int,
    runs: list[Run],
    agreement: Agreement,
    sample: np.ndarray,
    merging: Merging,
    choices: Choices,
) -> Consensus:
    """Label all the rows, and name and check the clusters. `Consensus` describes the arguments."""
    runs = [
        run._replace(cluster_of=cluster_of.tolist(), weight=float(weight))
        for run, cluster_of, weight in zip(runs, *agreement[1:3], strict=True)
    ]
    runs, cast = votes.cast_votes(runs, _rows(fit))
    return named_consensus(
        fit,
        runs,
        typical,
        None,
        merging=merging,
        choices=choices,
        sample=sample,
        votes=cast,
        stability=agreement.stability,
        cluster_stability=agreement.cluster_stability,
    )


def named_consensus(
    fit: Fit, runs: list[Run], typical: int, names: list[Label] | None, **fields: Any
) -> Consensus:
    """Return a `Consensus` with these fields, and its problems. Any `names` are the user's."""
    members = regrouped(
        runs[typical].members, runs[typical].cluster_of, len(fields["cluster_stability"])
    )
    known = fit.known_components
    names = names or cluster_names([fit.classes[one][known[one]].tolist() for one in members])
    fields |= {"runs": runs, "typical": typical, "members": members, "classes": as_array(names)}
    consensus = Consensus(fit=fit, diagnostics=fit.diagnostics, **fields)

    problems = [problem for problem in fit.diagnostics.problems if not problem.cause]
    problems += shares.in_one_group(consensus.probabilities, fit.table, names, "cluster")
    labels = consensus.probabilities[consensus.sample].argmax(1)
    rows = fit.table.rows.take(consensus.sample)
    problems += unusual.heaped_clusters(rows, labels, names, fit.table.names)
    wanted = consensus.merging.n_clusters or 0
    if wanted > len(names) and not consensus.merging.is_named:
        problems.append(Problem("fewer_clusters", {"found": len(names), "wanted": wanted}))
    if consensus.stability < MIN_STABILITY:
        stability = consensus.cluster_stability
        # The least stable cluster is named even if none falls below the limit.
        limit = max(MIN_CLUSTER_STABILITY, stability.min())
        fields = {
            "stability": consensus.stability,
            "clusters": [names[k] for k in np.flatnonzero(stability <= limit)],
            "numbers": [] if wanted else consensus.support.index.tolist(),
        }
        problems.append(Problem(Cause.RUNS_DISAGREE.code, fields))
    return replace(consensus, diagnostics=replace(fit.diagnostics, problems=tuple(problems)))


def _rows(fit: Fit) -> Observed:
    """Return the transformed rows, without the weights that one run has learned of their groups."""
    return fit.table.transform.of_rows(fit.table.rows)
