"""The partition from which a run starts: k-means, with each part split at any clear gap.

k-means alone gives many centres to a diffuse cluster, and one to several tight ones.
"""

import numpy as np

from msal_numpyro.data.gaps import clear_gap
from msal_numpyro.numerics.partitions import k_means


def first_partition(
    x: np.ndarray, further: np.ndarray, size: int, at_most: int, rng: np.random.Generator
) -> np.ndarray:
    """Return (n,) labels of `size` parts, or of up to `at_most` if some of those have gaps.

    The `further` coordinates are those of any categories, whose gaps would mean nothing.
    """
    labels = k_means(np.hstack([x, further]), size, 1, rng)[0]
    untried = np.unique(labels).tolist()
    while untried and size < at_most:
        part = untried.pop(0)
        rows = np.flatnonzero(labels == part)
        centred = x[rows] - x[rows].mean(0)
        along = centred @ np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
        if (gap := clear_gap(along)) is not None:
            labels[rows[along > gap]] = size
            untried += [part, size]
            size += 1
    return labels
