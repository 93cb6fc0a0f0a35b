"""What `fit` returns."""

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.model.parameters import flattened
from msal_numpyro.posterior import prediction, report
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.tables.arguments import check_count, check_probability, check_seed
from msal_numpyro.tables.limits import check_memory
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.table import Table, matching


class Result(Fitted):
    """A fitted mixture, in the data's own units. Made by `fit` and `load`, not by hand.

    Attributes:
        params: posterior means of `pi`, `mu`, `alpha` and `sigma`, or EM's estimates.
        classes: (G,), each component's label: 0 to G - 1 by falling weight, or the user's names.
        log_likelihood, bic, icl: at `params`; larger is better.
        settings: the arguments of the fit, its seed, and the libraries' versions.
        selection: the table of candidates, if the model was chosen among several.
    """

    @property
    def outlier_probabilities(self) -> np.ndarray | None:
        """(n,): each row's probability of being an outlier; None unless `contaminated`."""
        return None if self.params.inflation is None else self._memberships[:, 1].sum(1)

    @property
    def imputed(self) -> np.ndarray | pd.DataFrame:
        """The data, with each missing cell at its posterior mean."""
        return self._like_data(self._imputations[:, 0])

    @property
    def imputed_sd(self) -> np.ndarray | pd.DataFrame:
        """The posterior standard deviation of each missing cell, and 0 for the others."""
        return self._like_data(self._imputations[:, 1])

    @cached_property
    def idata(self) -> Any:
        """The draws, their log-likelihood and the data, for ArviZ."""
        return self.to_arviz()

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        thin: int = 1,
        seed: int | None = 0,
    ) -> Any:
        """`idata`, with the pointwise log-likelihood (for `az.loo`) or predictive draws added."""
        from msal_numpyro.posterior import groups, inference_data

        if self._draws is None:
            raise InputError('EM gives no posterior draws for ArviZ. Fit with method="gibbs".')
        found = groups.base_groups(self, check_count("thin", thin))
        if log_likelihood:
            found["log_likelihood"] = groups.log_likelihood_group(self, thin)
        if posterior_predictive:
            rng = np.random.default_rng(check_seed(seed))
            found["posterior_predictive"] = groups.predictive_group(self, thin, rng)
        return inference_data.from_groups(
            {name: data.copy(deep=True) for name, data in found.items()}
        )

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: estimate, sd, equal-tailed interval, R-hat and bulk ESS."""
        return report.summary(self, check_probability("prob", prob))

    def predict(self, data: Any) -> np.ndarray:
        """The likeliest component of each new row. A frame's columns are matched by name."""
        return self.classes[self.predict_proba(data).argmax(1)]

    def predict_proba(self, data: Any) -> np.ndarray:
        """(n, G): each new row's probability of each component, averaged over the posterior."""
        return prediction.memberships(self._ensemble, Observed(self._rows(data))).sum(1)

    def predict_outlier_proba(self, data: Any) -> np.ndarray:
        """(n,): each new row's probability of being an outlier."""
        if self.params.inflation is None:
            raise InputError("Only a fit with contaminated=True has outlier probabilities.")
        return prediction.memberships(self._ensemble, Observed(self._rows(data)))[:, 1].sum(1)

    def score_samples(self, data: Any) -> np.ndarray:
        """(n,): the log density of each new row's observed cells, at `params`."""
        return pointwise(self.params, Observed(self._rows(data)))[:, 0].copy()

    def sample(self, n: int, seed: int | None = 0, *, return_labels: bool = False) -> Any:
        """(n, p): new rows, each from its own posterior draw; and their labels, on request."""
        rng, n = np.random.default_rng(check_seed(seed)), check_count("n", n, least=0)
        check_memory(5 * n * (len(self.feature_names) + 1), f"{n:,} rows", "Ask for fewer.")
        draws = self._ensemble if self._draws is None else flattened(self._draws)
        x, z = prediction.simulate(draws, rng.integers(len(draws.pi), size=n), rng)
        return (self._like_data(x), self.classes[z]) if return_labels else self._like_data(x)

    def plot(self, features: Any = None, *, ax: Any = None) -> Any:
        """The clusters, as `plots.clusters` draws them. Returns the figure."""
        from msal_numpyro import plots

        return plots.clusters(self, features, ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `load` restores and ArviZ opens."""
        from msal_numpyro import storage

        storage.save(self, path)

    def __repr__(self) -> str:
        return report.describe(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "idata"}

    @cached_property
    def _imputations(self) -> np.ndarray:
        return prediction.impute(self._ensemble, self._observed)

    def _rows(self, data: Any) -> np.ndarray:
        x = matching(data, Table(self._observed.x, self.feature_names, self._named))
        sd = np.sqrt(np.diagonal(self.params.sigma, 0, 1, 2)).min(0)
        if (far := np.abs(x - self.params.mu[0]) > 1e100 * sd).any():
            row, column = np.argwhere(far)[0]
            raise InputError(
                f"Column {self.feature_names[column]!r} has {x[row, column]:g} in row {row} "
                "(counted from 0), too far from the fitted data for its density to be computed."
            )
        return x

    def _like_data(self, values: np.ndarray) -> np.ndarray | pd.DataFrame:
        return pd.DataFrame(values, columns=list(self.feature_names)) if self._named else values


def load(path: str | os.PathLike[str]) -> Result:
    """Restore a result that `Result.save` wrote."""
    from msal_numpyro import storage

    return storage.load(path, Result)
