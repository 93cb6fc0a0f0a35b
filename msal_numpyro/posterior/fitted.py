"""A fit as plain values: what plots, reports and files are made from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.messages import RowNumber
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variant import Variant, variant_named
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.tables import censoring
from msal_numpyro.tables.frame_labels import FrameLabels
from msal_numpyro.tables.limits import check_memory
from msal_numpyro.tables.new_limits import limits_for_rows
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.table import Table, matching


@dataclass(eq=False, repr=False, kw_only=True)
class Fitted:
    """In the data's own units. `_sites` has the draws of the model's sites beyond `_draws`."""

    params: Parameters
    classes: np.ndarray
    feature_names: tuple[str, ...]
    log_likelihood: float
    bic: float
    icl: float
    diagnostics: Diagnostics
    prior: Prior | None
    settings: dict[str, Any]
    selection: pd.DataFrame | None = None
    _observed: Observed
    _named: bool
    _total_rows: int
    _frame_labels: FrameLabels = field(default_factory=FrameLabels)
    _draws: Parameters | None = None
    _trace: np.ndarray | None = None
    _sites: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def n_components(self) -> int:
        return len(self.classes)

    @property
    def covariance(self) -> str:
        return self.settings["covariance"]

    @property
    def family(self) -> str:
        return self._variant.family

    @property
    def n_parameters(self) -> int:
        """The count of free parameters in BIC and ICL."""
        return self._variant.count_free(*self.params.mu.shape)

    @property
    def converged(self) -> bool:
        return self.diagnostics.converged

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(n, G): each row's probability of each component, averaged over the posterior."""
        return self._memberships.sum(1)

    @cached_property
    def labels(self) -> np.ndarray:
        """(n,): each row's likeliest component."""
        return self.classes[self.probabilities.argmax(1)]

    @property
    def _variant(self) -> Variant:
        return variant_named(self.settings)

    @cached_property
    def _ensemble(self) -> Parameters:
        if self._draws is None:
            return take(self.params, None)
        return prediction.representative(self._draws, self._total_rows)

    @cached_property
    def _memberships(self) -> np.ndarray:
        return prediction.memberships(self._ensemble, self._observed)

    @property
    def _known_components(self) -> np.ndarray:
        """(G,): which have labelled rows."""
        known = self._observed.known
        return np.isin(np.arange(self.n_components), () if known is None else known)

    def _count(self, rows: np.ndarray) -> int:
        """How many rows were seen, of those in a mask."""
        counts = self._observed.counts
        return int(rows.sum() if counts is None else counts[rows].sum())

    def _memberships_of(self, data: Any, limits: Any) -> np.ndarray:
        return prediction.memberships(self._ensemble, self._new_rows(data, limits)[1])

    def _new_rows(
        self, data: Any, limits: Any, *, imputing: bool = False
    ) -> tuple[Table, Observed]:
        """In the fitted columns, censored at the fit's limits where `limits` names no others."""
        if shape := getattr(data, "shape", ()):  # Check before the table is copied.
            numbers = shape[0] * (4 * len(self.feature_names) + 2 * self.n_components)
            check_memory(numbers, f"{shape[0]:,} new rows", "Pass them in smaller batches.")
        names, table = self.feature_names, matching(data, self.feature_names, self._named)
        own, messages = limits_for_rows(
            table, names, limits, self._observed, self.settings, blanks_expected=imputing
        )
        for message in messages:
            warn(DataWarning(message))
        x, censored = censoring.censor(table.values, names, own)
        sd = np.sqrt(np.diagonal(self.params.sigma, 0, 1, 2)).min(0)
        if (far := np.abs(x - self.params.mu[0]) > 1e100 * sd).any():
            row, column = np.argwhere(far)[0]
            raise InputError(
                f"Column {names[column]!r} has {x[row, column]:g} ",
                RowNumber(int(row), within=True),
                ", too far from the fitted data for its density to be computed.",
            )
        rows, steps = Observed(x, censored=censored), np.array(self.diagnostics.rounding)
        if censored is not None and steps.any():  # a limit ends where it did in the fit
            anchor = np.fmin.reduce(self._observed.uncensored())
            rows = rows._replace(x=rows.with_resolution(0 * steps, steps, anchor).edges())
        return table, rows
