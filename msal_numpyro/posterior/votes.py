"""One run of a consensus, and how the runs together label rows."""

from typing import NamedTuple

import numpy as np

from msal_numpyro.model.parameters import Parameters, each, take
from msal_numpyro.posterior import prediction, shares
from msal_numpyro.posterior.merging import Merging, joined_components
from msal_numpyro.posterior.shares import GroupCounts
from msal_numpyro.tables.observed import Observed


class Run(NamedTuple):
    """What is kept of one short run.

    Attributes:
        draws: a few draws of its mixture, on one axis. The known classes are the first components.
        n_found: the number of clusters that it finds when none is given.
        members: the components of each of its own clusters.
        cluster_of: the position in the consensus of each of those.
        weight: its share of the vote.
        group_factors: (groups, its own clusters), each group's weights over the common ones.
    """

    draws: Parameters
    n_found: int
    members: list[list[int]]
    cluster_of: list[int] = []  # noqa: RUF012
    weight: float = 0.0
    group_factors: list[list[float]] = []  # noqa: RUF012

    def probabilities(self, rows: Observed, draws: Parameters | None = None) -> np.ndarray:
        """Return (n, its own clusters), averaged over all its draws or over the given ones."""
        is_member = [np.isin(range(self.draws.pi.shape[1]), group) for group in self.members]
        return prediction.memberships(draws or self.draws, rows)[:, 0] @ np.transpose(is_member)

    def common_weights(self) -> np.ndarray:
        """Return the weight of each of its own clusters."""
        return np.array([self.draws.pi[:, group].sum(1).mean() for group in self.members])


class Votes(NamedTuple):
    """What the runs say of the n rows of a table.

    Attributes:
        probabilities: (n, k), the weighted mean of the runs'.
        imputations: (draws, copies), each row's cluster as drawn from each draw of each run. A row
            has an entry for each of its `informative_copies`.
        group_counts: each cluster's rows in each group, in each of those draws.
    """

    probabilities: np.ndarray
    imputations: np.ndarray
    group_counts: GroupCounts


def clusters_of(
    draws: Parameters, rows: Observed, merging: Merging, common_unit: bool
) -> list[list[int]]:
    """Return the components of each cluster. With too few components, each is a cluster."""
    params = each(lambda value: value.mean(0), draws)
    expected = prediction.memberships(take(params, None), rows)[:, 0]
    known = np.isin(range(len(params.pi)), () if rows.known is None else rows.known)
    merging = merging._replace(
        n_clusters=merging.n_clusters and min(merging.n_clusters, len(known))
    )
    return joined_components(params, expected, known, merging, common_unit)


def cast_votes(runs: list[Run], rows: Observed) -> tuple[list[Run], Votes]:
    """Label the rows. Return the runs too, with the weights that they learned of any groups."""
    identity = np.eye(max(max(run.cluster_of) for run in runs) + 1)
    copies = rows.informative_copies
    groups = shares.rows_by_group(rows)
    rng = np.random.default_rng(0)
    total = np.zeros((len(copies), len(identity)))
    imputations = []
    counts = []
    learned = []
    for run in runs:
        by_draw = [run.probabilities(rows, take(run.draws, [d])) for d in range(len(run.draws.pi))]
        if rows.group is not None:
            mean = np.mean(by_draw, 0)
            weights = run.common_weights()
            factors = [shares.group_factors(mean[i], weights, copies[i]) for i in groups]
            run = run._replace(group_factors=np.array(factors).tolist())
        learned.append(run)
        for of_draw in by_draw:
            found = _in_groups(of_draw, run.group_factors, rows.group) @ identity[run.cluster_of]
            total += run.weight / len(by_draw) * found
            counts.append([shares.counted(found[index], copies[index]) for index in groups])
            imputations.append(shares.drawn(found, copies, rng))
    return learned, Votes(
        total, np.array(imputations), GroupCounts(*np.moveaxis(np.array(counts), 2, 0))
    )


def added_up(votes: Votes, target: np.ndarray, rows: Observed) -> Votes:
    """Add up the votes for clusters that have the same position in `target`."""
    is_member = np.eye(target.max() + 1)[target]
    probabilities = votes.probabilities @ is_member
    expected, variance = (counts @ is_member for counts in votes.group_counts)
    # A row that was in doubt between two joined clusters is so no longer.
    copies = rows.informative_copies
    remaining = [shares.counted(probabilities[i], copies[i])[1] for i in shares.rows_by_group(rows)]
    variance = np.where(is_member.sum(0) > 1, np.minimum(variance, remaining), variance)
    return Votes(
        probabilities, target.astype(np.uint8)[votes.imputations], GroupCounts(expected, variance)
    )


def votes_for_new_rows(runs: list[Run], rows: Observed, fitted_group: list[int]) -> np.ndarray:
    """Return (n, k). `fitted_group` is as in `NewRows`."""
    identity = np.eye(max(max(run.cluster_of) for run in runs) + 1)
    total = np.zeros((len(rows.x), len(identity)))
    for run in runs:
        by_draw = [run.probabilities(rows, take(run.draws, [d])) for d in range(len(run.draws.pi))]
        mean = np.mean(by_draw, 0)
        factors = [
            run.group_factors[g]
            if g >= 0
            else shares.group_factors(mean[index], run.common_weights(), np.ones(len(index)))
            for g, index in zip(fitted_group, shares.rows_by_group(rows), strict=False)
        ]
        for of_draw in by_draw:
            found = _in_groups(of_draw, factors, rows.group) @ identity[run.cluster_of]
            total += run.weight / len(by_draw) * found
    return total


def _in_groups(probabilities: np.ndarray, factors: list, group: np.ndarray | None) -> np.ndarray:
    """Return the probabilities under the weights of each row's group, if it has one."""
    if group is None:
        return probabilities
    scaled = probabilities * np.array(factors)[group]
    return scaled / scaled.sum(1, keepdims=True)
