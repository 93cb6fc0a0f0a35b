"""What `fit` returns."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.clusters import Clusters
from msal_numpyro.errors import InputError
from msal_numpyro.model.parameters import Parameters, flattened, marginal, take
from msal_numpyro.posterior import margins, merging, prediction, report
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.tables.arguments import (
    check_count,
    check_flag,
    check_numbers,
    check_probability,
    check_seed,
)
from msal_numpyro.tables.frame_labels import FrameLabels
from msal_numpyro.tables.limits import check_memory
from msal_numpyro.tables.table import column_number

_MARGIN_DRAWS = 400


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
        return self._like_data(self._imputations[:, 0], self._frame_labels)

    @property
    def imputed_sd(self) -> np.ndarray | pd.DataFrame:
        """The posterior standard deviation of each missing cell, and 0 for the others."""
        return self._like_data(self._imputations[:, 1], self._frame_labels)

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

    def predict(self, data: Any, *, limits: Any = None) -> np.ndarray:
        """The likeliest component of each new row. A frame's columns are matched by name.

        Here and below, the fit's own `limits` hold for the columns that the argument leaves out.
        Limits that were given for each row hold only for the fitted table; other rows need theirs.
        """
        return self.classes[self.predict_proba(data, limits=limits).argmax(1)]

    def predict_proba(self, data: Any, *, limits: Any = None) -> np.ndarray:
        """(n, G): each new row's probability of each component, averaged over the posterior."""
        return self._memberships_of(data, limits).sum(1)

    def predict_outlier_proba(self, data: Any, *, limits: Any = None) -> np.ndarray:
        """(n,): each new row's probability of being an outlier."""
        if self.params.inflation is None:
            raise InputError("Only a fit with contaminated=True has outlier probabilities.")
        return self._memberships_of(data, limits)[:, 1].sum(1)

    def score_samples(self, data: Any, *, limits: Any = None) -> np.ndarray:
        """(n,): the log density of each new row's observed cells, at `params`."""
        return pointwise(self.params, self._new_rows(data, limits)[1])[:, 0].copy()

    def impute(self, data: Any, *, return_sd: bool = False, limits: Any = None) -> Any:
        """New rows' fitted columns, with each missing cell at its posterior predictive mean.

        A frame gives a frame with the same index. `return_sd` adds a second of standard deviations.
        """
        table, rows = self._new_rows(data, limits, imputing=True)
        moments = prediction.impute(self._ensemble, rows)
        filled = np.where(np.isnan(table.values), moments[:, 0], table.values), moments[:, 1]
        mean, sd = (_labelled(values, table.frame_labels) for values in filled)
        return (mean, sd) if check_flag("return_sd", return_sd) else mean

    def cdf(
        self, x: Any, feature: Any = None, *, component: Any = None, prob: float | None = None
    ) -> Any:
        """The posterior predictive probability that a new row's `feature` is at most x.

        `component` takes one component in place of the mixture. With `prob`, such as 0.95, the
        answer is a frame of `estimate`, `lower` and `upper`, with a row for each value.
        """
        values, draws = check_numbers("x", x), self._margin(feature, component)
        each = margins.cdf(draws, values.ravel())
        return self._answer(values, "x", each.mean(1), lambda: each, prob)

    def quantile(
        self, levels: Any, feature: Any = None, *, component: Any = None, prob: float | None = None
    ) -> Any:
        """The inverse of `cdf`, at levels between 0 and 1."""
        values, draws = check_numbers("levels", levels), self._margin(feature, component)
        if not ((values > 0) & (values < 1)).all():
            raise InputError(f"levels must lie between 0 and 1; got {levels!r:.60}.")
        found = partial(margins.quantiles, draws, values.ravel())
        return self._answer(
            values, "level", found(pooled=True)[:, 0], lambda: found(pooled=False), prob
        )

    def merge(self, n_clusters: int | None = None) -> Clusters:
        """Join the components into clusters, the most overlapping first.

        By default, until no cluster would lose a fifth of its rows to any other.
        """
        if n_clusters is not None and check_count("n_clusters", n_clusters) > self.n_components:
            raise InputError(
                f"n_clusters is {n_clusters}, but there are only {self.n_components} component(s)."
            )
        rows = self.probabilities, self._observed.counts
        return Clusters(self, merging.joined_components(*rows, self._known_components, n_clusters))

    def sample(self, n: int, seed: int | None = 0, *, return_labels: bool = False) -> Any:
        """(n, p): new rows, each from its own posterior draw; and their labels, on request."""
        rng, n = np.random.default_rng(check_seed(seed)), check_count("n", n, least=0)
        check_memory(5 * n * (len(self.feature_names) + 1), f"{n:,} rows", "Ask for fewer.")
        draws = self._ensemble if self._draws is None else flattened(self._draws)
        x, z = prediction.simulate(draws, rng.integers(len(draws.pi), size=n), rng)
        rows = self._like_data(x, self._frame_labels._replace(rows=None))
        return (rows, self.classes[z]) if return_labels else rows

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

    def _margin(self, feature: Any, component: Any) -> Parameters:
        names, classes = self.feature_names, self.classes.tolist()
        if feature is None and len(names) > 1:
            raise InputError(f"Give feature=, one of the columns {names}.")
        draws = (
            self._ensemble
            if self._draws is None
            else prediction.evenly(flattened(self._draws), _MARGIN_DRAWS)
        )
        draws = marginal(
            draws, [0 if feature is None else column_number(feature, names, "feature")]
        )
        if component is None:
            return draws
        if component not in classes:
            raise InputError(f"component must be one of {classes}; got {component!r}.")
        one = take(draws, np.s_[:, [classes.index(component)]])
        return replace(one, pi=np.ones_like(one.pi))

    def _answer(
        self,
        asked: np.ndarray,
        name: str,
        estimate: np.ndarray,
        draws: Callable[[], np.ndarray],
        prob: Any,
    ) -> Any:
        if prob is None:
            return estimate.reshape(asked.shape)[()]
        if self._draws is None:
            raise InputError('EM gives no intervals. Fit with method="gibbs".')
        outside = (1 - check_probability("prob", prob)) / 2
        lower, upper = np.quantile(draws(), [outside, 1 - outside], axis=1)
        columns = {"estimate": estimate, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(asked.ravel(), name=name))

    def _like_data(self, values: np.ndarray, labels: FrameLabels) -> Any:
        if labels.columns is None and self._named:  # as in a file of format 1
            labels = labels._replace(columns=pd.Index(self.feature_names))
        return values if labels.columns is None else _labelled(values, labels)


def _labelled(values: np.ndarray, labels: FrameLabels) -> Any:
    if labels.columns is None:
        return values if labels.rows is None else pd.Series(values[:, 0], labels.rows)
    return pd.DataFrame(values, labels.rows, labels.columns, copy=True)


def load(path: str | os.PathLike[str]) -> Result:
    """Restore a result that `Result.save` wrote."""
    from msal_numpyro import storage

    return storage.load(path, Result)
