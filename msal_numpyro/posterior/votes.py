"""One run of a consensus, and how the runs together label rows."""

from collections.abc import Iterator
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
    copies = rows.informative_copies
    groups = shares.rows_by_group(rows)
    rng = np.random.default_rng(0)
    total = np.zeros(())
    imputations = []
    counts = []
    learned = []
    for run, by_draw in _ballots(runs, rows, [] if rows.group is None else [-1] * len(groups)):
        learned.append(run)
        total = total + run.weight * np.mean(by_draw, 0)
        for found in by_draw:
            counts.append([shares.counted(found[index], copies[index]) for index in groups])
            imputations.append(shares.drawn(found, copies, rng))
    group_counts = GroupCounts(*np.moveaxis(np.array(counts), 2, 0))
    return learned, Votes(total, np.array(imputations), group_counts)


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
    ballots = _ballots(runs, rows, fitted_group)
    return sum((run.weight * np.mean(by_draw, 0) for run, by_draw in ballots), np.zeros(()))


def _ballots(
    runs: list[Run], rows: Observed, fitted_group: list[int]
) -> Iterator[tuple[Run, np.ndarray]]:
    """Yield each run with the weights of these rows' groups, and its votes, (draws, n, k)."""
    identity = np.eye(max(max(run.cluster_of) for run in runs) + 1)
    copies = rows.informative_copies
    groups = list(zip(fitted_group, shares.rows_by_group(rows), strict=False))
    for run in runs:
        n_draws = len(run.draws.pi)
        by_draw = np.array([run.probabilities(rows, take(run.draws, [d])) for d in range(n_draws)])
        factors = [
            run.group_factors[g]
            if g >= 0
            else shares.group_factors(
                by_draw[:, i].mean(0), run.common_weights(), copies[i]
            ).tolist()
            for g, i in groups
        ]
        if factors:
            by_draw *= np.array(factors)[rows.group]
            by_draw /= by_draw.sum(-1, keepdims=True)
        yield run._replace(group_factors=factors), by_draw @ identity[run.cluster_of]
