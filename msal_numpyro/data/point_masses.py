"""Find point masses: single values that a column holds too often for a continuous distribution."""

from typing import NamedTuple

import numpy as np

# The thresholds below are judgements, not significance levels. They differ because each kind of
# point mass leads to another action, and a false alarm costs more for some actions than for others.

# A value needs this many rows to attract a component, since fewer tie by chance in rounded data.
_MIN_COUNT_TO_ATTRACT = 5
# It also needs this many times as many rows as the third commonest value. The second is passed
# over because a column may have two point masses.
_MIN_RATIO_TO_ATTRACT = 4
# A value needs this many rows to dominate its column, so that a tiny table raises no alarm.
_MIN_COUNT_TO_DOMINATE = 10
# It also needs this fraction of the rows, which is enough to form a component of its own.
_MIN_FRACTION_TO_DOMINATE = 0.2
# It must be over this many times as common as any other value, which rounding seldom brings about.
_MIN_RATIO_TO_DOMINATE = 8
# A value at the end of the range needs this many rows to suggest a detection limit.
_MIN_COUNT_AT_END = 8
# It also needs this fraction of the rows, since a smaller point mass hardly moves a fit.
_MIN_FRACTION_AT_END = 0.005
# A column with fewer distinct values than this is a rating scale, whose ends are often common.
_MIN_VALUES_FOR_A_TAIL = 8


class PointMasses(NamedTuple):
    """The point masses of one column.

    Attributes:
        can_attract: whether a component could collapse on to some value. The prior guards
            against that.
        dominant: the value that holds a large part of the rows, or None.
        at_ends: the least and the greatest value, each None unless it is too common for a tail,
            as it would be at a detection limit.
    """

    can_attract: bool = False
    dominant: float | None = None
    at_ends: tuple[float | None, float | None] = (None, None)


def find_point_masses(column: np.ndarray) -> PointMasses:
    """Count how often a column of shape (n,) holds each value, and judge the counts."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(values) < 2:
        return PointMasses()
    ranked = np.sort(counts)[::-1]
    third = ranked[2] if len(ranked) > 2 else ranked[1]
    can_attract = ranked[0] >= max(_MIN_COUNT_TO_ATTRACT, _MIN_RATIO_TO_ATTRACT * third)
    is_large = ranked[0] >= max(_MIN_COUNT_TO_DOMINATE, _MIN_FRACTION_TO_DOMINATE * counts.sum())
    is_alone = ranked[0] > _MIN_RATIO_TO_DOMINATE * ranked[1] or len(values) == 2
    return PointMasses(
        can_attract=bool(can_attract),
        dominant=float(values[counts.argmax()]) if is_large and is_alone else None,
        at_ends=(
            float(values[0]) if _starts_with_point_mass(counts, len(column)) else None,
            float(values[-1]) if _starts_with_point_mass(counts[::-1], len(column)) else None,
        ),
    )


def _starts_with_point_mass(counts: np.ndarray, num_rows: int) -> bool:
    """Return whether the first of these counts, which run inwards from an end, stands out."""
    if len(counts) < _MIN_VALUES_FOR_A_TAIL:
        return False
    # The counts of rounded values may rise smoothly towards an end. So allow 1.5 times the largest
    # of the next three counts, and three Poisson standard deviations on top of that.
    neighbouring = counts[1:4].max()
    stands_out = counts[0] > 1.5 * neighbouring + 3 * np.sqrt(neighbouring)
    is_large = counts[0] >= _MIN_COUNT_AT_END and counts[0] / num_rows >= _MIN_FRACTION_AT_END
    return bool(stands_out and is_large)
