"""Find the columns that are linear functions of others, as they stand or once transformed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msal_numpyro.clustering.dithering import CLUSTERS_FOR_SPREAD
from msal_numpyro.data.gaps import clear_gap
from msal_numpyro.data.imputation import Relation
from msal_numpyro.data.rounding import spread_given_others
from msal_numpyro.data.standardisation import centre_and_scale
from msal_numpyro.data.transforms import Transform
from msal_numpyro.model.prior import within_spread

# A column is redundant if the others give it to within this fraction of its spread in a cluster,
# as they do a rounded copy in other units. A mixture would spend its components on that residual.
MAX_RESIDUAL = 0.01
# A number that was written with six significant digits has up to this relative error.
_RELATIVE_ERROR = 1e-5
# A slope of this many standard errors does not arise by chance among dozens of unrelated columns.
_MIN_T_STATISTIC = 4
# A regression fits further rows worse than its own, so their residual may be this many limits.
_RESIDUAL_ALLOWANCE = 4
# A few incomplete rows may lie near a skipping sum by chance, but seldom this many times nearer.
_MIN_ERROR_RATIO = 4


class TransformedRows(NamedTuple):
    """Some rows of a table, under a transform in which its columns may be collinear.

    Attributes:
        x: (n, p), the transformed rows, with NaN in the missing and the censored cells.
        steps: (n, p), the width of the interval to which each of those cells was rounded.
        unit: (p,), each column's spread within clusters.
    """

    transform: Transform
    x: np.ndarray
    steps: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(
        cls, rows: np.ndarray, steps: np.ndarray, transform: Transform, kept: list[int]
    ) -> "TransformedRows":
        """Transform rows that were rounded to these `steps`. Only `kept` columns get a unit."""
        x = transform.forward(rows)
        unit = np.zeros(len(steps))
        within = within_spread(x[:, kept], CLUSTERS_FOR_SPREAD, n_starts=1)
        unit[kept] = within * centre_and_scale(x[:, kept])[1]
        return cls(transform, x, 2 * (transform.forward(rows + steps / 2) - x), unit)

    def collinear(
        self, kept: list[int], limit: float, fixed: Sequence[int] = ()
    ) -> list["Dependence"]:
        """Return the `kept` columns that the other ones, with any `fixed`, give within `limit`."""
        is_seen = ~np.isnan(self.x)
        counts = is_seen.sum(0)
        # The last of some columns that give each other is dropped, so those with NaN go to the end.
        ordered = [j for j in (*fixed, *sorted(kept, key=lambda j: -counts[j])) if self.unit[j] > 0]
        # A regression needs complete rows, of which one sparse column may leave none. So each
        # column is first tried with those that most of its rows have.
        go_together = 2.0 * is_seen.T @ is_seen > counts[:, None]
        found: dict[int, list[int]] = {}
        for is_tried in np.unique(np.vstack([go_together[ordered], counts > 0]), axis=0):
            tried = [j for j in ordered if is_tried[j] and j not in found]
            found |= self._among(tried, limit, fixed)
        return [Dependence(j, others, self) for j, others in found.items()]

    def _among(self, kept: list[int], limit: float, fixed: Sequence[int]) -> dict[int, list[int]]:
        """Regress columns on each other in their complete rows. The `fixed` ones stay."""
        unit = np.where(self.unit > 0, self.unit, np.nan)
        is_complete = ~np.isnan(self.x[:, kept]).any(1)
        if not is_complete.any():
            return {}
        x = (self.x - self.x[is_complete].mean(0)) / unit
        complete = x[is_complete]
        steps = np.fmax.reduce(self.steps) / unit
        # A regression on few rows fits closely by chance, so it must then fit exactly.
        max_residual = limit if len(complete) >= 3 * len(kept) else _RELATIVE_ERROR
        dropped = []
        while len(kept) > 1:
            is_given = (spread_given_others(complete[:, kept], 1) < max_residual) & ~np.isin(
                kept, fixed
            )
            if not is_given.any():
                break
            dropped.append(kept.pop(np.flatnonzero(is_given)[-1]))
        found = {}
        # A column that must stay after all may help to give those that were dropped before it.
        for j in reversed(dropped):
            if others := _predictors(x, complete, steps, j, kept, limit):
                found[j] = others
            else:
                kept.append(j)
        return found


def _predictors(
    x: np.ndarray, complete: np.ndarray, steps: np.ndarray, j: int, kept: list[int], limit: float
) -> list[int]:
    """Return the `kept` columns that give column j, or none if it tells more than they do.

    The rows `x`, the `complete` ones among them and the `steps` are in units of spread.
    """
    slopes = np.linalg.lstsq(complete[:, kept], complete[:, j])[0]
    noise = np.std(complete[:, j] - complete[:, kept] @ slopes)
    errors = noise / np.sqrt(len(complete)) / spread_given_others(complete[:, kept], 1)
    negligible = MAX_RESIDUAL * max(np.abs(slopes).max(), limit)
    is_involved = np.abs(slopes) > np.maximum(negligible, _MIN_T_STATISTIC * errors)
    others = sorted(np.compress(is_involved, kept).tolist())
    # The complete rows may be those of one cluster, so the relation is tried on the rest.
    tried = x[~np.isnan(x[:, [j, *others]]).any(1)]
    residual = tried[:, j] - np.nan_to_num(tried[:, kept]) @ slopes
    if np.sqrt(np.mean(residual**2)) > _RESIDUAL_ALLOWANCE * limit:
        return []
    # A residual that has a gap, which rounding does not explain, parts two clusters.
    rounding = steps[j] + np.abs(slopes) @ steps[kept]
    is_rounding = np.ptp(residual) < rounding + _RELATIVE_ERROR
    return others if is_rounding or clear_gap(residual) is None else []


class Dependence(NamedTuple):
    """A column that some others give, by their positions, with the sample that shows it.

    Attributes:
        reason: what to tell the user in place of those others' names.
    """

    column: int
    others: list[int]
    sample: TransformedRows
    reason: str = ""

    @property
    def columns(self) -> list[int]:
        """The column, and then the others."""
        return [self.column, *self.others]

    def _complete(self, values: np.ndarray) -> np.ndarray:
        """Return these columns of some `values`, in the sample's rows that have them all."""
        is_complete = ~np.isnan(self.sample.x[:, self.columns]).any(1)
        return values[np.ix_(is_complete, self.columns)]

    def _slopes(self) -> np.ndarray:
        """Return the slopes of the column's regression on the others."""
        x = self._complete(self.sample.x)
        unit = self.sample.unit[self.columns]
        standard = (x - x.mean(0)) / unit
        return np.linalg.lstsq(standard[:, 1:], standard[:, 0])[0] * unit[0] / unit[1:]

    def relation(self) -> Relation | None:
        """Return the linear relation among the columns, if it holds in each row up to rounding.

        A relation that holds only roughly may give a small part with an error as large as itself.
        """
        x = self._complete(self.sample.x)
        centre = x.mean(0)
        coefficients = np.r_[-1, self._slopes()] / self.sample.unit[self.column]
        residuals = np.abs((x - centre) @ coefficients)
        # The estimated coefficients have errors too, so the whole step is allowed.
        errors = self._complete(self.sample.steps) + _RELATIVE_ERROR * (np.abs(x) + x.std(0))
        if np.any(residuals > errors @ np.abs(coefficients)) or not coefficients.all():
            return None
        transform = self.sample.transform.of_columns(self.columns)
        # Another row may have a larger error than any of these.
        error = 2 * float(residuals.max()) + _RELATIVE_ERROR
        ranges = np.ptp(x, 0)
        return Relation(transform, coefficients.tolist(), centre.tolist(), ranges.tolist(), error)

    def as_total(self) -> "Dependence | None":
        """Return the same relation, solved for any column that is a positive sum of the others.

        Of two copies, that is the one with fewer missing cells.
        """
        if len(self.others) == 1:
            return Dependence(self.others[0], [self.column], self.sample)
        signs = np.sign(np.r_[-1, self._slopes()])
        for total, sign in zip(self.columns, signs, strict=True):
            if np.count_nonzero(signs == sign) == 1:
                return Dependence(total, sorted(set(self.columns) - {total}), self.sample)
        return None

    def skips_cells(self, rows: np.ndarray) -> bool:
        """Return whether, in these incomplete rows, the column sums or averages the parts present.

        It must come much nearer to that than it does in complete rows that are given the same gaps.
        """
        rows = rows[:, self.columns]
        rows = rows[~np.isnan(rows[:, 0]) & np.isnan(rows).any(1)]
        if not len(rows):
            return False
        complete = self._complete(self.sample.x)
        masked = np.where(np.isnan(np.resize(rows, complete.shape)), np.nan, complete)
        slopes = self._slopes()
        intercept = complete.mean(0) @ np.r_[1, -slopes]

        def errors(x: np.ndarray) -> np.ndarray:
            summed = np.nan_to_num(x[:, 1:]) @ slopes
            share = ~np.isnan(x[:, 1:]) @ slopes / slopes.sum()
            averaged = summed / np.where(share == 0, 1, share)
            return np.abs(x[:, 0] - intercept - np.array([summed, averaged])).mean(1)

        return bool(np.any(_MIN_ERROR_RATIO * errors(rows) < errors(masked)))
