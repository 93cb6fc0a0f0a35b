"""Single imputation of missing cells, for the steps that need complete rows.

Each method fills a cell according to the rest of its row. With one value in all of a column's
missing cells, the rows that lack it would seem a cluster.
"""

from typing import NamedTuple

import numpy as np

from msal_numpyro.data.standardisation import winsorised
from msal_numpyro.data.transforms import Transform

# Distances are taken for this many rows at a time, which bounds their memory.
_CHUNK_ROWS = 500
# Random noise of this size breaks ties between distances, and is too small to reorder any others.
_TIE_BREAK = 1e-6
# A donor counts this much for every component, so that a row keeps its own if they have none alike.
_DOUBT = 1e-6


class HotDeck(NamedTuple):
    """The nearest-neighbour hot deck: each missing cell is taken from the nearest row that has it.

    Attributes:
        donors: (n, p), the row from which each cell is taken, which is its own if it has the cell.
    """

    donors: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "HotDeck":
        """Find the donors among a few thousand rows.

        A cell that the other row lacks adds its expected squared difference to the distance. If it
        were ignored, the nearest row would usually share just one column.
        """
        is_seen = ~np.isnan(x)
        donors = np.indices(x.shape)[0]
        if is_seen.all():
            return cls(donors)
        rng = np.random.default_rng(0)
        standard = winsorised(x)
        incomplete = np.flatnonzero(~is_seen.all(1))
        for rows in np.array_split(incomplete, len(incomplete) // _CHUNK_ROWS + 1):
            # These leave out the row's own sum of squares, which is the same for all other rows.
            distances = is_seen[rows] @ (standard**2 + ~is_seen).T - 2 * standard[rows] @ standard.T
            # Without noise, one row would fill all those that are equally far from every other.
            distances += _TIE_BREAK * rng.random(distances.shape)
            for j in np.flatnonzero(~is_seen[rows].all(0) & is_seen.any(0)):
                lacks = ~is_seen[rows, j]
                donors[rows[lacks], j] = np.where(is_seen[:, j], distances[lacks], np.inf).argmin(1)
        return cls(donors)

    @property
    def is_imputed(self) -> np.ndarray:
        """(n, p), true for the cells that come from another row."""
        return self.donors != np.arange(len(self.donors))[:, None]

    def completed(self, x: np.ndarray) -> np.ndarray:
        """Return the rows with their missing cells filled in."""
        return np.take_along_axis(x, self.donors, 0)

    def memberships(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the rows' probabilities of some components, (n, G), once they are completed.

        As a heuristic, a row's probabilities are multiplied by the sum of its donors'. The density
        of the completed row would not do, since the hot deck does not keep a tight correlation
        within a component.
        """
        is_imputed = self.is_imputed
        rows = np.flatnonzero(is_imputed.any(1))
        # A component whose rows seldom have a column can seldom be the donor. So the doubt rises
        # to 1 as its number of donors falls short of that which its size would give.
        expected = np.outer((~is_imputed).mean(0), probabilities.sum(0)) + np.finfo(float).tiny
        doubt = _DOUBT ** np.minimum(~is_imputed.T @ probabilities / expected, 1)
        of_donors = is_imputed[rows] @ doubt
        for donors, is_used in zip(self.donors[rows].T, is_imputed[rows].T, strict=True):
            of_donors[is_used] += probabilities[donors[is_used]]
        joint = probabilities[rows] * of_donors
        updated = probabilities.copy()
        updated[rows] = joint / joint.sum(1, keepdims=True)
        return updated


def completed(x: np.ndarray) -> np.ndarray:
    """Return a few thousand rows, with their missing cells filled in by the hot deck."""
    return HotDeck.of(x).completed(x)


def completed_by_ppca(x: np.ndarray, axes: np.ndarray, signal_to_noise: np.ndarray) -> np.ndarray:
    """Return centred rows with each missing cell at its expectation under probabilistic PCA.

    This suits a wide table, in which a few rows would be the nearest neighbours of very many.

    Args:
        axes: (p, k), the principal axes.
        signal_to_noise: (k,), the variance of each one's factor, over that of a column's noise.
    """
    is_seen = ~np.isnan(x)
    if is_seen.all():
        return x
    loadings = axes * np.sqrt(signal_to_noise)
    precisions = np.stack([is_seen @ (one[:, None] * loadings) for one in loadings.T], 1)
    precisions += np.eye(axes.shape[1])
    factors = np.linalg.solve(precisions, (np.nan_to_num(x) @ loadings)[..., None])[..., 0]
    return np.where(is_seen, x, factors @ loadings.T)


class Relation(NamedTuple):
    """A weighted sum of some columns that is the same in every row, as parts less their total are.

    Attributes:
        transform: the function of each of those columns that is summed.
        centre, ranges: their means and their ranges, once transformed.
        error: a bound on how far the sum strays, from the residuals of the fitted rows.
    """

    transform: Transform
    coefficients: list[float]
    centre: list[float]
    ranges: list[float]
    error: float

    def completed(self, x: np.ndarray) -> np.ndarray:
        """Return these columns with each cell deduced that is the only missing one in its row.

        A sum that has skipped the cell would give 0, and a mean would give that of the other parts.
        So a cell stays missing if it comes out at either, or over a whole range from the centre.
        """
        if not np.isnan(x).any():
            return x
        y = self.transform.forward(x)
        is_known = np.isfinite(y)
        weights = np.array(self.coefficients)
        rest = np.sum((y - self.centre) * weights, 1, where=is_known, keepdims=True)
        deduced = self.centre - rest / weights
        is_deduced = np.isnan(x) & (is_known.sum(1, keepdims=True) == len(weights) - 1)
        # The other parts are the columns whose coefficients have the same sign.
        alike = np.where(np.outer(weights, weights) > 0, weights[:, None], 0)
        with np.errstate(invalid="ignore"):  # A copy has no other parts.
            mean_of_others = np.where(is_known, y, 0) @ alike / (is_known @ alike)
        for skipped in (0, mean_of_others):
            is_deduced &= ~(np.abs((deduced - skipped) * weights) <= self.error)
        is_deduced &= np.abs(deduced - self.centre) < self.ranges
        return np.where(is_deduced, self.transform.inverse(deduced), x)
