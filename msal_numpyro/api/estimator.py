"""A scikit-learn estimator that wraps `fit`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from msal_numpyro.api.fit import fit
from msal_numpyro.data.argument_checks import check_count
from msal_numpyro.model.moments import component_moments
from msal_numpyro.model.parameters import factored
from msal_numpyro.model.prior import Prior


class SALMixture(DensityMixin, BaseEstimator):
    """A mixture of SAL distributions, with the methods of scikit-learn's `GaussianMixture`.

    Below, n is the number of rows, p the number of columns and G the number of components.

    Args:
        n_components: the number of components, or None to have it chosen.
        covariance_type: the structure of the scale matrices: "full", "tied", "diag" or "spherical".
        contaminated: whether each component has a proportion of outliers with an inflated scale.
        method: "gibbs" for the posterior, or "em" for maximum likelihood, which refuses NaN.
        prior: a `Prior` in the data's units, or None to learn it from the data.
        rounding: "auto", None for exact values, or the columns' resolutions.
        num_chains: the number of chains.
        num_warmup: the draws of each chain to discard, or None for the default of `fit`.
        num_samples: the draws of each chain to keep, or None to run until convergence.
        progress_bar: whether to show progress. None shows it in a terminal or a notebook.
        random_state: a seed, a `RandomState`, or None for NumPy's global generator.
        family: the components' distribution, as in `fit`.

    Attributes:
        result_: the whole `Result`, with its posterior and diagnostics.
        weights_: the mixture weights pi, of shape (G,).
        locations_, skewness_: mu and alpha, each of shape (G, p).
        scale_matrices_: sigma, of shape (G, p, p).
        means_, covariances_: each component's moments, of shapes (G, p) and (G, p, p). Where the
            tails are too heavy for one to exist, it holds a finite stand-in, with a `DataWarning`.
        precisions_: the inverses of the covariances, of shape (G, p, p).
        precisions_cholesky_: triangular factors U of the precisions, which are `U @ U.T`.
        lower_bound_: the mean log-likelihood of the fitted rows.
        labels_: each fitted row's likeliest component, of shape (n,).
        converged_: whether the fit met the convergence rule.
        n_iter_: the number of EM iterations, or of draws kept from each chain.
        n_features_in_, feature_names_in_: the number of columns, and their names if they had any.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = np.sqrt(rng.exponential(size=(300, 1))) * rng.normal(size=(300, 2))
        >>> X[:100] += 10
        >>> model = SALMixture(2, random_state=0).fit(X)
        >>> model.predict([[0, 0], [10, 10]]).tolist()
        [0, 1]
    """

    def __init__(
        self,
        n_components: int | None = 1,
        *,
        covariance_type: str = "full",
        contaminated: bool = False,
        method: str = "gibbs",
        prior: Prior | None = None,
        rounding: str | float | Sequence[float | str] | Mapping[str, float | str] | None = "auto",
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        progress_bar: bool | None = False,
        random_state: int | np.random.RandomState | None = None,
        family: str = "sal",
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.contaminated = contaminated
        self.method = method
        self.prior = prior
        self.rounding = rounding
        self.num_chains = num_chains
        self.num_warmup = num_warmup
        self.num_samples = num_samples
        self.progress_bar = progress_bar
        self.random_state = random_state
        self.family = family

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit the mixture.

        Args:
            X: the rows, of shape (n, p), with NaN in missing cells.
            y: ignored.

        Returns:
            This estimator, fitted.
        """
        rows = validate_data(
            self, X, dtype=float, ensure_all_finite="allow-nan", ensure_min_samples=2
        )
        if hasattr(self, "feature_names_in_"):
            rows = pd.DataFrame(rows, columns=self.feature_names_in_)
        options = self.get_params(deep=False)
        options["covariance"] = options.pop("covariance_type")
        del options["random_state"]
        result = fit(rows, seed=self._seed(), categorical=False, **options)
        params = result.params
        self.result_ = result
        self.weights_ = params.pi
        self.locations_ = params.mu
        self.skewness_ = params.alpha
        self.scale_matrices_ = params.sigma
        self.means_, self.covariances_ = component_moments(params)
        self.precisions_cholesky_ = factored(replace(params, sigma=self.covariances_)).whitener.mT
        self.precisions_ = self.precisions_cholesky_ @ self.precisions_cholesky_.mT
        self.lower_bound_ = result.log_likelihood / len(rows)
        self.labels_ = result.labels
        self.converged_ = result.converged
        self.n_iter_ = result.diagnostics.em_iterations or result.diagnostics.num_samples
        return self

    def fit_predict(self, X: ArrayLike, y: object = None) -> np.ndarray:
        """Fit the mixture, and label the same rows.

        Args:
            X: the rows, of shape (n, p), with NaN in missing cells.
            y: ignored.

        Returns:
            Each row's likeliest component, from 0 to G - 1, of shape (n,).
        """
        return self.fit(X).labels_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Label rows with the fitted mixture.

        Args:
            X: the rows, of shape (n, p), with NaN in missing cells.

        Returns:
            Each row's likeliest component, from 0 to G - 1, of shape (n,).
        """
        return self.predict_proba(X).argmax(1)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Compute each row's probability of belonging to each component.

        Args:
            X: the rows, of shape (n, p), with NaN in missing cells.

        Returns:
            The probabilities, averaged over the posterior, of shape (n, G).
        """
        X = self._rows(X)
        return self.result_.predict_proba(X)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Compute the log density of each row's observed cells, at the estimated parameters.

        Args:
            X: the rows, of shape (n, p), with NaN in missing cells.

        Returns:
            The log densities, of shape (n,).
        """
        X = self._rows(X)
        return self.result_.score_samples(X)

    def score(self, X: ArrayLike, y: object = None) -> float:
        """Measure how well the mixture describes some rows.

        Args:
            X: the rows, of shape (n, p), with NaN in missing cells.
            y: ignored.

        Returns:
            The mean of their log densities. Higher is better.
        """
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw new rows from the posterior predictive distribution.

        Args:
            n_samples: the number of rows.

        Returns:
            The rows, of shape (n_samples, p), and their components, of shape (n_samples,).
        """
        check_is_fitted(self)
        count = check_count("n_samples", n_samples)
        X, labels = self.result_.sample(count, self._seed(), return_labels=True)
        return np.asarray(X), labels

    def bic(self, X: ArrayLike) -> float:
        """Compute the Bayesian information criterion on some rows.

        Args:
            X: the rows, of shape (n, p), with NaN in missing cells.

        Returns:
            BIC with scikit-learn's sign, so lower is better. `result_.bic` has the opposite sign.
        """
        scores = self.score_samples(X)
        return float(-2 * scores.sum() + self.result_.n_parameters * math.log(len(scores)))

    def aic(self, X: ArrayLike) -> float:
        """Compute Akaike's information criterion on some rows.

        Args:
            X: the rows, of shape (n, p), with NaN in missing cells.

        Returns:
            AIC, for which lower is better.
        """
        return float(-2 * self.score_samples(X).sum() + 2 * self.result_.n_parameters)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.method != "em"
        return tags

    def _rows(self, X: ArrayLike) -> np.ndarray:
        """Check that the estimator is fitted, and that X has the fitted columns."""
        check_is_fitted(self, "result_")
        # scikit-learn requires an estimator that cannot fit missing values to refuse them here too.
        finite = "allow-nan" if get_tags(self).input_tags.allow_nan else True
        return validate_data(self, X, dtype=float, ensure_all_finite=finite, reset=False)

    def _seed(self) -> int:
        """Turn scikit-learn's `random_state` into a seed for `fit`."""
        if isinstance(self.random_state, int | np.integer):
            return check_count("random_state", self.random_state, least=0)
        return int(check_random_state(self.random_state).randint(2**31))
