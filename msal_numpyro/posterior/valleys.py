"""Measure the valley of density between two clusters.

The pair is projected on Fisher's discriminant. Given w a component is normal along that line, so
its density there is an average over quantiles of w. It is smoothed as a kernel estimate from the
pair's rows would be, so that a dip counts only if that many rows could show it.
"""

from typing import NamedTuple

import numpy as np

from msal_numpyro.model.parameters import Parameters, rescaled

# A pair's distance is multiplied by the smaller one's size to this power, so that a small piece
# joins sooner. Average linkage has the power 0, and Ward's about 1 / 2, which would leave a
# large cluster in two rather than a small one apart.
_SIZE_POWER = 0.1
# Silverman's rule gives the bandwidth as this factor times n^(-1/5), in standard deviations.
_BANDWIDTH_FACTOR = 0.9
# The bandwidth shrinks no further beyond this many rows, or each component's peak would be a mode.
_MAX_ROWS_FOR_BANDWIDTH = 10_000
# With this many quantiles of w, a valley's depth is right to a few percent.
_NODES = 16
# This many points on the line resolve it as finely.
_GRID_POINTS = 80
# A skewed cluster's peak may lie beyond its mean, so the grid goes this many deviations further.
_MARGIN = 2

Pair = tuple[tuple[int, ...], tuple[int, ...]]


class Valley(NamedTuple):
    """The deepest dip in the density between the peaks of two clusters, for each of some pairs.

    Attributes:
        ratio: the density at its bottom over that at the lower peak; 1 if there is no dip.
        excess_mass: the number of rows by which the smaller side rises above its bottom
            (Müller and Sawitzki, 1991). It is small for a shallow valley, and for a tiny cluster.
        distance: the Mahalanobis distance between the two means.
        linkage: the mean distance between their components, weighted for size.
    """

    ratio: np.ndarray
    excess_mass: np.ndarray
    distance: np.ndarray
    linkage: np.ndarray


class Valleys:
    """The valleys of one mixture. Each is worked out once.

    Args:
        params: the mixture.
        sizes: (G,), the expected number of rows in each component.
        common_unit: whether the linkage leaves the columns in proportion. Otherwise it measures
            each by its own spread within components.
    """

    def __init__(self, params: Parameters, sizes: np.ndarray, common_unit: bool) -> None:
        self._sizes = np.maximum(sizes, 1e-9)
        self._found: dict[Pair, np.ndarray] = {}
        # The algebra is done in standard units, since the columns' own may differ by any factor.
        sd = np.sqrt(np.average(np.diagonal(params.dispersion, 0, 1, 2), 0, self._sizes))
        self._params = rescaled(params, -params.centre[0] / sd, 1 / sd)
        values = {name: value[:, None] for name, value in params.family_params.items()}
        w = params.mixing.quantile(values, (np.arange(_NODES) + 0.5) / _NODES)
        self._w = np.broadcast_to(w, (len(sizes), _NODES))
        centres = params.centre / (np.sqrt(np.mean(sd**2)) if common_unit else sd)
        self._distances = np.linalg.norm(centres[:, None] - centres, axis=-1)

    def between(self, pairs: list[Pair]) -> Valley:
        """Return the valley of each pair of clusters, which are tuples of components."""
        if new := [pair for pair in pairs if pair not in self._found]:
            counts = np.zeros((2, len(new), len(self._sizes)))
            for number, pair in enumerate(new):
                for side, group in enumerate(map(list, pair)):
                    counts[side, number, group] = self._sizes[group]
            self._found |= zip(new, np.transpose(self._measure(counts)), strict=True)
        return Valley(*np.transpose([self._found[pair] for pair in pairs]))

    def _measure(self, counts: np.ndarray) -> Valley:
        """`counts` is (2, pairs, G): the rows of each component on each side of each pair."""
        totals = counts.sum(-1)
        densities, distance, spreads = self._along_discriminant(counts)
        total = densities.sum(0)
        place = np.arange(_GRID_POINTS)
        left, right = np.sort(densities.argmax(-1), 0)[..., None]
        is_between = (left <= place) & (place <= right)
        # Each point is compared with the lower of the highest points to its left and to its right.
        to_left = np.maximum.accumulate(is_between * total, 1)
        to_right = np.maximum.accumulate((is_between * total)[:, ::-1], 1)[:, ::-1]
        ratios = np.where(is_between, total / np.maximum(np.minimum(to_left, to_right), 1e-300), 1)
        bottom = ratios.argmin(1, keepdims=True)
        excess = np.maximum(total - np.take_along_axis(total, bottom, 1), 0)
        masses = np.sum(excess, 1, where=place < bottom), np.sum(excess, 1, where=place > bottom)
        excess_mass = np.where(ratios.min(1) < 1, np.minimum(*masses), 0)
        linkage = np.sum(counts[0] @ self._distances * counts[1], 1) / totals.prod(0)
        # Projection dilutes the peak of a tight clump, so a dip beside one counts for more.
        ratio = ratios.min(1) ** np.maximum(spreads.max(0) / spreads.min(0) - 1, 1)
        return Valley(ratio, excess_mass, distance, linkage * totals.min(0) ** _SIZE_POWER)

    def _along_discriminant(self, counts: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each side's rows on a grid, (2, pairs, points), their distance, and spreads."""
        params = self._params
        totals = counts.sum(-1)
        means = counts @ params.centre / totals[..., None]
        gaps = params.centre - means[:, :, None]
        scatter = np.tensordot(counts, params.dispersion, 1) + (counts[..., None] * gaps).mT @ gaps
        difference = means[1] - means[0]
        within = scatter.sum(0) / totals.sum(0)[:, None, None]
        direction = np.linalg.solve(within, difference[..., None])[..., 0]
        distance = np.sqrt(np.maximum(np.sum(direction * difference, 1), 1e-300))
        direction /= distance[:, None]

        step = (distance + 2 * _MARGIN) / (_GRID_POINTS - 1)
        grid = step[:, None] * np.arange(_GRID_POINTS) - _MARGIN
        n_rows = np.minimum(totals.sum(0), _MAX_ROWS_FOR_BANDWIDTH)
        # A side that is much the tighter takes the bandwidth of its own rows, or it would vanish.
        spreads = np.sqrt(np.einsum("pj,spjk,pk->sp", direction, scatter, direction) / totals)
        bandwidth = _BANDWIDTH_FACTOR * np.minimum(n_rows**-0.2, spreads * totals**-0.2)
        bandwidth = np.maximum(bandwidth, step)

        # From here on, the first axis runs over each component g of each side of each pair.
        side, pair, g = np.nonzero(counts)
        along = direction[pair]
        location = np.sum((params.mu[g] - means[0, pair]) * along, 1, keepdims=True)
        mean = location + self._w[g] * np.sum(params.alpha[g] * along, 1, keepdims=True)
        scale = (along[:, None] @ params.sigma[g] @ along[..., None])[:, 0]
        sd = np.sqrt(self._w[g] * scale + bandwidth[side, pair, None] ** 2)[..., None]
        standard = (grid[pair, None] - mean[..., None]) / sd
        # The bound keeps the density above 0, however deep the valley.
        normal = np.exp(-np.minimum(standard**2 / 2, 200)) / (sd * np.sqrt(2 * np.pi))
        densities = np.zeros((2, *grid.shape))
        np.add.at(densities, (side, pair), normal.mean(1) * (self._sizes[g] * step[pair])[:, None])
        return densities, distance, spreads
