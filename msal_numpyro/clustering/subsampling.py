"""Take random rows so that small groups and small populations have more than their share.

Each row has a priority, to which its chance of being taken is proportional. It then stands for as
many rows of the table as the inverse of that chance (Horvitz and Thompson, 1952).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.clustering.merging import ALWAYS_A_CLUSTER
from msal_numpyro.data.standardisation import subsample_index, winsorised
from msal_numpyro.numerics.partitions import nearest_centre, seed_centres
from msal_numpyro.posterior.prediction import in_chunks

# With this many strata, a population that lies apart has one to itself.
_STRATA = 100
# Even geometric counts seldom reach this many times their mean.
_POINT_MASS_RATIO = 10
# Counts are compared within this many regions, which are wide enough to reach from tail to peak.
_REGIONS = 12


class Subsample(NamedTuple):
    """The positions of some rows, and the number of the table's rows that each stands for."""

    positions: np.ndarray
    weights: np.ndarray


def strata(x: np.ndarray) -> np.ndarray:
    """Return each row's stratum, by its nearest centre. Half of those lie among remote rows."""
    rng = np.random.default_rng(0)
    x = winsorised(x)
    some = x[subsample_index(len(x))]
    centres = seed_centres(some, _STRATA // 2, 1, rng)

    def nearest(chunk: slice) -> np.ndarray:
        return nearest_centre(x[chunk], centres)[0]

    def remoteness(chunk: slice) -> np.ndarray:
        return np.sum((x[chunk] - centres[0, nearest(chunk)]) ** 2, 1)

    remote = np.argsort(-in_chunks(remoteness, len(x), _STRATA))[: len(some) // 4 + 1]
    centres = np.hstack([centres, seed_centres(x[remote], _STRATA // 2, 1, rng)])
    return in_chunks(nearest, len(x), _STRATA).astype(int)


def priorities(stratum: np.ndarray, copies: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """Return (n,): each group has the same priority, and half of it goes evenly to the strata.

    Args:
        stratum, group: (n,), each row's part of the space, and its group or None.
        copies: (n,), how often each row was seen, which is at least once.
    """
    group = np.zeros_like(stratum) if group is None else group
    share = 1 / np.bincount(group, copies)[group]
    share /= share @ copies
    masses = np.bincount(stratum, share * copies)
    return share * (1 + 1 / (np.count_nonzero(masses) * masses[stratum]))


def chances(priority: np.ndarray, copies: np.ndarray, size: int, at_most: float = 1) -> np.ndarray:
    """Return chances in proportion to the priority, but capped, that take up to `size` copies."""
    order = np.argsort(-priority)
    remaining = priority @ copies - np.cumsum((priority * copies)[order])
    # At each of these factors, one more row reaches the cap.
    factors = at_most / priority[order]
    totals = at_most * np.cumsum(copies[order]) + factors * remaining
    if size >= at_most * copies.sum():
        return np.full(len(priority), float(at_most))
    return np.minimum(np.interp(size, np.r_[0, totals], np.r_[0, factors]) * priority, at_most)


def drawn(chance: np.ndarray, copies: np.ndarray, rng: np.random.Generator) -> Subsample:
    """Take each copy of each row with its chance, by systematic sampling in a random order."""
    order = rng.permutation(len(chance))
    taken = np.diff(np.floor(np.cumsum((chance * copies)[order]) + rng.random()), prepend=0)
    positions = np.sort(np.repeat(order, taken.astype(int)))
    return Subsample(positions, 1 / chance[positions])


def without_copies(rows: np.ndarray, rng: np.random.Generator) -> Subsample:
    """Take at most one copy of each of these rows, (n, p), to stand for them all.

    A row that is seen less often than is usual has a smaller chance, so the density is kept. One
    that is seen very much more often is a point mass, and keeps its copies.
    """
    by_row = pd.DataFrame(rows).assign(one=1).groupby(list(range(rows.shape[1])), dropna=False)
    counts = by_row["one"].transform("size").to_numpy()
    is_first = by_row.cumcount().to_numpy() == 0
    is_mass = counts > _POINT_MASS_RATIO * counts[is_first].mean()
    # Each region keeps enough rows to make a cluster, however seldom they were seen.
    x = winsorised(rows)
    region = nearest_centre(x, seed_centres(x[is_first], _REGIONS, 1, rng))[0]
    by_region = pd.Series(counts[is_first]).groupby(region[is_first])
    in_region = by_region.apply(lambda some: some.nlargest(ALWAYS_A_CLUSTER).min())
    usual = np.minimum(np.median(counts[~is_mass]), in_region[region].to_numpy())
    chance = np.where(is_mass, 1, is_first * np.minimum(counts / usual, 1))
    positions, weights = drawn(chance, np.ones_like(counts), rng)
    return Subsample(positions, weights * np.where(is_mass, 1, counts)[positions])
