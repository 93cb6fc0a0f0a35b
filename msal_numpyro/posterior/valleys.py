"""Judge whether there is a valley of density between two clusters.

The pair is projected on Fisher's discriminant, and its density along that line is estimated from
rows that the fit simulates. Simulated rows have no missing or censored cell, and are as many for
a rare component as for a common one.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.posterior.diagnostics import MIN_ROWS
from msal_numpyro.posterior.prediction import simulate

# A dip to at least this fraction of the lower peak is no valley. Two equal normal clusters dip so
# far when they are three standard deviations apart.
SHALLOW = 0.75
# With the number of clusters given, a dip must go below this fraction to keep a pair apart. Any
# value from 0.3 to 0.6 does about as well on gated cytometry samples.
DEEP = 1 / 3
# A pair's distance is multiplied by the smaller one's size to this power, so that a small piece
# joins sooner. Average linkage has the power 0, and Ward's about 1 / 2, which would leave a
# large cluster in two rather than a small one apart.
_SIZE_POWER = 0.1
# Clusters that mislabel fewer of each other's rows differ in a way that the projection hides, as
# a tight one does in front of a diffuse one.
_MIN_OVERLAP = 0.01
# With this many rows of each component, the depth of a valley is right to a few percent.
_SIMULATED_ROWS = 3000
# Silverman's rule gives the bandwidth as this factor times n^(-1/5), in standard deviations.
_BANDWIDTH_FACTOR = 0.9
# The bandwidth shrinks no further beyond this many rows, or the simulation's noise would show.
_MAX_ROWS_FOR_BANDWIDTH = 10_000
# The density is estimated at this many points, so that a bandwidth spans several of them.
_GRID_POINTS = 200
# A skewed cluster's peak may lie beyond its mean, so the grid goes this many deviations further.
_MARGIN = 2


class Valley(NamedTuple):
    """The deepest dip in the density between the peaks of two clusters.

    Attributes:
        ratio: the density at its bottom over that at the lower peak; 1 if there is no dip.
        excess_mass: the number of rows by which the smaller side rises above its bottom
            (Müller and Sawitzki, 1991). It is small for a shallow valley, and for a tiny cluster.
    """

    ratio: float
    excess_mass: float


class ValleyRule:
    """A `merging.Rule`: two clusters that overlap with no valley between them are one.

    Those go first, the nearest pair before the others. So if more clusters are asked for than
    valleys divide, it is the outlying parts that stay apart, and not two halves of a large one.
    If fewer are asked for, near pairs with little excess mass go next.

    Args:
        params: the fit's estimate.
        sizes: (G,), the expected number of rows in each component.
        known: the components that are known classes. Those are clusters however few their rows.
    """

    def __init__(self, params: Parameters, sizes: np.ndarray, known: Iterable[int] = ()) -> None:
        rng = np.random.default_rng(0)
        self._sizes = sizes
        self._known = set(known)
        self._rows = []
        for g in range(len(sizes)):
            alone = take(replace(take(params, [g]), pi=np.ones(1)), None)
            self._rows.append(simulate(alone, np.zeros(_SIMULATED_ROWS, int), rng)[0])
        self._params = params
        variances = np.average(np.diagonal(params.dispersion, 0, 1, 2), 0, sizes)
        centres = params.centre / np.sqrt(variances)
        self._distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
        self.valley = cache(self._find_valley)

    def __call__(
        self,
        first: tuple[int, ...],
        second: tuple[int, ...],
        overlap: float,
        shallow: float = SHALLOW,
    ) -> tuple[bool, float]:
        if self._is_too_small(first) or self._is_too_small(second):
            # A row or two are no cluster. They go first, to one that is near and overlaps them.
            return True, 1 + overlap + 1 / (1 + self._discriminant(first, second)[2])
        ratio, excess_mass = self.valley(first, second)
        if ratio >= shallow and overlap >= _MIN_OVERLAP:
            return True, 1 / (1 + self._linkage(first, second))
        # A small cluster has the same excess mass beside any other, so the distance decides which
        # it joins. One row is added for the pairs that have no excess mass at all.
        return False, -(excess_mass + 1) * self._linkage(first, second)

    def _is_too_small(self, group: tuple[int, ...]) -> bool:
        return self._sizes[list(group)].sum() < MIN_ROWS and self._known.isdisjoint(group)

    def _linkage(self, first: tuple[int, ...], second: tuple[int, ...]) -> float:
        """Return their components' mean distance in standard deviations, weighted for size."""
        sizes = [self._sizes[list(group)] + 1e-9 for group in (first, second)]
        distance = np.average(self._distances[np.ix_(first, second)], weights=np.outer(*sizes))
        return distance * min(map(sum, sizes)) ** _SIZE_POWER

    def _discriminant(
        self, first: tuple[int, ...], second: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the first mean, the direction to the second, and the Mahalanobis distance."""
        centres = self._params.centre
        means = []
        scatter = np.zeros(())
        for group in map(list, (first, second)):
            sizes = np.maximum(self._sizes[group], 1e-9)
            means.append(np.average(centres[group], 0, sizes))
            gaps = centres[group] - means[-1]
            scatter = scatter + np.tensordot(sizes, self._params.dispersion[group], 1)
            scatter = scatter + (sizes * gaps.T) @ gaps
        within = scatter / max(self._sizes[[*first, *second]].sum(), 1e-9)
        # The system is solved in standard units, since the columns' own may differ by any factor.
        sd = np.sqrt(np.diag(within))
        direction = np.linalg.solve(within / np.outer(sd, sd), (means[1] - means[0]) / sd) / sd
        distance = np.sqrt(max(direction @ (means[1] - means[0]), 1e-300))
        return means[0], direction / distance, distance

    def _find_valley(self, first: tuple[int, ...], second: tuple[int, ...]) -> Valley:
        origin, direction, distance = self._discriminant(first, second)
        edges = np.linspace(-_MARGIN, distance + _MARGIN, _GRID_POINTS + 1)
        n_rows = min(self._sizes[[*first, *second]].sum(), _MAX_ROWS_FOR_BANDWIDTH)
        bandwidth = _BANDWIDTH_FACTOR * n_rows**-0.2
        kernel = np.exp(-(((edges[1:, None] - edges[1:]) / bandwidth) ** 2) / 2)
        kernel /= kernel[_GRID_POINTS // 2].sum()

        def density(group: tuple[int, ...]) -> np.ndarray:
            """Return the cluster's expected number of rows at each point of the grid."""
            counts = [np.histogram((self._rows[g] - origin) @ direction, edges)[0] for g in group]
            return kernel @ (self._sizes[list(group)] @ counts) / _SIMULATED_ROWS

        densities = density(first), density(second)
        total = densities[0] + densities[1]
        left, right = sorted(int(one.argmax()) for one in densities)
        between = total[left : right + 1]
        # Each point is compared with the lower of the highest points to its left and to its right.
        rim = np.minimum(np.maximum.accumulate(between), np.maximum.accumulate(between[::-1])[::-1])
        ratios = between / np.maximum(rim, 1e-300)
        if ratios.min() >= 1:
            return Valley(1, 0)
        bottom = left + int(ratios.argmin())
        excess = np.maximum(total - total[bottom], 0)
        return Valley(float(ratios.min()), min(excess[:bottom].sum(), excess[bottom:].sum()))
