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
from msal_numpyro.posterior.effects import effects_table, slopes_table
from msal_numpyro.posterior.partition import memberships_of
from msal_numpyro.posterior.record import Fit
from msal_numpyro.results import completing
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
        """The names of the p measurements, among which are no categorical columns."""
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
        """The data, with each missing cell at its posterior mean, or its likeliest category."""
        return self._imputations[0].copy()

    @property
    def imputed_sd(self) -> np.ndarray | pd.DataFrame:
        """The doubt about each missing cell, as `impute` gives it, and 0 for the others."""
        return self._imputations[1].copy()

    @cached_property
    def idata(self) -> "InferenceData":
        """The draws, their log-likelihood and the data, for ArviZ."""
        return self.to_arviz()

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        prior: bool = False,
        thin: int = 1,
        seed: int | None = 0,
    ) -> "InferenceData":
        """Return the draws for ArviZ, optionally with groups that `idata` lacks.

        Args:
            log_likelihood: add each row's log-likelihood in each draw, as `az.loo` needs.
            posterior_predictive: add a simulated table for each draw. It is the variable `x`, and
                each of its columns, and each outcome, is also a variable of its own.
            prior: add the groups `prior`, `prior_predictive` and `log_prior`.
            thin: keep every `thin`-th draw.
            seed: the seed of the simulated tables. None draws one.

        Returns:
            An `InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on.
        """
        from msal_numpyro.results.for_arviz import inference_data  # This imports xarray.

        rng = np.random.default_rng(check_seed(seed))
        groups = log_likelihood, posterior_predictive, prior
        return inference_data(self._fit, check_count("thin", thin), *groups, rng)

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
        """Tabulate how the predictors change the odds of the components, if there are any.

        Args:
            prob: the probability of the equal-tailed intervals.

        Returns:
            A frame of `estimate`, `lower` and `upper`, indexed by component and predictor. Each is
            a log odds ratio against the first component: for one unit of a number, or for a
            category, named as in "sex: male", against the column's first.
        """
        return effects_table(self._fit, check_probability("prob", prob))

    def slopes(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each component's regression, after `regressors=`.

        Args:
            prob: the probability of the equal-tailed intervals.

        Returns:
            A frame of `estimate`, `lower` and `upper`, indexed by component, column and regressor.
            Each is the change in the column, on the scale of any transform: for one unit of a
            number, or for a category, named as in "sex: male", against the regressor's first.
        """
        return slopes_table(self._fit, check_probability("prob", prob))

    def memberships(self, *args: object, **kwargs: object) -> np.ndarray:
        """Give the probabilities of the components for any rows, after `fit_model`.

        Args:
            args, kwargs: the model's arguments for those rows. An observed site whose value is now
                None is integrated out.

        Returns:
            (n, G), averaged over the posterior.
        """
        from msal_numpyro.custom.memberships import memberships_given  # This imports JAX.

        return memberships_given(self._fit, args, kwargs)

    def get_samples(self, group_by_chain: bool = False) -> dict[str, np.ndarray]:
        """Give the draws as NumPyro's `MCMC` does, for its `Predictive` and `log_likelihood`.

        Args:
            group_by_chain: keep the chains on a first axis of their own.

        Returns:
            The draws of each site of the model, on the scale of any transform. z and w are among
            them only after `keep_latent=True`. Any `coefficients` and `component_slopes` are of
            standardised columns.
        """
        join = np.array if check_flag("group_by_chain", group_by_chain) else np.concatenate
        return {name: join(draws) for name, draws in self._fit.site_draws.items()}

    def predict_outlier_proba(
        self, data: object, *, limits: object = None, regressors: object = None
    ) -> np.ndarray:
        """Give new rows' probabilities of being outliers, for a fit with `contaminated=True`.

        Args:
            data, limits, regressors: as for `predict`.

        Returns:
            (n,), averaged over the posterior.
        """
        if self.params.inflation is None:
            raise InputError("Only a fit with contaminated=True has outlier probabilities.")
        return memberships_of(self._fit, self._new_rows(data, limits, regressors))[:, 1].sum(1)

    def score_samples(
        self, data: object, *, limits: object = None, regressors: object = None
    ) -> np.ndarray:
        """Evaluate the mixture's log density at `params`, with missing cells integrated out.

        Args:
            data, limits, regressors: as for `predict`.

        Returns:
            (n,), one value for each row.
        """
        rows = self._new_rows(data, limits, regressors).rows._replace(group=None)
        transform = self._fit.table.transform
        modelled = with_row_weights(transform.of_rows(rows), self._fit.sites)
        return pointwise(self.params, modelled)[:, 0] + transform.log_jacobian(rows)

    def impute(
        self,
        data: object = None,
        *,
        return_sd: bool = False,
        limits: object = None,
        regressors: object = None,
        draws: int | None = None,
        seed: int | None = 0,
    ) -> Tabular:
        """Fill missing cells with their posterior predictive means, or with draws.

        In a transformed column, the mean is taken on that scale and carried back, which under logs
        gives a geometric mean. So are the two values one standard deviation from it, and half
        their distance is returned as the standard deviation. A missing category gets the likeliest,
        and in the place of a standard deviation, the probability that this is wrong.

        Args:
            data, limits, regressors: new rows, as for `predict`. By default the fitted rows are
                taken, with their groups and their known classes.
            return_sd: also return each cell's standard deviation, which is 0 if it was given.
            draws: a number of multiple imputations to make, in place of the means.
            seed: the seed of those draws. None draws one.

        Returns:
            The fitted columns, (n, p); a frame gives a frame with the same index. With
            `return_sd`, a pair of those: the means and the standard deviations. With `draws`,
            (draws, n, p), or one frame whose index has the first level "draw".
        """
        if data is None:
            given = self._fitted_rows()
        else:
            table, rows, _ = self._new_rows(data, limits, regressors, imputing=True)
            given = table.values, rows._replace(group=None), table.frame_labels
        if draws is None:
            mean, sd = completing.means_and_sds(self._fit, *given)
            return (mean, sd) if check_flag("return_sd", return_sd) else mean
        if return_sd:
            raise InputError("return_sd= is for the means, and cannot go with draws=.")
        rng = np.random.default_rng(check_seed(seed))
        return completing.drawn(self._fit, *given, check_count("draws", draws), rng)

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
            the (n,) labels. Any regressors are those of random fitted rows, in further columns.
        """
        self._fit.require_plain("simulate rows")
        rng = np.random.default_rng(check_seed(seed))
        rows, z = completing.simulated(self._fit, check_count("n", n, least=0), rng)
        return (rows, self.classes[z]) if return_labels else rows

    @property
    def _fit(self) -> Fit:
        return self.partition.fit

    @property
    def _flat_draws(self) -> Parameters:
        return flattened(self._fit.draws.params) if self._fit.draws else self._fit.ensemble

    def _new_rows(
        self, data: object, limits: object, regressors: object, imputing: bool = False
    ) -> NewRows:
        self._fit.require_plain("take new rows")
        return read_new_rows(self._fit.table, data, limits, None, imputing, regressors=regressors)

    def _fitted_rows(self) -> tuple[np.ndarray, Observed, FrameLabels]:
        self._fit.require_terms("impute cells (keep_latent=True keeps their draws as x_latent)")
        table = self._fit.table
        labels = FrameLabels() if table.frame_labels.columns is None else table.frame_labels
        return table.rows.x, table.rows, labels

    @cached_property
    def _imputations(self) -> tuple[Tabular, Tabular]:
        return self.impute(return_sd=True)

    def _marginal_draws(
        self, feature: str | int | None, component: object
    ) -> tuple[Parameters, Identity]:
        """Return draws of one column's marginal distribution, and the column's transform."""
        self._fit.require_locations("give a new row's distribution")
        if component is None:
            self._fit.require_plain("give a new row's distribution")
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
