"""The scikit-learn face of `fit`."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from msal_numpyro.fitting.entry import fit
from msal_numpyro.model.parameters import factored
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variants.scales import DEFAULT_SCALES
from msal_numpyro.tables.arguments import check_count


class SALMixture(DensityMixin, BaseEstimator):
    """A mixture of SAL distributions, with the methods of scikit-learn's `GaussianMixture`.

    The parameters are those of `fit`, with `covariance_type` for its `covariance` and
    `random_state` for its `seed`. With `n_components=None`, the number is chosen.

    Attributes:
        result_: the whole `Result`, with its posterior and diagnostics.
        weights_, locations_, skewness_, scale_matrices_: pi, mu, alpha and sigma.
        means_, covariances_: each component's `mu + alpha` and covariance.
        precisions_, precisions_cholesky_: their inverses, and factors U with `U U'` the inverse.
        lower_bound_: the mean log-likelihood of the fitted rows.
        labels_, converged_, n_iter_, n_features_in_, feature_names_in_: as usual.
    """

    def __init__(
        self,
        n_components: int | None = 1,
        *,
        covariance_type: str = DEFAULT_SCALES,
        contaminated: bool = False,
        method: str = "gibbs",
        prior: Prior | None = None,
        rounding: Any = "auto",
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        progress_bar: bool | None = False,
        random_state: Any = None,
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior. `y` is ignored."""
        X = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan", ensure_min_samples=2)
        if hasattr(self, "feature_names_in_"):
            X = pd.DataFrame(X, columns=self.feature_names_in_)
        options = self.get_params(deep=False)
        options["covariance"] = options.pop("covariance_type")
        del options["random_state"]
        self.result_ = result = fit(X, seed=self._seed(), **options)
        params, found = result.params, result.diagnostics
        self.weights_, self.locations_, self.skewness_ = params.pi, params.mu, params.alpha
        self.scale_matrices_, self.means_ = params.sigma, params.mu + params.alpha
        self.covariances_ = params.dispersion
        self.precisions_cholesky_ = factored(replace(params, sigma=self.covariances_)).whitener.mT
        self.precisions_ = self.precisions_cholesky_ @ self.precisions_cholesky_.mT
        self.lower_bound_ = result.log_likelihood / len(X)
        self.labels_, self.converged_ = result.labels, result.converged
        self.n_iter_ = found.em_iterations or found.num_samples
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return each row's component."""
        return self.fit(X).labels_

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likeliest component."""
        return self.predict_proba(X).argmax(1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's probability of each component, averaged over the posterior."""
        X = self._rows(X)
        return self.result_.predict_proba(X)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log density."""
        X = self._rows(X)
        return self.result_.score_samples(X)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """New rows, and their components."""
        check_is_fitted(self)
        count = check_count("n_samples", n_samples)
        X, labels = self.result_.sample(count, self._seed(), return_labels=True)
        return np.asarray(X), labels

    def bic(self, X: Any) -> float:
        """BIC with scikit-learn's sign: lower is better. `result_.bic` has the opposite sign."""
        scores = self.score_samples(X)
        return float(-2 * scores.sum() + self.result_.n_parameters * math.log(len(scores)))

    def aic(self, X: Any) -> float:
        """AIC: lower is better."""
        return float(-2 * self.score_samples(X).sum() + 2 * self.result_.n_parameters)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.method != "em"
        return tags

    def _rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "result_")
        # scikit-learn requires an estimator that cannot fit missing values to refuse them here too.
        finite = "allow-nan" if get_tags(self).input_tags.allow_nan else True
        return validate_data(self, X, dtype=float, ensure_all_finite=finite, reset=False)

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer):
            return check_count("random_state", self.random_state, least=0)
        return int(check_random_state(self.random_state).randint(2**31))
