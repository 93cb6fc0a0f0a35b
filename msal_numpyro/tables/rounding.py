"""Decide which cells of a table are latent positions within a rounding interval."""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.tables import ties

# In standard deviations within a cluster: the width of the cell in which a repeated row is blurred.
_BLUR = 0.4


class TieCounts(NamedTuple):
    """The rows that repeat an earlier one, the largest group, and whether rounding explains it."""

    copies: int
    largest: int
    explained: bool


class Cells(NamedTuple):
    """Each column's resolution (0 if exact), and each cell's, broadcast (None if all are exact)."""

    steps: np.ndarray
    resolution: np.ndarray | None
    repeated_rows: int
    messages: tuple[str, ...]


class Lattice:
    """Each standardised column's step, and whether it `matters` to a fit of `num_rows` rows."""

    def __init__(
        self,
        sample: np.ndarray,
        given: np.ndarray,
        num_rows: int,
        within_spread: Callable[[np.ndarray, int], np.ndarray],
    ) -> None:
        self._sample, self._given, self._within_spread = sample, given, within_spread
        self.steps = np.where(given > 0, given, [ties.find_resolution(c) for c in sample.T])
        self.matters = self.steps > 0
        if self.matters.any():
            # The rows tell an apex to about spread / sqrt(n): a coarser lattice would attract it.
            self.matters = self.steps * np.sqrt(num_rows) > self._spread
            # Columns that fix each other to within a step, as percentages do, leave only the steps.
            self.matters |= 2 * self.steps > _spread_given_others(sample)

    def cells(self, copies: np.ndarray, counts: TieCounts, can_round: bool, counted: bool) -> Cells:
        """`copies` marks this host's repeated rows, which is no news if they were `counted`."""
        given, p = self._given, len(self.steps)
        enabled = can_round and bool(np.isnan(given).any() or given.any())
        matters = self.steps > 0 if p >= 3 and counts.copies and counts.explained else self.matters
        used = np.where(np.isnan(given), self.steps * matters, given) * enabled
        resolution, repeated = (
            used if used.any() else None,
            0 if counts.explained else counts.copies,
        )
        if repeated:
            if enabled:
                resolution = np.where(copies[:, None], np.maximum(used, _BLUR * self._spread), used)
            subject = "1 row repeats" if repeated == 1 else f"{repeated} rows repeat"
            message = f"{subject} an earlier row, more than rounding explains. "
            told = () if counted and enabled else (message + self._advice(enabled),)
            return Cells(used, resolution, repeated, told)
        if can_round and not used.any() and counts.largest * (p - 2) >= p:
            message = (
                f"{counts.copies} rows repeat an earlier row, and without rounding such ties make "
                'the posterior improper. Use rounding="auto".'
            )
            return Cells(used, None, 0, (message,))
        return Cells(used, resolution, 0, ())

    @cached_property
    def _spread(self) -> np.ndarray:
        return self._within_spread(self._sample, int(np.clip(len(self._sample) // 40, 1, 6)))

    def _advice(self, blurred: bool) -> str:
        if self.steps.all() and ties.could_tie_by_chance(self._sample):
            return (
                "That is natural in counts and other coarse values, and each row counts in full. "
                "A SAL mixture is continuous, so a component may form around a common row."
            )
        if blurred:
            return (
                "Each was blurred a little to keep the fit finite, and still counts as a row: if "
                "they are copies, the intervals are too narrow, so remove them."
            )
        return "They make the likelihood unbounded, so remove them if they are copies."


def given_resolutions(rounding: Any, names: tuple[str, ...]) -> np.ndarray:
    """The argument as a resolution for each column, NaN where it is to be found."""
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


def _spread_given_others(sample: np.ndarray) -> np.ndarray:
    """Each column's standard deviation about its regression on the others."""
    complete, p = sample[~np.isnan(sample).any(1)], sample.shape[1]
    if len(complete) < 3 * p:
        return np.full(p, np.inf)
    covariance = np.atleast_2d(np.cov(complete.T))
    ridge = np.diag(1e-12 * (1 + np.diag(covariance)))
    return np.diag(np.linalg.inv(covariance + ridge)) ** -0.5
