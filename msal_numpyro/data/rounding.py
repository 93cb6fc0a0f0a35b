"""Decide which cells of a table are treated as rounded, and to what resolution.

The true value of a rounded cell is a latent variable within an interval around the recorded one.
That matters because the density is unbounded at a component's location, so tied rows that were
taken as exact would draw the location on to themselves.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data import ties
from msal_numpyro.errors import InputError
from msal_numpyro.errors.problems import Problem

# A row that repeats more often than rounding explains is blurred over an interval of this many
# within-cluster standard deviations: enough to part the copies, but adding about 1% to a variance.
_BLUR_WIDTH = 0.4
# The within-cluster spread comes from k-means, whose clusters need about this many rows each.
_ROWS_PER_CLUSTER = 40
# Only a rough spread is needed, so this many clusters are enough for any table.
_MAX_CLUSTERS = 6


class TieCounts(NamedTuple):
    """A summary of the tied rows of all processes.

    Attributes:
        copies: the number of rows that repeat an earlier one.
        largest: the number of rows in the largest group of equal rows.
        explained: whether rounding alone would give about this many ties.
    """

    copies: int
    largest: int
    explained: bool


class Cells(NamedTuple):
    """How a fit will treat the cells of a table, in standardised units.

    Attributes:
        steps: each column's resolution, of shape (p,), or 0 where it is taken as exact.
        resolution: the width of each cell's interval, which broadcasts to (n, p). It is None if
            every cell is exact.
        repeated_rows: the number of repeated rows, if rounding does not explain them, or else 0.
        problems: what to warn of.
    """

    steps: np.ndarray
    resolution: np.ndarray | None
    repeated_rows: int
    problems: tuple[Problem, ...]


class Lattice:
    """The steps to which the columns of a standardised table were rounded.

    Args:
        sample: a subsample of the rows, of shape (m, p).
        given: the user's resolutions, of shape (p,), with NaN where one is to be found.
        num_rows: the number of rows in the whole table.
        within_spread: a function of rows and a number of clusters, which returns each column's
            standard deviation within those clusters.
        transformed: shape (p,), true for the columns that are transformed. There a step is widest
            among the small values, and always matters.

    Attributes:
        steps: each column's step, of shape (p,), or 0 if it has none.
        matters: for each column, whether its step is large enough to affect a fit.
    """

    def __init__(
        self,
        sample: np.ndarray,
        given: np.ndarray,
        num_rows: int,
        within_spread: Callable[[np.ndarray, int], np.ndarray],
        transformed: np.ndarray | bool = False,
    ) -> None:
        self._sample = sample
        self._given = given
        self._within_spread = within_spread
        self.steps = np.where(given > 0, given, [ties.find_resolution(c) for c in sample.T])
        self.matters = self.steps > 0
        if self.matters.any():
            # The rows determine a location to about spread / sqrt(n). If the step is larger than
            # that, the location is drawn to a point of the lattice.
            self.matters = self.steps * np.sqrt(num_rows) > self._spread
            # If the other columns fix this one to within a step or two, as with percentages that
            # sum to 100, then rounding is all the variation that it has left.
            self.matters |= 2 * self.steps > spread_given_others(sample)
            self.matters |= transformed & (self.steps > 0)

    def cells(self, copies: np.ndarray, counts: TieCounts, can_round: bool, counted: bool) -> Cells:
        """Choose the resolution of every cell.

        Args:
            copies: shape (n,), true for each row of this process that repeats an earlier one.
            counts: the summary of the ties in all processes.
            can_round: whether the method of fitting supports rounded cells, which EM does not.
            counted: whether the user gave `counts=`, and so already knows that rows repeat.
        """
        p = len(self.steps)
        automatic = np.isnan(self._given)
        is_rounding = can_round and bool(automatic.any() or self._given.any())
        matters = self.matters
        # With three or more columns, a few tied rows make the posterior improper if they are taken
        # as exact, so then every step counts, however small.
        if p >= 3 and counts.copies and counts.explained:
            matters = self.steps > 0
        found = np.where(matters, self.steps, 0)
        steps = np.where(automatic, found, self._given) if is_rounding else np.zeros(p)
        resolution = steps if steps.any() else None
        if counts.copies and not counts.explained:
            # The density of one column is finite, so its copies need no blur.
            is_blurred = is_rounding and p > 1
            if is_blurred:
                blurred = np.maximum(steps, _BLUR_WIDTH * self._spread)
                resolution = np.where(copies[:, None], blurred, steps)
            if counted and is_rounding:
                return Cells(steps, resolution, counts.copies, ())
            if self.steps.all() and ties.are_ties_natural(self._sample):
                problem = Problem("coarse_values", {"count": counts.copies})
            else:
                problem = Problem("repeated_rows", {"count": counts.copies, "blurred": is_blurred})
            return Cells(steps, resolution, counts.copies, (problem,))
        # At a distance r from a location the density grows as r^(2 - p). With k tied rows, the
        # integral over the location therefore diverges once k (p - 2) >= p.
        if can_round and resolution is None and counts.largest * (p - 2) >= p:
            return Cells(steps, None, 0, (Problem("improper_posterior", {"count": counts.copies}),))
        return Cells(steps, resolution, 0, ())

    @cached_property
    def _spread(self) -> np.ndarray:
        """Each column's standard deviation within clusters."""
        n_clusters = int(np.clip(len(self._sample) // _ROWS_PER_CLUSTER, 1, _MAX_CLUSTERS))
        return self._within_spread(self._sample, n_clusters)


def given_resolutions(rounding: object, names: tuple[str, ...]) -> np.ndarray:
    """Return `rounding=` as a resolution for each column: 0 if exact, NaN if it is to be found."""
    if isinstance(rounding, str) and rounding in ("auto", "off"):
        rounding = rounding == "auto"
    if rounding is None or isinstance(rounding, bool | np.bool_):
        return np.full(len(names), np.nan if rounding else 0.0)
    if isinstance(rounding, Mapping | pd.Series):
        by_name = {str(name): value for name, value in rounding.items()}
        if unknown := [name for name in by_name if name not in names]:
            raise InputError(f"rounding names {unknown}, which are not among the columns {names}.")
        values = [by_name.get(name, "auto") for name in names]
    else:
        values = np.array(rounding, object).tolist()
        values = values if isinstance(values, list) else [values] * len(names)
    automatic = [isinstance(value, str) and value == "auto" for value in values]
    valid = [isinstance(value, Real) and 0 <= float(value) < np.inf for value in values]
    if len(values) != len(names) or not all(np.logical_or(automatic, valid)):
        raise InputError(
            f'rounding must be "auto", None, a resolution of at least 0, one for each of the '
            f"{len(names)} columns, or a dict by column; got {rounding!r}."
        )
    return np.array(
        [np.nan if auto else v for v, auto in zip(values, automatic, strict=True)], float
    )


def spread_given_others(sample: np.ndarray, rows_per_column: int = 3) -> np.ndarray:
    """Return each column's residual standard deviation in a regression on the others."""
    complete = sample[~np.isnan(sample).any(1)]
    p = sample.shape[1]
    # With fewer rows, the regression would fit too well.
    if len(complete) < max(rows_per_column * p, p + 2):
        return np.full(p, np.inf)
    covariance = np.atleast_2d(np.cov(complete.T))
    # A tiny ridge keeps the inverse finite when columns are collinear.
    ridge = np.diag(1e-12 * (1 + np.diag(covariance)))
    return np.diag(np.linalg.inv(covariance + ridge)) ** -0.5
