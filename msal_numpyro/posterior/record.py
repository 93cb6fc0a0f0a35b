"""The record of a fit. It is frozen, so what is worked out from it can never go stale."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.observed import Observed
from msal_numpyro.errors import InputError
from msal_numpyro.model.learned_prior import LearnedPrior
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.row_weights import with_row_weights
from msal_numpyro.model.variant import Variant
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.draws import PosteriorDraws


class Criteria(NamedTuple):
    """The scores of the point estimate, of which larger is better, and what BIC counts."""

    log_likelihood: float
    bic: float
    icl: float
    n_parameters: int


class Addition(StrEnum):
    """What a user's model may have that makes its rows differ from a plain mixture's."""

    OFFSET = "an offset"
    WEIGHTS = "weights for each row"
    OUTCOME = "an outcome that depends on z"


_OF_ROWS = Addition.OFFSET, Addition.WEIGHTS


class UserSites(NamedTuple):
    """What `fit_model` keeps of a user's model.

    Attributes:
        names: the user's latent sites.
        dims: the dimensions of one draw of each of those, and of the deterministic sites.
        outcomes: the values of the user's observed sites.
        function: the model with its arguments. A file or a pickle cannot hold it.
    """

    names: list[str]
    dims: Mapping[str, list[str]]
    additions: list[Addition]
    outcomes: Mapping[str, np.ndarray]
    function: Callable[[], object] | None = None

    def __reduce__(self) -> tuple:
        return UserSites, self[:-1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """One mixture fitted to one table. `Result` describes the fields that it passes on.

    Attributes:
        table: its `known` indexes the components.
        draws: None for EM.
        learned_prior: the hierarchical prior, if the fit had one.
        user: None unless the model is a user's own.
        stated_memberships: `memberships` as they were saved, or as a user's model gives them.
    """

    table: InputTable
    variant: Variant
    params: Parameters
    classes: np.ndarray
    criteria: Criteria
    diagnostics: Diagnostics
    settings: dict[str, Any]
    draws: PosteriorDraws | None = None
    prior: Prior | None = None
    learned_prior: LearnedPrior | None = None
    selection: pd.DataFrame | None = None
    user: UserSites | None = None
    stated_memberships: np.ndarray | None = None

    @property
    def n_components(self) -> int:
        return len(self.classes)

    @property
    def posterior(self) -> PosteriorDraws:
        """The draws, for whatever cannot do without them."""
        if self.draws is None:
            raise InputError('EM gives no posterior draws. Fit with method="gibbs".')
        return self.draws

    @property
    def site_draws(self) -> dict[str, np.ndarray]:
        """The draws of all the model's sites, by name."""
        return self.variant.to_sites(self.posterior.params) | self.sites

    @property
    def sites(self) -> dict[str, np.ndarray]:
        """The draws of the sites that are not among the parameters."""
        return self.draws.sites if self.draws else {}

    @property
    def additions(self) -> list[Addition]:
        return self.user.additions if self.user else []

    @property
    def known_components(self) -> np.ndarray:
        """(G,): true for the components that have labelled rows."""
        known = self.table.rows.known
        return np.isin(np.arange(self.n_components), () if known is None else known)

    @property
    def modelled(self) -> Observed:
        """The rows as the mixture takes them: transformed, and with any weights of their own."""
        return with_row_weights(self.table.transform.of_rows(self.table.rows), self.sites)

    @property
    def pooled_draws(self) -> Parameters:
        """The draws, with each component's share of all groups together as its weight.

        They have the leading axes (chains, draws). EM's estimate counts as one draw.
        """
        if self.draws is None:
            return take(self.params, np.s_[None, None])
        if "group_pi" not in self.sites:
            return self.draws.params
        pi = np.average(self.sites["group_pi"], 2, self.table.group_sizes)
        return replace(self.draws.params, pi=pi)

    @cached_property
    def ensemble(self) -> Parameters:
        """The draws that predictions average over, on one axis."""
        draws = self.draws.params if self.draws else self.pooled_draws
        return prediction.representative(draws, self.table.rows, self.table.total_rows)

    @cached_property
    def memberships(self) -> np.ndarray:
        """(n, parts, G): each row's probability of being an ordinary row or an outlier of each."""
        if self.stated_memberships is not None:
            return self.stated_memberships
        return prediction.memberships(self.ensemble, self.modelled)

    @property
    def has_offset(self) -> bool:
        """Whether a component's location differs from row to row."""
        return Addition.OFFSET in self.additions or bool(self.table.regressors)

    def require_terms(self, purpose: str) -> None:
        """Refuse a user's model whose offsets and weights the fit does not hold."""
        if self.table.rows.log_weight is None:
            self.require_plain(purpose)

    def require_plain(self, purpose: str, among: Collection[Addition] = _OF_ROWS) -> None:
        """Refuse what a user's model makes meaningless.

        Args:
            purpose: what was asked, to follow "cannot".
            among: the additions that stand in its way. An outcome does not by default, since a row
                whose outcome is unknown follows the plain mixture.
        """
        if reasons := [one for one in self.additions if one in among]:
            raise InputError(
                f"This fit cannot {purpose}: its model has {' and '.join(reasons)}, so a row does "
                "not follow the mixture in params alone. memberships() takes the model's arguments "
                "for new rows. For anything else, give your model and get_samples() to NumPyro."
            )

    def require_locations(self, purpose: str) -> None:
        """Refuse what needs each component to lie in one place."""
        self.require_plain(purpose, [Addition.OFFSET])
        if self.table.regressors:
            raise InputError(
                f"This fit cannot {purpose}: a component's location depends on the regressors. "
                "impute(draws=) gives a row's distribution at any values of them."
            )
