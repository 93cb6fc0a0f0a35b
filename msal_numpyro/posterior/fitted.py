"""A fit as plain values: what plots, reports and files are made from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.messages import RowNumber
from msal_numpyro.model.group_weights import mean_group_pi
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variant import Variant, variant_named
from msal_numpyro.posterior import prediction, shares
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.valleys import ValleyRule
from msal_numpyro.tables import annotated, censoring
from msal_numpyro.tables.frame_labels import FrameLabels
from msal_numpyro.tables.labels import Label
from msal_numpyro.tables.limits import check_memory
from msal_numpyro.tables.new_limits import limits_for_rows
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.per_row import new_groups
from msal_numpyro.tables.table import Table, matching
from msal_numpyro.tables.transforms import Transform, read_transform


@dataclass(eq=False, repr=False, kw_only=True)
class Fitted:
    """The values that a `Result` holds. `Result` lists the public ones.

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
    def _variant(self) -> Variant:
        return variant_named(self.settings)

    @cached_property
    def _transform(self) -> Transform:
        # The settings leave nothing open, so no rows are needed to settle it.
        blank = np.empty((1, len(self.feature_names)))
        return read_transform(self.settings.get("transform"), self.feature_names, blank, blank[0])

    @property
    def _limits(self) -> np.ndarray:
        """(2, p): each column's lower and upper limit, if that is one number, or else infinity."""
        limits = censoring.read_limits(self.settings.get("limits"), self.feature_names, 0)
        return np.transpose([limits.get(name, [-np.inf, np.inf]) for name in self.feature_names])

    @property
    def _modelled(self) -> Observed:
        """The rows as the mixture takes them: transformed, and with their groups' weights."""
        return self._transform.of_rows(self._observed).with_weights(mean_group_pi(self._sites))

    @property
    def _group_names(self) -> list[Label]:
        return self.settings.get("groups", [])

    @property
    def _group_sizes(self) -> np.ndarray:
        """The number of rows in each group. Rows without groups are one."""
        rows = self._observed
        return np.ones(1) if rows.group is None else np.bincount(rows.group, rows.copies)

    @property
    def _is_subsampled(self) -> bool:
        """Whether rows other than strays were left out of the fit."""
        rows = self._observed
        left_out = rows.fitted_copies < rows.copies
        return bool((left_out if rows.stray is None else left_out & ~rows.stray).any())

    @property
    def _pooled_draws(self) -> Parameters | None:
        """The draws, with each component's share of all groups together as its weight."""
        if self._draws is None or mean_group_pi(self._sites) is None:
            return self._draws
        return replace(self._draws, pi=np.average(self._sites["group_pi"], 2, self._group_sizes))

    @cached_property
    def _ensemble(self) -> Parameters:
        """The draws that predictions average over, on one axis. EM has only its estimate."""
        if self._draws is None:
            return take(self.params, None)
        return prediction.representative(self._draws, self._observed, self._total_rows)

    @cached_property
    def _memberships(self) -> np.ndarray:
        return prediction.memberships(self._ensemble, self._modelled)

    @cached_property
    def _pooled_probabilities(self) -> np.ndarray:
        """The fitted rows' probabilities of each component, given their values and not their group.

        A population that is shifted in some groups takes two components. Given the group they are
        never confused, however close they lie, so their overlap is judged without it.
        """
        is_fitted = self._observed.fitted_copies > 0
        if self._observed.group is None:
            return self._memberships[is_fitted].sum(1)
        rows = self._modelled.take(is_fitted)._replace(group=None, log_weight=None)
        return prediction.memberships(self._ensemble, rows).sum(1)

    @cached_property
    def _valley_rule(self) -> ValleyRule:
        self._require_plain("look for valleys between its components", of_components=True)
        sizes = self._observed.fitted_copies @ self._memberships.sum(1)
        return ValleyRule(self.params, sizes, np.flatnonzero(self._known_components))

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

    def _memberships_of(self, data: object, limits: object, groups: object = None) -> np.ndarray:
        """Return `_memberships` for new rows. `Result.predict` describes the arguments."""
        table, recorded = self._new_rows(data, limits)
        rows = self._transform.of_rows(recorded)
        if groups is None and (column := self._group_column):
            groups = annotated.named_column(data, column)
        if groups is None:
            return prediction.memberships(self._ensemble, rows)
        if not self._group_names:
            raise InputError("groups= needs a fit that was made with groups=.")
        if isinstance(groups, str) and annotated.named_column(data, groups) is not None:
            groups = annotated.named_column(data, groups)
        if isinstance(groups, str) and groups == self._group_column:
            raise InputError(f"groups={groups!r} names no column of the new rows.")
        group, positions = new_groups(
            groups, table.frame_labels.rows, len(rows.x), self._group_names
        )
        # A new group has the position -1, and starts from the common weights.
        weights = np.vstack([self._sites["group_pi"].mean((0, 1)), self.params.pi])[positions]
        rows = rows._replace(group=group)
        found = prediction.memberships(self._ensemble, rows.with_weights(weights))
        concentration = np.median(self._sites["group_concentration"])
        for index in compress(shares.rows_by_group(rows), np.less(positions, 0)):
            before = found[index].sum(1)
            after = shares.under_group_weights(
                before, self.params.pi, np.ones(len(index)), concentration
            )
            found[index] *= (after / np.maximum(before, 1e-300))[:, None]
        return found

    @property
    def _group_column(self) -> str | None:
        return self.settings.get("group_column") or self.settings.get("reading", {}).get("groups")

    def _table_like(self, data: object) -> Table:
        """Return the fitted columns of other data."""
        names = self.feature_names
        if annotated.is_anndata(data):
            wanted = names if self._named else None
            if absent := [name for name in wanted or () if name not in data.var_names]:
                raise InputError(f"The AnnData lacks the fitted variables {absent}.")
            data = annotated.measurements(data, self.settings.get("layer"), wanted)
        if shape := getattr(data, "shape", ()):  # Check before the table is copied.
            numbers = shape[0] * (4 * len(names) + 2 * self.n_components)
            check_memory(numbers, f"{shape[0]:,} new rows", "Pass them in smaller batches.")
        return matching(data, names, self._named)

    def _new_rows(
        self, data: object, limits: object, *, imputing: bool = False
    ) -> tuple[Table, Observed]:
        """Return new rows in the user's units, censored at `limits` or else at the fit's."""
        self._require_plain("take new rows")
        names = self.feature_names
        table = self._table_like(data)
        own, messages = limits_for_rows(
            table, names, limits, self._observed, self.settings, blanks_expected=imputing
        )
        for message in messages:
            warn(DataWarning(message))
        x, censored = censoring.censor(table.values, names, own)
        self._transform.check(x)
        sd = np.sqrt(np.diagonal(self.params.sigma, 0, 1, 2)).min(0)
        if (far := np.abs(self._transform.forward(x) - self.params.mu[0]) > 1e100 * sd).any():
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
