"""A fit as plain values: what plots, reports and files are made from."""

from collections.abc import Callable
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
    """The values that a `Result` holds, in the data's own units. `Result` lists the public ones.

    Attributes:
        _observed: this host's rows, as they were recorded.
        _named: whether the columns had names, by which those of new rows are then matched.
        _total_rows: the number of rows on all hosts.
        _draws: the relabelled draws, with the leading axes (chains, draws); None for EM.
        _trace: (chains, draws), each draw's log-likelihood.
        _statistics: (chains, draws, G), `rows_in_component` and `at_guard`, which the convergence
            rule needs besides the draws. A run that lacks them cannot be added to.
        _sites: the draws of further sites: a learned prior's, the latent variables, a user's own.
            `settings["site_dims"]` may list the dimensions of one draw of each of the user's.
        _log_likelihoods: for `fit_model`, a function from the thinning to each row's log-likelihood
            in each draw. It needs the user's model, and so is not saved.
    """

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
    _statistics: dict[str, np.ndarray] = field(default_factory=dict)
    _sites: dict[str, np.ndarray] = field(default_factory=dict)
    _log_likelihoods: Callable[[int], np.ndarray] | None = None

    @property
    def n_components(self) -> int:
        """The number of components, G."""
        return len(self.classes)

    @property
    def covariance(self) -> str:
        """The structure of the scale matrices: "full", "tied", "diag" or "spherical"."""
        return self.settings["covariance"]

    @property
    def family(self) -> str:
        """The family of the components, as the argument of `fit` names it."""
        return self._variant.family

    @property
    def n_parameters(self) -> int:
        """The count of free parameters in BIC and ICL."""
        return self.settings.get("n_parameters") or self._variant.count_free(*self.params.mu.shape)

    @property
    def converged(self) -> bool:
        """Whether the fit met the convergence rule. If not, `diagnostics` says why."""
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
        """The draws that predictions average over, on one axis. EM has only its estimate."""
        if self._draws is None:
            return take(self.params, None)
        return prediction.representative(self._draws, self._total_rows)

    @cached_property
    def _memberships(self) -> np.ndarray:
        return prediction.memberships(self._ensemble, self._observed)

    @property
    def _known_components(self) -> np.ndarray:
        """(G,): true for the components that have labelled rows."""
        known = self._observed.known
        return np.isin(np.arange(self.n_components), () if known is None else known)

    @property
    def _users_scalars(self) -> dict[str, np.ndarray]:
        """The draws of each number in a user's latent sites, under names such as "slope[0]"."""
        return {
            f"{name}{list(index) or ''}": self._sites[name][:, :, *index]
            for name in self.settings.get("model", {}).get("sites", ())
            for index in np.ndindex(self._sites[name].shape[2:])
        }

    def _require_plain(self, purpose: str, of_components: bool = False) -> None:
        """Refuse what a user's model makes meaningless.

        Args:
            purpose: what was asked, to follow "cannot".
            of_components: whether it needs only the components, which only an offset moves.
        """
        additions = self.settings.get("model", {}).get("additions", ())
        if reasons := [one for one in additions if one == "an offset" or not of_components]:
            raise InputError(
                f"This fit cannot {purpose}: its model has {' and '.join(reasons)}, so a row does "
                "not follow the mixture in params alone. labels and probabilities hold for the "
                "fitted rows. For anything else, use your model with the draws in idata."
            )

    def _count(self, rows: np.ndarray) -> int:
        """Return the number of rows in a mask, counting each as often as it was seen."""
        counts = self._observed.counts
        return int(rows.sum() if counts is None else counts[rows].sum())

    def _memberships_of(self, data: object, limits: object) -> np.ndarray:
        return prediction.memberships(self._ensemble, self._new_rows(data, limits)[1])

    def _new_rows(
        self, data: object, limits: object, *, imputing: bool = False
    ) -> tuple[Table, Observed]:
        """Return new rows in the fitted columns, censored at `limits` or else at the fit's."""
        self._require_plain("take new rows")
        if shape := getattr(data, "shape", ()):  # Check before the table is copied.
            numbers = shape[0] * (4 * len(self.feature_names) + 2 * self.n_components)
            check_memory(numbers, f"{shape[0]:,} new rows", "Pass them in smaller batches.")
        names = self.feature_names
        table = matching(data, names, self._named)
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
        rows = Observed(x, censored=censored)
        steps = np.array(self.diagnostics.rounding)
        # In a rounded column, a censored interval must end where it did in the fit.
        if censored is not None and steps.any():
            # Any recorded value places the rounding grid. The uncensored cells stay exact.
            anchor = np.fmin.reduce(self._observed.uncensored())
            rows = rows._replace(x=rows.with_resolution(0 * steps, steps, anchor).edges())
        return table, rows
