"""Each cluster's rows in each group, counted so that one group does not borrow from another.

The model draws the groups' weights around common ones, which helps it to label rows. But that also
pulls every group's share towards the rest, and so would shrink any change between conditions.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.observed import Observed
from msal_numpyro.errors.problems import Problem

# The weights of separate clusters settle in a few steps of EM. Overlapping ones may take this many.
_MAX_EM_STEPS = 100
# EM stops once no count changes by more than this fraction of its Poisson standard deviation.
_EM_TOLERANCE = 0.005
# With this many draws, each end of a 95% interval has 50 beyond it.
_SHARE_DRAWS = 2000
# A cluster with this fraction of its abundance in one group is reported.
_CONFINED_FRACTION = 0.9
# Fewer rows than this may all lie in one group by chance.
_MIN_CONFINED_ROWS = 10


class GroupCounts(NamedTuple):
    """Counts of shape (imputations, groups, clusters). An imputation is one draw of the mixture.

    Attributes:
        expected: the sum of the rows' probabilities.
        variance: the variance of the true count around that, from the doubt about single rows.
    """

    expected: np.ndarray
    variance: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """(groups,): the number of rows in each group, apart from blank ones."""
        return self.expected.mean(0).sum(1).round()


def group_factors(
    probabilities: np.ndarray, weights: np.ndarray, copies: np.ndarray, concentration: float = 1.0
) -> np.ndarray:
    """Return (k,): one group's own weights, as EM estimates them, over the common ones.

    Args:
        probabilities: (n, k), under the common `weights`.
        copies: (n,), how often each row was seen.
        concentration: how many rows the common weights count for.
    """
    weights = np.maximum(weights, np.finfo(float).tiny)
    ratio = np.ones_like(weights)
    counts = np.zeros_like(weights)
    for _ in range(_MAX_EM_STEPS):
        previous = counts
        counts = ratio * (copies / (probabilities @ ratio) @ probabilities)
        if (np.abs(counts - previous) <= _EM_TOLERANCE * np.sqrt(counts + 1)).all():
            break
        ratio = (concentration + counts / weights) / (concentration + copies.sum())
    return ratio


def counted(probabilities: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Return (2, k): the fields of `GroupCounts` for one group."""
    expected = copies @ probabilities
    return np.array([expected, expected - copies @ probabilities**2])


def count_by_group(
    imputations: Iterable[tuple[np.ndarray, np.ndarray]], rows: Observed
) -> GroupCounts:
    """Count each cluster's rows in each group.

    Args:
        imputations: for each, the rows' probabilities of each cluster, (n, k), and the common
            weights under which they were found, (k,).
        rows: the rows, with their groups.
    """
    copies = rows.informative_copies
    groups = rows.by_group()
    found = []
    for probabilities, weights in imputations:
        for index in groups:
            scaled = probabilities[index] * group_factors(
                probabilities[index], weights, copies[index]
            )
            found.append(counted(scaled / scaled.sum(1, keepdims=True), copies[index]))
    counts = np.reshape(found, (-1, len(groups), 2, len(weights)))
    return GroupCounts(counts[:, :, 0], counts[:, :, 1])


def share_draws(counts: GroupCounts) -> np.ndarray:
    """Return (draws, groups, clusters): draws of each share under Jeffreys's prior.

    Rows whose labels are in doubt tell a share less well. By Louis's (1982) formula they lose the
    fraction of the information that is `variance` over the binomial variance.
    """
    expected = counts.expected
    others = expected.sum(-1, keepdims=True) - expected
    binomial = expected * others / np.maximum(expected + others, 1)
    retained = np.maximum(1 - counts.variance / (binomial + 0.5), 0)
    shape = _SHARE_DRAWS // len(expected), *expected.shape
    draws = np.random.default_rng(0).beta(retained * expected + 0.5, retained * others + 0.5, shape)
    return draws.reshape(-1, *expected.shape[1:])


def confined(shares: np.ndarray, n_rows: np.ndarray) -> list[tuple[int, int, float]]:
    """Return each cluster that lies almost wholly in one place, that place, and its fraction there.

    Args:
        shares: (places, k). These are compared, so that no place stands out by its size.
        n_rows: (k,), the number of rows in each cluster.
    """
    fractions = shares / np.maximum(shares.sum(0), 1e-300)
    is_confined = (fractions.max(0) >= _CONFINED_FRACTION) & (n_rows >= _MIN_CONFINED_ROWS)
    clusters = np.flatnonzero(is_confined & (np.count_nonzero(shares.sum(1)) > 1)).tolist()
    return [(k, int(fractions[:, k].argmax()), fractions[:, k].max()) for k in clusters]


def in_one_group(
    probabilities: np.ndarray, table: InputTable, names: Sequence, noun: str
) -> list[Problem]:
    """Return a problem for each cluster that lies almost wholly in one of the groups."""
    copies = table.rows.informative_copies
    counts = np.array([copies[index] @ probabilities[index] for index in table.rows.by_group()])
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    return [
        Problem(
            "cluster_in_one_group",
            {"noun": noun, "name": names[k], "group": table.groups[s], "fraction": fraction},
        )
        for k, s, fraction in confined(shares, counts.sum(0))
    ]
