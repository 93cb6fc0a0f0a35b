"""Find how a table was rounded, and the repeated rows and values that rounding does not explain."""

from typing import NamedTuple

import numpy as np
import pandas as pd

# Standardised values closer than this differ only by arithmetic error.
_SAME = 1e-9
_OFF_LATTICE = 0.02
_MOST_STEPS = 1000


class Ties(NamedTuple):
    """`copies` marks each row that repeats an earlier one; `largest` is the largest group."""

    copies: np.ndarray
    largest: int
    explained: bool


def find_resolution(column: np.ndarray) -> float:
    """The step of the lattice on which a standardised column lies, or 0 if there is none."""
    gaps = np.diff(np.unique(column[~np.isnan(column)]))
    gaps = gaps[gaps > _SAME]
    if not len(gaps):
        return 0.0
    # The median gap still finds the step when a few values, such as imputed means, are off it.
    for step in (np.median(gaps), *(gaps.min() / np.arange(1, 6))):
        near = gaps[gaps < _MOST_STEPS * step]
        for reach in (3, 30, _MOST_STEPS):  # short gaps sharpen the step for counting long ones
            steps = np.round(near / step)
            fits = (np.abs(near / step - steps) < _OFF_LATTICE) & (steps > 0)
            if (used := fits & (steps <= reach)).any():
                step = near[used].sum() / steps[used].sum()
        if fits.mean() >= 0.9 and len(near) >= len(gaps) / 2:
            return float(step)
    return 0.0


def find_ties(x: np.ndarray, resolution: np.ndarray, coarse: bool) -> Ties:
    """Rounding explains ties if about as many pairs of rows lie one step apart as tie."""
    unit = np.where(resolution > 0, resolution, _SAME)
    mixers = np.random.default_rng(0).bit_generator.random_raw(len(unit)) | np.uint64(1)
    # A row's key is linear in its steps, so a neighbour's key is one mixer away.
    keys, seen = np.zeros(len(x), np.uint64), np.zeros(len(x), int)
    for column, step, mixer in zip(x.T, unit, mixers, strict=True):
        missing = np.isnan(column)
        origin = column[missing.argmin()] if len(column) else 0
        steps = np.where(missing, -(2.0**61), np.round((column - origin) / step))
        keys += steps.astype(np.int64).view(np.uint64) * mixer
        seen += ~missing
    if len(unit) == 1 and not resolution.any():  # along one line, values come that close by chance
        keys = (x[:, 0] + 0.0).view(np.uint64)
    copies = pd.Series(keys).duplicated().to_numpy() & (seen > 0)
    if not copies.any():
        return Ties(copies, 1, True)
    distinct, counts = np.unique(keys[seen > 0], return_counts=True)
    neighbours = 0
    for mixer in mixers[resolution > 0]:
        at = np.searchsorted(distinct, distinct + mixer) % len(distinct)
        neighbours = max(
            neighbours, np.sum(counts * counts[at] * (distinct[at] == distinct + mixer))
        )
    # A smooth law gives two pairs of neighbours for each tied pair; the apex and chance, fewer.
    pairs = np.sum(counts * (counts - 1) // 2)
    by_chance = 3 * coarse + 2 * np.sqrt(neighbours)
    return Ties(copies, int(counts.max()), bool(pairs <= 1.25 * neighbours + by_chance))


def has_pile(column: np.ndarray) -> bool:
    """Whether one value is so much commoner than the others that a component could sit on it."""
    counts = np.sort(np.unique(column[~np.isnan(column)], return_counts=True)[1])
    return len(counts) > 1 and bool(counts[-1] >= max(5, 4 * counts[-min(len(counts), 3)]))


def could_tie_by_chance(x: np.ndarray) -> bool:
    """Whether the columns repeat their values so often that whole rows must repeat too."""
    frame = pd.DataFrame(np.round(x / _SAME))

    def share_of_pairs(values: pd.Series | pd.DataFrame) -> float:
        counts = values.value_counts(dropna=False).to_numpy()
        return np.sum(counts * (counts - 1)) / (len(x) * (len(x) - 1))

    independent = np.prod([share_of_pairs(frame[j]) for j in frame])
    # Clusters make the columns depend on each other, which multiplies the ties.
    return bool(share_of_pairs(frame) <= 10 * 2 ** min(x.shape[1], 8) * independent)


def point_mass(column: np.ndarray) -> tuple[int, int] | None:
    """A row holding a value that is far commoner than any other, and the count of that value."""
    values, first, counts = np.unique(column, return_index=True, return_counts=True)
    first, counts = first[~np.isnan(values)], counts[~np.isnan(values)]
    if len(counts) < 2:
        return None
    runner_up, top = np.sort(counts)[-2:]
    stands_out = top >= max(0.2 * counts.sum(), 10) and (top > 8 * runner_up or len(counts) == 2)
    return (int(first[counts.argmax()]), int(top)) if stands_out else None
