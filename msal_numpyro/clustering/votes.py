"""One run of a consensus, and how the runs together label rows."""

from typing import NamedTuple

import numpy as np

from msal_numpyro.clustering.associations import Associations
from msal_numpyro.clustering.dithering import dithered
from msal_numpyro.clustering.merging import Joined, Merging, joined_components
from msal_numpyro.clustering.subsampling import Subsample
from msal_numpyro.data.imputation import HotDeck
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.observed import Observed
from msal_numpyro.model.parameters import Parameters, each, take
from msal_numpyro.numerics.partitions import membership
from msal_numpyro.posterior import prediction, shares
from msal_numpyro.posterior.record import Fit


class Run(NamedTuple):
    """What is kept of one short run.

    Attributes:
        draws: its mixture, with a first axis of draws. The known classes are the first components.
        n_found: the number of clusters that it finds when none is given.
        members: the components of each of its own clusters.
        ballot: (G, k), how each component votes for the clusters of the consensus. A row sums to
            the run's share of the vote.
        group_factors: (groups, its own clusters), each group's weights over the common ones.
    """

    draws: Parameters
    n_found: int
    members: list[list[int]]
    ballot: np.ndarray = np.zeros((0, 0))
    group_factors: list[list[float]] = []  # noqa: RUF012

    @property
    def size(self) -> int:
        """The number of its components, G."""
        return self.draws.pi.shape[1]

    @property
    def params(self) -> Parameters:
        """The mean of its draws."""
        return each(lambda value: value.mean(0), self.draws)


class Sample(NamedTuple):
    """The rows on which components are merged and runs compared.

    Attributes:
        chosen: their positions in the table, and their weights.
        rows: those rows, transformed and dithered.
        hot_deck: the imputation of their missing cells.
    """

    chosen: Subsample
    rows: Observed
    hot_deck: HotDeck

    @classmethod
    def of(cls, chosen: Subsample, rows: Observed) -> "Sample":
        """Return the sample that has these rows."""
        return cls(chosen, rows, HotDeck.of(rows.x))

    @property
    def n_known(self) -> int:
        """The number of known classes."""
        return 0 if self.rows.known is None else int(self.rows.known.max()) + 1

    def probabilities(self, params: Parameters) -> np.ndarray:
        """Return (n, G): the rows' probabilities of a mixture's components."""
        return prediction.memberships(take(params, None), self.rows)[:, 0]

    def joined(
        self,
        params: Parameters,
        probabilities: np.ndarray,
        merging: Merging,
        known: np.ndarray | None = None,
    ) -> Joined:
        """Return a mixture's clusters. By default its `known` classes are those of these rows."""
        if known is None:
            known = np.isin(
                range(len(params.pi)), () if self.rows.known is None else self.rows.known
            )
        weights = self.chosen.weights
        x = self.rows._replace(x=self.hot_deck.completed(self.rows.x)).uncensored()
        # A row that was filled in from one cluster but counted for another would hide the valley.
        probabilities = self.hot_deck.memberships(probabilities)
        associations = None
        if params.observations and merging.method == "valley":
            associations = Associations(params, self.rows, x, probabilities, weights)
        return joined_components(params, x, probabilities, weights, known, merging, associations)


class Choices(NamedTuple):
    """Some arguments of `cluster`. `n_components` has the candidates, if any were given."""

    n_components: list[int] | None
    set_aside: bool
    max_rows: int | None


class Runs(NamedTuple):
    """The runs of one table, and how they were made.

    Attributes:
        typical, fit: the position of the most typical run, and its whole fit.
        chosen: the rows on which the runs are compared.
    """

    runs: list[Run]
    typical: int
    fit: Fit
    chosen: Subsample
    merging: Merging
    choices: Choices

    def sample(self) -> Sample:
        """Return the `chosen` rows themselves."""
        return sample_of(self.fit.table, self.chosen, self.merging.regularisation)


def sample_of(table: InputTable, chosen: Subsample, regularisation: float) -> Sample:
    """Return the sample of these rows of a table."""
    rows = table.transform.of_rows(table.rows.take(chosen.positions))
    return Sample.of(chosen, dithered(rows, regularisation, np.random.default_rng(0)))


def cast_votes(
    runs: list[Run], rows: Observed, fitted_group: list[int]
) -> tuple[list[Run], np.ndarray]:
    """Return the runs with the weights of these rows' groups, and the probabilities, (n, k).

    `fitted_group` is as in `NewRows`.
    """
    copies = rows.informative_copies
    groups = list(zip(fitted_group, rows.by_group(), strict=False))
    total = np.zeros((len(rows.x), runs[0].ballot.shape[1]))
    learned = []
    for run in runs:
        draws = [take(run.draws, [d]) for d in range(len(run.draws.pi))]
        by_draw = [prediction.memberships(draw, rows)[:, 0] for draw in draws]
        is_member = membership(run.members, run.size)
        common = run.draws.pi.mean(0) @ is_member
        factors = [
            run.group_factors[g]
            if g >= 0
            else shares.group_factors(
                np.mean([one[i] @ is_member for one in by_draw], 0), common, copies[i]
            ).tolist()
            for g, i in groups
        ]
        for probabilities in by_draw:
            if factors:
                probabilities *= (factors @ is_member.T)[rows.group]
                probabilities /= probabilities.sum(1, keepdims=True)
            total += probabilities @ (run.ballot / len(by_draw))
        learned.append(run._replace(group_factors=factors))
    return learned, total
