"""One candidate model for a table, in standardised units, and the way back to a result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msal_numpyro.errors import FitError, InputError
from msal_numpyro.fitting.dataset import Dataset
from msal_numpyro.fitting.options import Options
from msal_numpyro.fitting.peers import Peers
from msal_numpyro.model.hierarchy import LearnedPrior, learned_prior
from msal_numpyro.model.prior import Prior, checked
from msal_numpyro.parameters import Parameters, count_free
from msal_numpyro.posterior.criteria import Observed, bic_and_icl, pointwise
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.result import Result
from msal_numpyro.tables.checks import check_row_count
from msal_numpyro.tables.labels import as_array, component_names
from msal_numpyro.tables.limits import check_limits


@dataclass(frozen=True)
class Problem:
    """A table, `size` components with these `classes`, and a covariance structure."""

    data: Dataset
    options: Options
    peers: Peers
    size: int
    covariance: str

    def check(self) -> None:
        """Refuse a model that the table cannot support."""
        check_limits(1, 1, self.size)
        check_row_count(self.data.num_rows, len(self.data.names), self.size, self.covariance)
        component_names(self.data.classes, self.size)
        if self.options.prior is not None:
            self.prior()

    @property
    def classes(self) -> list[Any]:
        return component_names(self.data.classes, self.size)

    @property
    def fixed(self) -> np.ndarray:
        """The components that stand for a known class."""
        return np.array([name in self.data.classes for name in self.classes])

    @property
    def scale(self) -> np.ndarray:
        """A sphere stays a sphere only if all columns are scaled alike."""
        scale = self.data.scale
        return np.full_like(scale, scale.max()) if self.covariance == "spherical" else scale

    def prior(self) -> Prior | LearnedPrior:
        """In the data's units."""
        data = self.data
        if self.options.prior is None:
            return learned_prior(data.sample.x, self.size, data.lowest, data.highest)
        if not isinstance(self.options.prior, Prior | LearnedPrior):
            kind = type(self.options.prior).__name__
            raise InputError(f"prior must be a Prior, a LearnedPrior or None, but got a {kind}.")
        prior = checked(self.options.prior, len(data.names))
        if prior.n_components != self.size:
            raise InputError(
                f"prior is for {prior.n_components} components, but n_components is {self.size}."
            )
        return prior

    def numbered(self, rows: Observed) -> Observed:
        """With known classes as component numbers."""
        if rows.known is None:
            return rows
        number = np.array([self.classes.index(name) for name in self.data.classes] + [-1], np.int32)
        return rows._replace(known=number[rows.known])

    def standardised(self, rows: Observed) -> Observed:
        x, resolution, known = self.numbered(rows)
        resolution = None if resolution is None else resolution / self.scale
        return Observed((x - self.data.centre) / self.scale, resolution, known)

    def criteria(self, params: Parameters) -> dict[str, float]:
        """The log-likelihood, BIC and ICL of parameters in the data's units."""
        observed = self.numbered(self.data.own)
        terms = pointwise(params, observed)
        terms[np.isnan(observed.x).all(1), 1] = 0  # a row that holds nothing is not misclassified
        log_likelihood, certainty = map(float, self.peers.sum(terms.sum(0)))
        if not np.isfinite(log_likelihood):
            raise FitError("The estimates have no finite likelihood. Check the prior and the data.")
        free = count_free(self.size, len(self.scale), self.covariance, self.options.contaminated)
        bic, icl = bic_and_icl(log_likelihood, certainty, free, self.data.num_rows)
        return {"log_likelihood": log_likelihood, "bic": bic, "icl": icl}

    def result(self, params: Parameters, diagnostics: Diagnostics, **fields: Any) -> Result:
        data = self.data
        diagnostics = replace(
            diagnostics,
            messages=(*data.cells.messages, *diagnostics.messages),
            rounding=data.cells.rounding,
            repeated_rows=data.cells.repeated_rows,
            missing_cells=data.missing_cells,
        )
        fields.update(self.criteria(params))
        model = {"n_components": self.size, "covariance": self.covariance}
        return Result(
            params=params,
            classes=as_array(self.classes),
            feature_names=data.names,
            diagnostics=diagnostics,
            settings=model | self.options.recorded(),
            _observed=self.numbered(data.own),
            _named=data.named,
            _total_rows=data.num_rows,
            **fields,
        )
