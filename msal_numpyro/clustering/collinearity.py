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
# A regression on few rows fits closely by chance, so it must then fit exactly, but for the error of
# a number that was written with six significant digits.
_RELATIVE_ERROR = 1e-5
# A slope of this many standard errors does not arise by chance among dozens of unrelated columns.
_SIGNIFICANT = 4


class Sample(NamedTuple):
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
    ) -> "Sample":
        """Transform rows that were rounded to these `steps`. Only `kept` columns get a unit."""
        x = transform.forward(rows)
        unit = np.zeros(len(steps))
        within = within_spread(x[:, kept], CLUSTERS_FOR_SPREAD, n_starts=1)
        unit[kept] = within * centre_and_scale(x[:, kept])[1]
        return cls(transform, x, 2 * (transform.forward(rows + steps / 2) - x), unit)

    def collinear(
        self, kept: list[int], limit: float, fixed: Sequence[int] = ()
    ) -> list["Dependence"]:
        """Return the `kept` columns that each other, and any in `fixed`, give within `limit`."""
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
        closely = limit if len(complete) >= 3 * len(kept) else _RELATIVE_ERROR
        dropped = []
        while len(kept) > 1:
            is_given = (spread_given_others(complete[:, kept], 1) < closely) & ~np.isin(kept, fixed)
            if not is_given.any():
                break
            dropped.append(kept.pop(np.flatnonzero(is_given)[-1]))
        if not dropped:
            return {}
        all_slopes = np.linalg.lstsq(complete[:, kept], complete[:, dropped])[0]
        precisions = np.sqrt(len(complete)) * spread_given_others(complete[:, kept], 1)
        found = {}
        for j, slopes in zip(dropped, all_slopes.T, strict=True):
            errors = np.std(complete[:, j] - complete[:, kept] @ slopes) / precisions
            negligible = MAX_RESIDUAL * max(np.abs(slopes).max(), limit)
            is_involved = np.abs(slopes) > np.maximum(negligible, _SIGNIFICANT * errors)
            others = sorted(np.compress(is_involved, kept).tolist())
            # The complete rows may be those of one cluster, so the relation is tried on the rest.
            tried = x[~np.isnan(x[:, [j, *others]]).any(1)]
            residual = tried[:, j] - np.nan_to_num(tried[:, kept]) @ slopes
            if not others or np.sqrt(np.mean(residual**2)) > 3 * limit:
                continue
            # A residual that has a gap, which rounding does not explain, parts two clusters.
            rounding = steps[j] + np.abs(slopes) @ steps[kept]
            if np.ptp(residual) < rounding + _RELATIVE_ERROR or clear_gap(residual) is None:
                found[j] = others
        return found


class Dependence(NamedTuple):
    """A column that some others give, by their positions, with the sample that shows it.

    Attributes:
        reason: what to tell the user in place of those others' names.
    """

    column: int
    others: list[int]
    sample: Sample
    reason: str = ""

    @property
    def columns(self) -> list[int]:
        """The column, and then the others."""
        return [self.column, *self.others]

    def relation(self) -> Relation | None:
        """Return the linear relation among the columns, if it holds in each row up to rounding.

        A relation that holds only roughly may give a small part with an error as large as itself.
        """
        is_complete = ~np.isnan(self.sample.x[:, self.columns]).any(1)
        cells = np.ix_(is_complete, self.columns)
        x = self.sample.x[cells]
        centre = x.mean(0)
        scale = x.std(0)
        if not scale.all():
            return None
        standard = (x - centre) / scale
        coefficients = np.r_[-1, np.linalg.lstsq(standard[:, 1:], standard[:, 0])[0]] / scale
        residuals = np.abs((x - centre) @ coefficients)
        # The estimated coefficients have errors too, so the whole step is allowed.
        errors = self.sample.steps[cells] + _RELATIVE_ERROR * (np.abs(x) + scale)
        if np.any(residuals > errors @ np.abs(coefficients)):
            return None
        transform = self.sample.transform.of_columns(self.columns)
        # Another row may have a larger error than any of these.
        error = 2 * float(residuals.max()) + _RELATIVE_ERROR
        return Relation(transform, *np.array([coefficients, centre, np.ptp(x, 0)]).tolist(), error)
