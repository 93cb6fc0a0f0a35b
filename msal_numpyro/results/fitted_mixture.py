"""The parameters of a fit, and the distribution that they give to new rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msal_numpyro.data.argument_checks import (
    check_count,
    check_flag,
    check_numbers,
    check_probability,
    check_seed,
)
from msal_numpyro.data.capacity import check_memory
from msal_numpyro.data.conversion import column_number
from msal_numpyro.data.frame_labels import FrameLabels
from msal_numpyro.data.new_rows import NewRows, read_new_rows
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.transforms import Identity
from msal_numpyro.errors import InputError
from msal_numpyro.model.parameters import Parameters, flattened, marginal, take
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.row_weights import with_row_weights
from msal_numpyro.posterior import margins, parameter_table, prediction
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.posterior.effects import effects_table
from msal_numpyro.posterior.partition import memberships_of
from msal_numpyro.posterior.record import Fit
from msal_numpyro.results.labelling import Labelling

if TYPE_CHECKING:
    from msal_numpyro.posterior.inference_data import InferenceData

# An array, a pandas object or a pair of them, as the arguments decide. A union of those types would
# make every caller test for each.
Tabular: TypeAlias = Any

# With this many draws, each end of a 95% interval of `cdf` or `quantile` has ten draws beyond it.
_MARGINAL_DRAWS = 400


class Mixture(Labelling):
    """The base of `Result`. Below, G is the number of components and p that of columns."""

    @property
    def params(self) -> Parameters:
        """The posterior means, or EM's estimates, on the scale of the data or of any transform."""
        return self._fit.params

    @property
    def n_components(self) -> int:
        """The number of components, G."""
        return self._fit.n_components

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the p columns."""
        return self._fit.table.names

    @property
    def covariance(self) -> str:
        """The structure of the scale matrices: "full", "tied", "diag" or "spherical"."""
        return self._fit.variant.scales.name

    @property
    def family(self) -> str:
        """The family of the components, as the argument of `fit` names it."""
        return self._fit.variant.family

    @property
    def prior(self) -> Prior | None:
        """The fixed prior, or one with the shape that was learned; None for EM."""
        return self._fit.prior

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at `params`."""
        return self._fit.criteria.log_likelihood

    @property
    def bic(self) -> float:
        """BIC at `params`. Larger is better."""
        return self._fit.criteria.bic

    @property
    def icl(self) -> float:
        """ICL at `params`. Larger is better."""
        return self._fit.criteria.icl

    @property
    def n_parameters(self) -> int:
        """The count of free parameters in BIC and ICL."""
        return self._fit.criteria.n_parameters

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of the fit, its seed, and the libraries' versions."""
        return self._fit.settings

    @property
    def selection(self) -> pd.DataFrame | None:
        """The table of candidates, if the model was chosen among several."""
        return self._fit.selection

    @property
    def outlier_probabilities(self) -> np.ndarray | None:
        """(n,): each row's probability of being an outlier; None unless `contaminated`."""
        return None if self.params.inflation is None else self._fit.memberships[:, 1].sum(1)

    @property
    def imputed(self) -> np.ndarray | pd.DataFrame:
        """The data, with each missing cell at its posterior mean."""
        return self._like_data(self._imputations[:, 0], self._fit.table.frame_labels)

    @property
    def imputed_sd(self) -> np.ndarray | pd.DataFrame:
        """The posterior standard deviation of each missing cell, and 0 for the others."""
        return self._like_data(self._imputations[:, 1], self._fit.table.frame_labels)

    @cached_property
    def idata(self) -> "InferenceData":
        """The draws, their log-likelihood and the data, for ArviZ."""
        return self.to_arviz()

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        thin: int = 1,
        seed: int | None = 0,
    ) -> "InferenceData":
        """Return the draws for ArviZ, optionally with groups that `idata` lacks.

        Args:
            log_likelihood: add each row's log-likelihood in each draw, as `az.loo` needs.
            posterior_predictive: add a simulated table for each draw.
            thin: keep every `thin`-th draw.
            seed: the seed of the simulated tables. None draws one.

        Returns:
            An `InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on.
        """
        from msal_numpyro.posterior import xarray_groups  # This imports xarray.

        rng = np.random.default_rng(check_seed(seed)) if posterior_predictive else None
        return xarray_groups.for_arviz(self._fit, check_count("thin", thin), log_likelihood, rng)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the posterior of each parameter.

        Args:
            prob: the probability of the equal-tailed intervals.

        Returns:
            A frame with a row for each parameter, and the columns `estimate`, `sd`, `lower`,
            `upper`, and ArviZ's `r_hat` and `ess` (bulk). A fit by EM has only the first.
        """
        return parameter_table.summary(self._fit, check_probability("prob", prob))

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate how the predictors change the odds of the components, after `predictors=`.

        Args:
            prob: the probability of the equal-tailed intervals.

        Returns:
            A frame of `estimate`, `lower` and `upper`, indexed by component and predictor. Each is
            a log odds ratio against the first component: for one unit of a number, or for a
            category, named as in "sex: male", against the column's first.
        """
        return effects_table(self._fit, check_probability("prob", prob))

    def get_samples(self, group_by_chain: bool = False) -> dict[str, np.ndarray]:
        """Give the draws as NumPyro's `MCMC` does, for its `Predictive` and `log_likelihood`.

        Args:
            group_by_chain: keep the chains on a first axis of their own.

        Returns:
            The draws of each site of the model, on the scale of any transform. z and w are among
            them only after `keep_latent=True`. Any `coefficients` are of standardised predictors.
        """
        join = np.array if check_flag("group_by_chain", group_by_chain) else np.concatenate
        return {name: join(draws) for name, draws in self._fit.site_draws.items()}

    def predict_outlier_proba(self, data: object, *, limits: object = None) -> np.ndarray:
        """Give new rows' probabilities of being outliers, for a fit with `contaminated=True`.

        Args:
            data, limits: the new rows and their censoring limits, as for `predict`.

        Returns:
            (n,), averaged over the posterior.
        """
        if self.params.inflation is None:
            raise InputError("Only a fit with contaminated=True has outlier probabilities.")
        return memberships_of(self._fit, self._new_rows(data, limits))[:, 1].sum(1)

    def score_samples(self, data: object, *, limits: object = None) -> np.ndarray:
        """Evaluate the mixture's log density at `params`, with missing cells integrated out.

        Args:
            data, limits: the new rows and their censoring limits, as for `predict`.

        Returns:
            (n,), one value for each row.
        """
        rows = self._new_rows(data, limits).rows
        log_density = pointwise(self.params, self._modelled(rows))[:, 0]
        return log_density + self._fit.table.transform.log_jacobian(rows)

    def impute(self, data: object, *, return_sd: bool = False, limits: object = None) -> Tabular:
        """Fill the missing cells of new rows with their posterior predictive means.

        In a transformed column, the mean is taken on that scale and carried back, which under logs
        gives a geometric mean. So are the two values one standard deviation from it, and half
        their distance is returned as the standard deviation.

        Args:
            data, limits: the new rows and their censoring limits, as for `predict`.
            return_sd: also return each cell's standard deviation, which is 0 if it was given.

        Returns:
            The fitted columns, (n, p); a frame gives a frame with the same index. With
            `return_sd`, a pair of those: the means and the standard deviations.
        """
        table, rows, _ = self._new_rows(data, limits, imputing=True)
        moments = self._moments(rows, self._modelled(rows))
        filled = np.where(np.isnan(table.values), moments[:, 0], table.values)
        mean = _labelled(filled, table.frame_labels)
        sd = _labelled(moments[:, 1], table.frame_labels)
        return (mean, sd) if check_flag("return_sd", return_sd) else mean

    def cdf(
        self,
        x: ArrayLike,
        feature: str | int | None = None,
        *,
        component: object = None,
        prob: float | None = None,
    ) -> Tabular:
        """Give the posterior predictive probability that one column of a new row is at most x.

        Args:
            x: a number, or an array of them.
            feature: the column, by name or position. A table of one column needs none.
            component: one of `classes`, to take that component in place of the mixture.
            prob: the probability of an equal-tailed posterior interval, such as 0.95.

        Returns:
            An array of the shape of `x`. With `prob`, a frame of `estimate`, `lower` and
            `upper`, with a row for each value.
        """
        values = check_numbers("x", x)
        draws, function = self._marginal_draws(feature, component)
        by_draw = margins.cdf(draws, function.forward(values.ravel()))
        return self._estimate_or_intervals(values, "x", by_draw.mean(1), lambda: by_draw, prob)

    def quantile(
        self,
        levels: ArrayLike,
        feature: str | int | None = None,
        *,
        component: object = None,
        prob: float | None = None,
    ) -> Tabular:
        """Give quantiles of one column's posterior predictive distribution, inverting `cdf`.

        Args:
            levels: a number between 0 and 1, or an array of them.
            feature: the column, by name or position. A table of one column needs none.
            component: one of `classes`, to take that component in place of the mixture.
            prob: the probability of an equal-tailed posterior interval, such as 0.95.

        Returns:
            An array of the shape of `levels`. With `prob`, a frame of `estimate`, `lower` and
            `upper`, with a row for each value.
        """
        values = check_numbers("levels", levels)
        draws, function = self._marginal_draws(feature, component)
        if not ((values > 0) & (values < 1)).all():
            raise InputError(f"levels must lie between 0 and 1; got {levels!r:.60}.")

        def by_draw(pooled: bool = False) -> np.ndarray:
            return function.inverse(margins.quantiles(draws, values.ravel(), pooled=pooled))

        estimate = by_draw(pooled=True)[:, 0]
        return self._estimate_or_intervals(values, "level", estimate, by_draw, prob)

    def sample(self, n: int, seed: int | None = 0, *, return_labels: bool = False) -> Tabular:
        """Simulate new rows, each from its own posterior draw.

        Args:
            n: the number of rows.
            seed: the seed of the simulation. None draws one.
            return_labels: also return each row's component.

        Returns:
            (n, p), a frame if the fitted data was one. With `return_labels`, a pair of that and
            the (n,) labels.
        """
        self._fit.require_plain("simulate rows")
        rng = np.random.default_rng(check_seed(seed))
        n = check_count("n", n, least=0)
        check_memory(5 * n * (len(self.feature_names) + 1), f"{n:,} rows", "Ask for fewer.")
        draws = self._flat_draws
        x, z = prediction.simulate(draws, rng.integers(len(draws.pi), size=n), rng)
        rows = self._like_data(
            self._fit.table.transform.inverse(x), self._fit.table.frame_labels._replace(rows=None)
        )
        return (rows, self.classes[z]) if return_labels else rows

    @property
    def _fit(self) -> Fit:
        return self.partition.fit

    @property
    def _flat_draws(self) -> Parameters:
        return flattened(self._fit.draws.params) if self._fit.draws else self._fit.ensemble

    def _new_rows(self, data: object, limits: object, imputing: bool = False) -> NewRows:
        self._fit.require_plain("take new rows")
        return read_new_rows(self._fit.table, data, limits, imputing=imputing)

    def _modelled(self, rows: Observed) -> Observed:
        """Return new rows as the mixture takes them. Only their predictors set their weights."""
        rows = self._fit.table.transform.of_rows(rows)._replace(group=None)
        return with_row_weights(rows, self._fit.sites)

    @cached_property
    def _imputations(self) -> np.ndarray:
        """(n, 2, p): each cell's posterior mean, and then its standard deviation."""
        self._fit.require_terms("impute cells (keep_latent=True keeps their draws as x_latent)")
        return self._moments(self._fit.table.rows, self._fit.modelled)

    def _moments(self, recorded: Observed, modelled: Observed) -> np.ndarray:
        """Return `prediction.impute` in the data's units, given the rows on both scales."""
        mean, sd = np.moveaxis(prediction.impute(self._fit.ensemble, modelled), 1, 0)
        mean = mean if recorded.shift is None else mean + recorded.shift
        inverse = self._fit.table.transform.inverse
        half_range = (inverse(mean + sd) - inverse(mean - sd)) / 2
        sd = np.where(self._fit.table.transform.changes, half_range, sd)
        return np.stack([np.where(np.isnan(recorded.x), inverse(mean), recorded.x), sd], 1)

    def _marginal_draws(
        self, feature: str | int | None, component: object
    ) -> tuple[Parameters, Identity]:
        """Return draws of one column's marginal distribution, and the column's transform."""
        self._fit.require_plain(
            "give a new row's distribution", of_components=component is not None
        )
        names = self.feature_names
        classes = self.classes.tolist()
        if feature is None and len(names) > 1:
            raise InputError(f"Give feature=, one of the columns {names}.")
        draws = prediction.evenly(self._flat_draws, _MARGINAL_DRAWS)
        column = 0 if feature is None else column_number(feature, names, "feature")
        draws = marginal(draws, [column])
        function = self._fit.table.transform.columns[column]
        if component is None:
            return draws, function
        if component not in classes:
            raise InputError(f"component must be one of {classes}; got {component!r}.")
        one = take(draws, np.s_[:, [classes.index(component)]])
        return replace(one, pi=np.ones_like(one.pi)), function

    def _estimate_or_intervals(
        self,
        asked: np.ndarray,
        name: str,
        estimate: np.ndarray,
        by_draw: Callable[[], np.ndarray],
        prob: float | None,
    ) -> Tabular:
        """Shape the result of `cdf` or `quantile`.

        Args:
            asked: the user's values or levels.
            name: what they are called in the index of the frame.
            estimate: one number for each of them.
            by_draw: computes the (values, draws) array, which only the intervals need.
            prob: the probability of the intervals, or None for the estimate alone.
        """
        if prob is None:
            return estimate.reshape(asked.shape)[()]
        if self._fit.draws is None:
            raise InputError('EM gives no intervals. Fit with method="gibbs".')
        tail = (1 - check_probability("prob", prob)) / 2
        lower, upper = np.quantile(by_draw(), [tail, 1 - tail], axis=1)
        columns = {"estimate": estimate, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(asked.ravel(), name=name))

    def _like_data(self, values: np.ndarray, labels: FrameLabels) -> Tabular:
        """Return the values as a frame if the fitted data had named columns."""
        return values if labels.columns is None else _labelled(values, labels)


def _labelled(values: np.ndarray, labels: FrameLabels) -> Tabular:
    """Return (n, p) values as a frame, a Series or an array, whichever the labels came from."""
    if labels.columns is None:
        return values if labels.rows is None else pd.Series(values[:, 0], labels.rows)
    return pd.DataFrame(values, labels.rows, labels.columns, copy=True)
