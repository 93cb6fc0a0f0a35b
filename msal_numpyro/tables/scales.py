"""Centres and scales that a few wild rows cannot move, and subsamples to compute them on."""

import numpy as np

SUBSAMPLE_ROWS = 4096


def subsample_index(num_rows: int, size: int = SUBSAMPLE_ROWS) -> np.ndarray:
    """The rows of a subsample, which is the same for every seed; all rows of a short table."""
    if num_rows <= size:
        return np.arange(num_rows)
    return np.sort(np.random.default_rng(0).choice(num_rows, size, replace=False))


def centre_and_scale(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median, and its standard deviation with far-out values pulled in."""
    centre, scale = np.zeros(x.shape[1]), np.zeros(x.shape[1])
    for j, column in enumerate(x.T):
        seen = np.sort(column[~np.isnan(column)])
        if not len(seen):
            continue
        centre[j] = seen[(len(seen) - 1) // 2] / 2 + seen[len(seen) // 2] / 2
        tenth = len(seen) // 10
        reach = 5 * (seen[-1 - tenth] - seen[tenth]) or seen[-1] - seen[0]
        if reach:
            scale[j] = reach * np.clip((seen - centre[j]) / reach, -1, 1).std()
    return centre, scale


def tamed(x: np.ndarray) -> np.ndarray:
    """Standardised rows for k-means: missing cells at the centre, and none beyond 20 scales."""
    centre, scale = centre_and_scale(x)
    return np.clip(np.nan_to_num((x - centre) / np.where(scale > 0, scale, 1)), -20, 20)
