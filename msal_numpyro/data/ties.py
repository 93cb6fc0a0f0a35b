"""Find how a table was rounded, and the repeated rows that rounding does not explain.

A column that was rounded lies on a lattice: its values differ by whole multiples of one step,
which is the column's resolution. Two rows tie if they are equal in every column.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data.point_masses import find_point_masses

# Standardised values closer than this differ only by arithmetic error.
_EQUALITY_TOLERANCE = 1e-9
# A gap may miss a whole number of steps by this fraction of a step, as after single precision.
_LATTICE_TOLERANCE = 0.02
# In a gap of more steps than this, the error in the step adds up to more than that tolerance.
_MAX_STEPS_IN_GAP = 1000
# This fraction of the gaps, or of the rows, must fit the lattice. The rest allows for a few values
# that were imputed, or recorded more finely.
_MIN_FRACTION_ON_LATTICE = 0.9
# A coarser step is looked for among this many of a column's commonest values.
_COMMONEST = (4, 8, 32)
# The two commonest may be point masses, so this fraction of the other rows must have that step too.
_MIN_OF_OTHERS = 2 / 3
# A missing cell is given this position on the lattice, far from that of any value.
_MISSING_POSITION = -(2.0**61)


class Ties(NamedTuple):
    """The rows of a table that are equal to others.

    Attributes:
        copies: shape (n,), true for each row that repeats an earlier one.
        largest: the number of rows in the largest group of equal rows.
        explained: whether rounding alone would give about this many ties.
    """

    copies: np.ndarray
    largest: int
    explained: bool


def find_resolution(column: np.ndarray) -> float:
    """Return the step that nearly all values of a standardised column share, or else 0.

    A few finely recorded values make the step between distinct values too small. So a coarser one
    is then looked for among the commonest values.
    """
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    step = _step_between(values)
    order = np.argsort(-counts, kind="stable")
    repeated = values[order[counts[order] > 1]]
    if len(repeated) < _COMMONEST[0]:
        return step
    for number in _COMMONEST:
        coarser = _step_between(np.sort(repeated[:number]))
        # The same step comes out a little differently from fewer values.
        if coarser > (1 + _LATTICE_TOLERANCE) * step:
            steps = (values[order] - repeated[0]) / coarser
            is_on = np.abs(steps - steps.round()) < _LATTICE_TOLERANCE
            of_others = np.average(is_on[2:], weights=counts[order][2:])
            of_all = np.average(is_on, weights=counts[order])
            step = (
                coarser
                if of_all >= _MIN_FRACTION_ON_LATTICE and of_others > _MIN_OF_OTHERS
                else step
            )
    return step


def _step_between(values: np.ndarray) -> float:
    """Return the step of the lattice on which these distinct, sorted values lie, or else 0."""
    gaps = np.diff(values)
    gaps = gaps[gaps > _EQUALITY_TOLERANCE]
    if not len(gaps):
        return 0.0
    # The median gap finds the step even if a few values are off the lattice. In a sparse column
    # no two values may be neighbours, so the smallest gap is also tried as one to five steps.
    for step in (np.median(gaps), *(gaps.min() / np.arange(1, 6))):
        countable = gaps[gaps < _MAX_STEPS_IN_GAP * step]
        if len(countable) < len(gaps) / 2:
            continue
        # Refine the step on short gaps first, so that the steps in long gaps are counted rightly.
        for max_steps in (3, 30, _MAX_STEPS_IN_GAP):
            steps = np.round(countable / step)
            on_lattice = (np.abs(countable / step - steps) < _LATTICE_TOLERANCE) & (steps > 0)
            if (used := on_lattice & (steps <= max_steps)).any():
                step = countable[used].sum() / steps[used].sum()
        if on_lattice.mean() >= _MIN_FRACTION_ON_LATTICE:
            return float(step)
    return 0.0


def find_ties(x: np.ndarray, resolution: np.ndarray, coarse: bool) -> Ties:
    """Find the repeated rows, and judge whether rounding explains them.

    It does if about as many pairs of rows lie one step apart as are tied.

    Args:
        x: the standardised rows, of shape (n, p).
        resolution: each column's step, of shape (p,), or 0 where it is not rounded.
        coarse: whether every column is rounded so coarsely that a few ties are to be expected.
    """
    units = np.where(resolution > 0, resolution, _EQUALITY_TOLERANCE)
    multipliers = np.random.default_rng(0).bit_generator.random_raw(len(units)) | np.uint64(1)
    # Hash each row as a linear function of its positions on the lattice. The row one step further
    # along a column then has the same hash plus that column's multiplier.
    hashes = np.zeros(len(x), np.uint64)
    for column, unit, multiplier in zip(x.T, units, multipliers, strict=True):
        missing = np.isnan(column)
        origin = column[missing.argmin()] if len(column) else 0  # This is the first value.
        positions = np.where(missing, _MISSING_POSITION, np.round((column - origin) / unit))
        hashes += positions.astype(np.int64).view(np.uint64) * multiplier
    if len(units) == 1 and not resolution.any():
        # In one long column, distinct values fall within the tolerance, so compare them exactly.
        # Adding 0 turns -0.0 into 0.0, whose bits differ.
        hashes = (x[:, 0] + 0.0).view(np.uint64)
    has_value = ~np.isnan(x).all(1)
    copies = pd.Series(hashes).duplicated().to_numpy() & has_value
    if not copies.any():
        return Ties(copies, 1, True)
    distinct, counts = np.unique(hashes[has_value], return_counts=True)
    # Count the pairs of rows that are one step apart, along the column that has the most of them.
    adjacent_pairs = 0
    for multiplier in multipliers[resolution > 0]:
        neighbour = np.searchsorted(distinct, distinct + multiplier) % len(distinct)
        is_adjacent = distinct[neighbour] == distinct + multiplier
        adjacent_pairs = max(adjacent_pairs, np.sum(counts * counts[neighbour] * is_adjacent))
    # A smooth density gives two adjacent pairs for each tied pair. A sharp peak gives fewer, so
    # allow 1.25 tied pairs for each adjacent one, and two Poisson standard deviations more.
    # Coarse rounding is allowed three further ties, which may occur with no adjacent pair at all.
    tied_pairs = np.sum(counts * (counts - 1) // 2)
    allowance = 3 * coarse + 2 * np.sqrt(adjacent_pairs)
    return Ties(copies, int(counts.max()), bool(tied_pairs <= 1.25 * adjacent_pairs + allowance))


def has_point_mass(column: np.ndarray) -> bool:
    """Return whether a column has a point mass on to which a component could collapse."""
    return find_point_masses(column).can_attract


def are_ties_natural(x: np.ndarray) -> bool:
    """Return whether the columns repeat their values so often that whole rows must repeat too."""
    frame = pd.DataFrame(np.round(x / _EQUALITY_TOLERANCE))

    def fraction_of_pairs_tied(values: pd.Series | pd.DataFrame) -> float:
        counts = values.value_counts(dropna=False).to_numpy()
        return np.sum(counts * (counts - 1)) / (len(x) * (len(x) - 1))

    if_independent = np.prod([fraction_of_pairs_tied(frame[j]) for j in frame])
    # Clusters make the columns dependent, which multiplies the ties. Allow a factor of ten, and
    # another of two for each of the first eight columns.
    return bool(fraction_of_pairs_tied(frame) <= 10 * 2 ** min(x.shape[1], 8) * if_independent)
