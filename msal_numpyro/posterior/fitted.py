"""A fit as plain values: what plots, reports and files are made from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variants import Variant, variant_named
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.tables.observed import Observed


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
    def n_parameters(self) -> int:
        """The count of free parameters in BIC and ICL."""
        return self._variant.count(*self.params.mu.shape)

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
