"""Robust centres and scales of columns, and the subsample on which they are computed."""

import numpy as np

# This many rows give a column's scale to a few percent, and keep the search for a start quick.
SUBSAMPLE_ROWS = 4096
# A scale is computed with values clipped at this many interdecile ranges from the median. That
# leaves an exponential tail almost whole, and stops one wild value from setting the scale.
_CLIP_IN_INTERDECILE_RANGES = 5
# Rows for k-means are clipped at this many scales, so that one wild row does not swamp the rest.
_CLIP_IN_SCALES = 20


def subsample_index(num_rows: int, size: int = SUBSAMPLE_ROWS) -> np.ndarray:
    """Return the sorted positions of at most `size` random rows, the same for every seed."""
    if num_rows <= size:
        return np.arange(num_rows)
    return np.sort(np.random.default_rng(0).choice(num_rows, size, replace=False))


def subsample_of_counted(
    num_rows: int, counts: np.ndarray | None, size: int = SUBSAMPLE_ROWS
) -> np.ndarray:
    """Return `subsample_index`, with a row chosen as often as its count lets it."""
    if counts is None:
        return subsample_index(num_rows, size)
    return np.searchsorted(np.cumsum(counts), subsample_index(counts.sum(), size), "right")


def centre_and_scale(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's median and its winsorised standard deviation, both of shape (p,).

    Missing cells are passed over. The scale is 0 for a column that is constant or empty.
    """
    centre = np.zeros(x.shape[1])
    scale = np.zeros(x.shape[1])
    for j, column in enumerate(x.T):
        values = np.sort(column[~np.isnan(column)])
        if not len(values):
            continue
        # Halve before adding, since the sum of two very large values would overflow.
        centre[j] = values[(len(values) - 1) // 2] / 2 + values[len(values) // 2] / 2
        tenth = len(values) // 10
        interdecile_range = values[-1 - tenth] - values[tenth]
        # If most values are equal, the interdecile range is 0 and nothing is clipped.
        bound = _CLIP_IN_INTERDECILE_RANGES * interdecile_range or values[-1] - values[0]
        if bound:
            # Dividing by the bound first keeps the squares of very large values from overflowing.
            scale[j] = bound * np.clip((values - centre[j]) / bound, -1, 1).std()
    return centre, scale


def winsorised(x: np.ndarray) -> np.ndarray:
    """Return the rows standardised and winsorised for k-means, with 0 in the missing cells."""
    centre, scale = centre_and_scale(x)
    standardised = (x - centre) / np.where(scale > 0, scale, 1)
    return np.clip(np.nan_to_num(standardised), -_CLIP_IN_SCALES, _CLIP_IN_SCALES)
