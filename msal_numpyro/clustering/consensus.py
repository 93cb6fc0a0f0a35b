"""The record of `cluster`: the consensus of several short runs. It is not one posterior."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msal_numpyro.clustering import agreement
from msal_numpyro.clustering.agreement import Agreement, Comparison
from msal_numpyro.clustering.merged import check_number
from msal_numpyro.clustering.naming import Clustering, Naming, cluster_names
from msal_numpyro.clustering.votes import Run, Runs, cast_votes
from msal_numpyro.data.known_labels import Label, as_array
from msal_numpyro.data.new_rows import NewRows
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.errors.problems import Cause, Problem
from msal_numpyro.posterior import of_rows, shares, unusual
from msal_numpyro.posterior.partition import Labelled
from msal_numpyro.runtime.threads import in_threads

# Two seeds whose labels have this ARI differ in about one row of 25, or in one small cluster.
MIN_STABILITY = 0.88
# Hennig (2007) takes a cluster with a lower mean Jaccard index than this to be in doubt.
MIN_CLUSTER_STABILITY = 0.75


@dataclass(frozen=True, eq=False, kw_only=True)
class Consensus(Clustering):
    """Clusters that several runs have voted on.

    Attributes:
        votes: (n, k), the rows' probabilities of the clusters as they were before any naming.
    """

    made_of: Runs
    votes: np.ndarray
    stability: float
    cluster_stability: np.ndarray

    @property
    def support(self) -> pd.Series:
        """The fraction of the runs that found each number of clusters."""
        counts = pd.Series(Counter(run.n_found for run in self.made_of.runs), name="support")
        return counts.sort_index().rename_axis("n_clusters") / counts.sum()

    def weights_and_means(self) -> tuple[np.ndarray, np.ndarray]:
        table = self.fit.table
        copies = table.rows.informative_copies
        x = np.repeat(table.transform.forward(table.as_aligned().values), copies, 0)
        labels = np.repeat(self.labels, copies)
        return of_rows.draws(x, labels, len(self.classes), len(self.made_of.runs))

    def outliers(self) -> np.ndarray:
        rows = self.fit.table.rows
        return unusual.far_rows(self.fit) | (False if rows.stray is None else rows.stray)

    def merged_again(self, n_clusters: int | None) -> "Consensus":
        largest = max(run.size for run in self.made_of.runs)
        if n_clusters and n_clusters > largest:
            raise InputError(
                f"The runs have at most {largest} component(s), so they cannot be cut into ",
                f"{n_clusters} clusters. Cluster the table again, with ",
                Option("n_clusters", n_clusters),
                ".",
            )
        sample = self.made_of.sample()
        check_number(n_clusters, sample.n_known, largest)
        method = self.merging.method or "valley"
        merging = self.merging._replace(n_clusters=n_clusters, method=method)

        def cut(run: Run) -> Run:
            joined = sample.joined(run.params, sample.probabilities(run.params), merging)
            return run._replace(members=joined.members, n_found=joined.n_found)

        runs = list(in_threads(cut, self.made_of.runs))
        found = Comparison(runs, sample).agreement(n_clusters)
        return consensus_of(self.made_of._replace(runs=runs, merging=merging), found)

    def named(self, target: np.ndarray, names: list[Label]) -> "Consensus":
        stability = self.stability, self.cluster_stability[np.argsort(target)]
        if len(names) < len(self.classes):
            made_of = self.made_of
            comparison = Comparison(made_of.runs, made_of.sample())
            found = comparison.agreement(self.merging.n_clusters)
            labels = target[comparison.labels_by([run.ballot for run in made_of.runs])]
            joined = agreement.joined_like(labels, found.resampled)
            stability = _stabilities(labels, joined, made_of, len(names))
        return checked(self.made_of, self.votes, *stability, names, Naming(self, target))

    def _fitted(self) -> Labelled:
        return Labelled.likeliest(self.votes)

    def _predicted(self, new: NewRows) -> Labelled:
        rows = self.fit.table.transform.of_rows(new.rows)
        return Labelled.likeliest(cast_votes(self.made_of.runs, rows, new.fitted_group)[1])


def consensus_of(made_of: Runs, found: Agreement, names: list[Label] | None = None) -> Consensus:
    """Label all the rows. Unless they have `names`, the clusters are numbered by falling size."""
    table = made_of.fit.table
    runs = [
        run._replace(ballot=ballot) for run, ballot in zip(made_of.runs, found.ballots, strict=True)
    ]
    runs, votes = cast_votes(runs, table.transform.of_rows(table.rows), [-1] * len(table.groups))
    labels = found.labels
    if names is None:
        sizes = np.bincount(votes.argmax(1), table.rows.informative_copies, votes.shape[1])
        order = np.argsort(-sizes, kind="stable")
        runs = [run._replace(ballot=run.ballot[:, order]) for run in runs]
        votes = votes[:, order]
        labels = np.argsort(order)[labels]
    stability = _stabilities(labels, found.resampled, made_of, votes.shape[1])
    return checked(made_of._replace(runs=runs), votes, *stability, names)


def _stabilities(
    labels: np.ndarray, resampled: list[np.ndarray], made_of: Runs, k: int
) -> tuple[float, np.ndarray]:
    arguments = labels, resampled, made_of.chosen.weights
    return agreement.stability(*arguments), agreement.cluster_stability(*arguments, k)


def checked(
    made_of: Runs,
    votes: np.ndarray,
    stability: float,
    cluster_stability: np.ndarray,
    names: list[Label] | None,
    naming: Naming | None = None,
) -> Consensus:
    """Return the `Consensus` with these fields, and with its problems."""
    fit = made_of.fit
    cluster_of = made_of.runs[made_of.typical].ballot.argmax(1)
    members = [np.flatnonzero(cluster_of == k).tolist() for k in range(votes.shape[1])]
    known = fit.known_components
    names = names or cluster_names([fit.classes[one][known[one]].tolist() for one in members])
    consensus = Consensus(
        fit=fit,
        members=naming.members if naming else members,
        classes=as_array(names),
        diagnostics=fit.diagnostics,
        merging=made_of.merging,
        naming=naming,
        made_of=made_of,
        votes=votes,
        stability=stability,
        cluster_stability=cluster_stability,
    )

    problems = [problem for problem in fit.diagnostics.problems if not problem.cause]
    problems += shares.in_one_group(consensus.probabilities, fit.table, names, "cluster")
    positions = made_of.chosen.positions
    rows = fit.table.rows.take(positions)
    problems += unusual.heaped_clusters(rows, consensus.labels[positions], names, fit.table.names)
    wanted = made_of.merging.n_clusters or 0
    if wanted > len(names) and not naming:
        problems.append(Problem("fewer_clusters", {"found": len(names), "wanted": wanted}))
    if stability < MIN_STABILITY:
        # The least stable cluster is named even if none falls below the limit.
        limit = max(MIN_CLUSTER_STABILITY, cluster_stability.min())
        fields = {
            "stability": stability,
            "clusters": [names[k] for k in np.flatnonzero(cluster_stability <= limit)],
            "numbers": [] if wanted else consensus.support.index.tolist(),
        }
        problems.append(Problem(Cause.RUNS_DISAGREE.code, fields))
    return replace(consensus, diagnostics=replace(fit.diagnostics, problems=tuple(problems)))
