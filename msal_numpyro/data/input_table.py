"""The user's table as it was recorded, with all that is needed to treat new rows alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msal_numpyro.data import detection_limits
from msal_numpyro.data.batch_shifts import Alignment
from msal_numpyro.data.categories import CategoricalColumn, Columns
from msal_numpyro.data.frame_labels import FrameLabels
from msal_numpyro.data.known_labels import Label
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.predictors import Predictor
from msal_numpyro.data.source_columns import Source
from msal_numpyro.data.transform_choice import stated_transform
from msal_numpyro.data.transforms import Transform

# These fields are among a fit's settings, under the same names.
_SETTINGS = (
    *("limits", "reading", "limits_by_row", "groups", "group_column", "layer"),
    *("predictors", "regressors", "categorical"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class InputTable:
    """One host's rows, in the user's units.

    Attributes:
        names, named: the columns' names, and whether those are the user's own.
        frame_labels: a frame's index and columns.
        total_rows: the number of rows that were fitted, on all hosts.
        steps: each column's resolution, or 0 where it is exact.
        limits: the limits that are one number for a whole column, in the form of `limits=`.
        limits_by_row: the columns that had a limit for each row.
        groups, group_column: the names of the groups, and of any column that held them.
        layer: the layer of an AnnData that was fitted.
        reading: what `read_table` or the command did to the file's values.
        predictors: the columns on which the weights depend.
        regressors: those on which the locations depend.
        categorical: the fitted columns that are no measurements, and so are not among `names`.
        source: the user's own columns, if these are fewer.
        alignment: the shifts of the batches, if `cluster` has looked for any.
    """

    rows: Observed
    names: tuple[str, ...]
    named: bool
    frame_labels: FrameLabels
    transform: Transform
    total_rows: int = 0
    steps: tuple[float, ...] = ()
    limits: Mapping[str, object] | None = None
    limits_by_row: list[str] = field(default_factory=list)
    groups: list[Label] = field(default_factory=list)
    group_column: str | None = None
    layer: str | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    predictors: list[Predictor] = field(default_factory=list)
    regressors: list[Predictor] = field(default_factory=list)
    categorical: Columns = ()
    source: Source | None = None
    alignment: Alignment | None = None

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], **fields: Any) -> "InputTable":
        """Invert `as_settings`, given the other fields."""
        transform = stated_transform(settings.get("transform"), fields["names"])
        stated = {name: settings[name] for name in _SETTINGS if name in settings}
        for name in ("predictors", "regressors"):
            stated[name] = list(map(Predictor._make, stated.get(name, ())))
        stated["categorical"] = tuple(
            CategoricalColumn(label, tuple(levels), position)
            for label, levels, position in stated.get("categorical", ())
        )
        return cls(transform=transform, **stated, **fields)

    def as_settings(self) -> dict[str, object]:
        """Return those of the fields that are set and are no arrays, in a form for JSON."""
        settings = {name: getattr(self, name) for name in _SETTINGS}
        settings["transform"] = self.transform.as_argument()
        return {name: value for name, value in settings.items() if value}

    def as_source(self) -> Source:
        """Return the fitted columns themselves."""
        return Source(self.rows.x, self.names, self.named, self.transform)

    def as_aligned(self) -> Source:
        """Return the fitted columns, less each row's shift."""
        if self.rows.shift is None:
            return self.as_source()
        values = self.transform.inverse(self.transform.forward(self.rows.x) - self.rows.shift)
        return self.as_source()._replace(values=values)

    @property
    def limit_array(self) -> np.ndarray:
        """(2, p): each column's lower and upper limit, if that is one number, or else infinity."""
        limits = detection_limits.read_limits(self.limits, self.names, 0)
        return np.transpose([limits.get(name, [-np.inf, np.inf]) for name in self.names])

    @property
    def group_sizes(self) -> np.ndarray:
        """The number of rows in each group. Rows without groups are one."""
        rows = self.rows
        return np.ones(1) if rows.group is None else np.bincount(rows.group, rows.copies)
