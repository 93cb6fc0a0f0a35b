"""Measure the valley of density between two clusters, in their rows.

The pair's rows are projected on Fisher's discriminant, and their density there is estimated with a
normal kernel. Between any two points, the density of one cluster stays above a certain curve. So a
valley is a fall below that curve, which also shows a shoulder with no peak of its own.
"""

from typing import NamedTuple

import numpy as np

from msal_numpyro.model.parameters import Parameters, rescaled
from msal_numpyro.numerics.partitions import membership

# One cluster's density is taken to be s-concave for this s: its s-th power is convex. That holds
# for every log-concave density, such as a normal or flat one, and a t with 4 degrees of freedom.
_CONVEX_POWER = -1 / 5
# Silverman's rule gives the bandwidth as this factor times n^(-1/5), in standard deviations.
_BANDWIDTH_FACTOR = 0.9
# The line has this many bins, which resolves a valley to a few percent.
_BINS = 80
# It reaches this many standard deviations beyond each mean, and so holds most of the rows.
_MARGIN = 2
# Rows with a smaller probability of a component add little to its density, but take most time.
_MIN_PROBABILITY = 0.02


class Valley(NamedTuple):
    """What lies between two clusters, for each of some pairs.

    Attributes:
        ratio: the least density between their medians, plus its standard error, over the least
            that one cluster could have there. It is about 1 if there is no valley.
        excess_mass: the number of rows by which the smaller side rises above the bottom of the
            valley (Müller and Sawitzki, 1991).
        distance: the Mahalanobis distance between the two means.
    """

    ratio: np.ndarray
    excess_mass: np.ndarray
    distance: np.ndarray


class Valleys:
    """The valleys of one mixture. Each is worked out once.

    Args:
        params: the mixture.
        x, probabilities, weights: some rows, with NaN in any cell that is not exact; their
            probabilities of each component; and their weights, whose mean is 1.
        smoothing: the rows are blurred in every direction, by this multiple of their component's
            mean variance. Otherwise the pieces of a thin, curved cluster would seem apart.
    """

    def __init__(
        self,
        params: Parameters,
        x: np.ndarray,
        probabilities: np.ndarray,
        weights: np.ndarray,
        smoothing: float,
    ) -> None:
        # Each cluster gets a number. Merging G components twice over makes fewer than 3 G in all.
        self._numbers: dict[tuple[int, ...], int] = {}
        self._found = np.full((len(Valley._fields), *[3 * len(params.pi)] * 2), np.nan)
        self._component, self._row = np.nonzero(probabilities.T > _MIN_PROBABILITY)
        self._mass = weights[self._row] * probabilities[self._row, self._component]
        self._sizes = np.maximum(weights @ probabilities, 1e-9)
        self._squares = np.maximum(weights**2 @ probabilities, 1e-9)
        # The algebra is done in standard units, since the columns' own may differ by any factor.
        sd = np.sqrt(np.average(np.diagonal(params.dispersion, 0, 1, 2), 0, self._sizes))
        standard = rescaled(params, -params.centre[0] / sd, 1 / sd)
        self._centres = standard.centre
        self._dispersions = standard.dispersion
        self._blur = smoothing * np.diagonal(self._dispersions, 0, 1, 2).mean(1)
        self._x = (x - params.centre[0]) / sd
        # An incomplete row has no place on the line, so a draw from its component stands in.
        incomplete = np.flatnonzero(np.isnan(x).any(1))
        component = probabilities[incomplete].argmax(1)
        noise = np.random.default_rng(0).normal(size=(len(incomplete), x.shape[1]))
        for g in np.unique(component):
            draws = noise[component == g] @ np.linalg.cholesky(self._dispersions[g]).T
            self._x[incomplete[component == g]] = self._centres[g] + draws
        self.units = sd

    def between(self, members: list[tuple[int, ...]], pairs: np.ndarray) -> Valley:
        """Return the valleys of some pairs, (pairs, 2), of the clusters that have these members."""
        numbers = np.array([self._numbers.setdefault(one, len(self._numbers)) for one in members])
        first, second = numbers[pairs.T]
        is_new = np.isnan(self._found[0, first, second])
        if is_new.any():
            is_member = membership(members, len(self._sizes)).T
            self._found[:, first[is_new], second[is_new]] = self._measured(
                is_member, pairs[is_new].T
            )
        return Valley(*self._found[:, first, second])

    def _measured(self, is_member: np.ndarray, sides: np.ndarray) -> Valley:
        """`is_member` is (clusters, G), and `sides` is (2, pairs): the clusters of each pair."""
        densities, error, distance, spreads = self._along_discriminant(is_member, sides)
        total = densities.sum(0)
        place = np.arange(_BINS)
        cumulative = np.cumsum(densities, -1)
        left, right = np.sort(np.argmax(cumulative >= cumulative[..., -1:] / 2, -1), 0)[..., None]
        at_left, at_right = (np.take_along_axis(total, end, 1) for end in (left, right))
        along = np.clip((place - left) / np.maximum(right - left, 1), 0, 1)
        chord = (1 - along) * at_left**_CONVEX_POWER + along * at_right**_CONVEX_POWER
        is_between = (left <= place) & (place <= right)
        ratio = np.where(is_between, (total + error) / chord ** (1 / _CONVEX_POWER), np.inf).min(1)
        # Projection dilutes the peak of a tight clump, so a dip beside one counts for more.
        ratio = np.minimum(ratio, 1) ** np.maximum(spreads.max(0) / spreads.min(0) / 2, 1)

        bottom = np.where(is_between, total, np.inf).argmin(1, keepdims=True)
        excess = np.maximum(total - np.take_along_axis(total, bottom, 1), 0)
        masses = np.sum(excess, 1, where=place < bottom), np.sum(excess, 1, where=place > bottom)
        return Valley(ratio, np.minimum(*masses), distance)

    def _along_discriminant(
        self, is_member: np.ndarray, sides: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the sides' densities, (2, pairs, bins), their error, distance and spreads."""
        sizes = is_member @ self._sizes
        shares = is_member * self._sizes / sizes[:, None]
        means = shares @ self._centres
        gaps = self._centres - means[:, None]
        covariances = np.tensordot(shares, self._dispersions, 1)
        covariances += (shares[..., None] * gaps).mT @ gaps
        blur = shares @ self._blur

        scatter = sizes[:, None, None] * (covariances + blur[:, None, None] * np.eye(len(means.T)))
        within = (scatter[sides[0]] + scatter[sides[1]]) / sizes[sides].sum(0)[:, None, None]
        difference = means[sides[1]] - means[sides[0]]
        direction = np.linalg.solve(within, difference[..., None])[..., 0]
        distance = np.sqrt(np.maximum(np.sum(direction * difference, 1), 1e-300))
        step = (distance + 2 * _MARGIN) / _BINS
        # From here on, lengths are in bins.
        direction /= (distance * step)[:, None]
        origin = np.sum(means[sides[0]] * direction, 1) - _MARGIN / step

        counts = np.zeros((2, len(step), _BINS))
        variances = np.zeros(sides.shape)
        for k, cluster in enumerate(is_member[:, self._component] > 0):
            side, pair = np.nonzero(sides == k)
            along = direction[pair]
            places = self._x[self._row[cluster]] @ along.T - origin[pair]
            counts[side, pair] = _histograms(places, self._mass[cluster])
            variances[side, pair] = np.sum(along @ covariances[k] * along, 1)

        # Unequal weights make the rows count as fewer, by Kish's factor.
        row_weight = (is_member @ self._squares / sizes)[sides]
        n_rows = sizes[sides] / row_weight
        # A side that is much the tighter takes the bandwidth of its own rows, or it would vanish.
        silverman = np.minimum(n_rows.sum(0) ** -0.2 / step, np.sqrt(variances) * n_rows**-0.2)
        bandwidth = np.maximum(_BANDWIDTH_FACTOR * silverman, 1)
        bandwidth = np.sqrt(bandwidth**2 + blur[sides] * np.sum(direction**2, 1))[..., None]
        kernel = np.exp(-2 * (np.pi * np.fft.rfftfreq(2 * _BINS) * bandwidth) ** 2)
        densities = np.fft.irfft(np.fft.rfft(counts, 2 * _BINS) * kernel)[..., :_BINS]
        densities = np.maximum(densities, 1e-12)
        # The variance is that of a Poisson count, to which one row is added for empty stretches.
        of_row = row_weight[..., None] / (2 * np.sqrt(np.pi) * bandwidth)
        error = np.sqrt(np.sum(densities * of_row, 0) + of_row.min(0) ** 2)
        return densities, error, distance, np.sqrt(variances)


def _histograms(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return (lines, bins), given the places of some rows on several lines, (rows, lines)."""
    n_lines = places.shape[1]
    # A further bin at each end takes the rows that lie beyond it.
    bins = np.clip(places + 1, 0, _BINS + 1).astype(int) + (_BINS + 2) * np.arange(n_lines)
    counts = np.bincount(bins.ravel(), np.repeat(weights, n_lines), n_lines * (_BINS + 2))
    return counts.reshape(n_lines, _BINS + 2)[:, 1:-1]
