"""Find stray rows and small isolated populations, from the distances between rows.

Neither needs a model, so both can be found before a fit that they would mislead.
"""

import numpy as np

from msal_numpyro.data.standardisation import centre_and_scale, subsample_index

# A group of far rows counts as strays if it has at most this many, and otherwise as a cluster.
MAX_STRAY_GROUP = 4
# In a shorter table, that many rows could be one of its clusters. So a group of strays may hold
# only one row in this many.
_ROWS_PER_STRAY = 20
# The spacing of the rows around a point is the distance to its neighbour of this rank.
_SPACING_RANK = 10
# A stray's gap is this many times the spacing of the rows nearest to it. An exponential tail
# gives such a gap in about one table of a hundred, and a row 12 standard deviations from a normal
# cluster nearly always has one.
_GAP_OVER_SPACING = 8
# It is also at least this many standard deviations of a column, since beside tied rows or a tight
# cluster the spacing is next to nothing.
_MIN_GAP = 2
# Only this many of the rows farthest from the centre are examined, since strays are few.
_MAX_SUSPECTS = 40
# The interdecile range of a normal distribution is this many standard deviations.
_INTERDECILE_RANGE = 2.56

# A small population is looked for among this many rows, those farthest from some random ones.
_REMOTE_ROWS = 1000
_LANDMARKS = 256  # These random rows cover every population of a percent or more.
# A population needs this many rows to be told from strays. Twice as many are enough to fit it.
_MIN_POPULATION = 15
# It is isolated if every denser row lies at least this many of its own radii away.
_ISOLATION = 2.5
# Distances are taken for this many rows at a time, which bounds their memory.
_CHUNK_ROWS = 8192


def find_strays(x: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that lie far from all but a few others.

    As in the local outlier factor (Breunig et al., 2000), a row's gap to its neighbours is set
    against their own spacing. Distance is the largest difference in any standardised column, so
    that one mistyped cell stands out however many columns there are.
    """
    is_stray = np.zeros(len(x), bool)
    group = min(MAX_STRAY_GROUP, len(x) // _ROWS_PER_STRAY)
    if not group:
        return is_stray
    standard = _standardised(x)
    filled = np.nan_to_num(standard)
    extent = np.abs(filled).max(1)
    suspects = np.argsort(-extent)[:_MAX_SUSPECTS]
    # The suspects' neighbours are the outer rows, so a long table's inner rows can be thinned.
    outer = np.argsort(-extent)[:_REMOTE_ROWS]
    compared = np.union1d(subsample_index(len(x)), outer)
    others = filled[compared]

    def distances(row: np.ndarray, rows: np.ndarray = others) -> np.ndarray:
        return np.fmax.reduce(np.abs(rows - row), 1, initial=0)

    for suspect in suspects:
        # Missing cells are ignored. In the suspect's most extreme column they count as the median.
        outlying = np.abs(filled[suspect]).argmax()
        to_others = np.maximum(
            distances(standard[suspect], standard[compared]),
            np.abs(others[:, outlying] - filled[suspect, outlying]),
        )
        # The row itself comes first, and then the rest of its group, if it has one.
        beyond = np.argsort(to_others)[group : group + _SPACING_RANK // 2]
        gap = to_others[beyond[0]]
        if gap > _MIN_GAP:
            spacing = np.median([np.sort(distances(row))[_SPACING_RANK] for row in others[beyond]])
            is_stray[suspect] = gap > _GAP_OVER_SPACING * spacing
    return is_stray


def small_populations(x: np.ndarray) -> list[np.ndarray]:
    """Return the positions of some rows of each isolated population that a subsample may miss.

    Such a population shows as a peak of density with nothing denser nearby (Rodriguez and Laio,
    2014), among the rows that lie far from a few random ones.
    """
    if len(x) <= 2 * _REMOTE_ROWS:
        return []
    x = np.nan_to_num(_standardised(x))
    landmarks = x[subsample_index(len(x), _LANDMARKS)]
    chunks = np.array_split(x, len(x) // _CHUNK_ROWS + 1)
    # The third nearest is taken, because a landmark or two may lie in the population itself.
    remoteness = [np.partition(_distances(rows, landmarks), 2)[:, 2].copy() for rows in chunks]
    remote = np.argsort(-np.concatenate(remoteness))[:_REMOTE_ROWS]
    between = _distances(x[remote], x[remote])
    radius = np.partition(between, _MIN_POPULATION)[:, _MIN_POPULATION]
    rank = np.argsort(np.argsort(radius))
    to_denser = np.where(rank < rank[:, None], between, np.inf).min(1)
    found = []
    for peak in np.flatnonzero(to_denser > _ISOLATION * radius):
        # The rows that are not remote lie in the table's dense parts, so they count as denser.
        to_all = _distances(x[remote[[peak]]], x)[0]
        if np.delete(to_all, remote).min() > _ISOLATION * radius[peak]:
            nearest = np.argsort(to_all)[: 2 * _MIN_POPULATION]
            found.append(nearest[to_all[nearest] <= _ISOLATION * radius[peak]])
    return found


def _standardised(x: np.ndarray) -> np.ndarray:
    """Return the rows in units of each column's spread, which strays do not inflate."""
    sample = x[subsample_index(len(x))]
    centre, scale = centre_and_scale(sample)
    for j in np.flatnonzero(scale):
        deciles = np.nanquantile(sample[:, j], [0.1, 0.9])
        scale[j] = np.ptp(deciles) / _INTERDECILE_RANGE or scale[j]
    # The bound keeps the squares of absurd values finite, until a later check refuses them.
    with np.errstate(over="ignore"):
        return np.clip((x - centre) / np.where(scale > 0, scale, np.inf), -1e100, 1e100)


def squared_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the squared Euclidean distance from each of the rows to each of the others."""
    return np.sum(rows**2, 1)[:, None] + np.sum(others**2, 1) - 2 * rows @ others.T


def _distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(squared_distances(rows, others), 0))
