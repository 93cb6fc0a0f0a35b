"""Find a gap in the density of some values, which shows that they are of several populations."""

import numpy as np

# Values are counted in this many bins, which span four standard deviations on either side.
_BINS = 64
# The start and the end of each window of bins. Their widths suit tight and diffuse clusters.
_START, _END = np.transpose(
    [(start, start + width) for width in (1, 2, 4, 8, 16) for start in range(_BINS - width + 1)]
)


def clear_gap(values: np.ndarray) -> float | None:
    """Return a point where the values are under half as dense as on both sides, or None.

    Windows of many widths are compared, as by Dümbgen and Walther (2008). The square root of a
    count has a standard error of a half, and each is moved by two of those against the gap.
    """
    reach = 4 * values.std()
    counts, edges = np.histogram(values, _BINS, (values.mean() - reach, values.mean() + reach))
    below = np.r_[0, np.cumsum(counts)]
    inside = below[_END] - below[_START]
    at_least = np.maximum(np.sqrt(inside) - 1, 0) ** 2 / (_END - _START)
    at_most = (np.sqrt(inside + 1) + 1) ** 2 / (_END - _START)
    ending, starting = np.zeros((2, _BINS + 1))
    np.maximum.at(ending, _END, at_least)
    np.maximum.at(starting, _START, at_least)
    to_left = np.maximum.accumulate(ending)[_START]
    to_right = np.maximum.accumulate(starting[::-1])[::-1][_END]
    depth = np.minimum(to_left, to_right) / at_most
    deepest = depth.argmax()
    return (edges[_START[deepest]] + edges[_END[deepest]]) / 2 if depth[deepest] > 2 else None
