"""The parameters of a mixture, and their factored form for computing with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from msal_numpyro.model.lazy import linalg
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.model.submodels.submodel import Observations, Submodel
from msal_numpyro.model.variants.exponential import ExponentialMixing
from msal_numpyro.model.variants.mixing import Mixing
from msal_numpyro.model.variants.outliers import NoOutliers
from msal_numpyro.numerics import Array

# The parameters that every mixture has.
COMMON_SITES = ("pi", "mu", "alpha", "sigma")


@dataclass(frozen=True, eq=False)
class Parameters:
    """The parameters of G components in p columns. Draws of them have further leading axes.

    Attributes:
        pi: (G,), the weights.
        mu: (G, p), the locations.
        alpha: (G, p), the skewness vectors.
        sigma: (G, p, p), the scale matrices.
        outlier_share, inflation: (G,), of a contaminated mixture; otherwise None.
        tail_shape: (G,), of the family "gal"; otherwise None.
        degrees_of_freedom: (G,), of the family "skew_t"; otherwise None.
        mixing, outliers: the variant of the model that these are the parameters of.
        submodels, submodel_params: any submodels, and the parameters of each by its site's name.
    """

    pi: np.ndarray
    mu: np.ndarray
    alpha: np.ndarray
    sigma: np.ndarray
    outlier_share: np.ndarray | None = None
    inflation: np.ndarray | None = None
    tail_shape: np.ndarray | None = None
    degrees_of_freedom: np.ndarray | None = None
    mixing: Mixing = field(default=ExponentialMixing(), kw_only=True, repr=False)
    outliers: NoOutliers = field(default=NoOutliers(), kw_only=True, repr=False)
    submodels: tuple[Submodel, ...] = field(default=(), kw_only=True, repr=False)
    submodel_params: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        """Refuse optional arrays other than exactly those that `mixing` and `outliers` have."""
        given = {name for name, value in vars(self).items() if value is not None}
        always = {*COMMON_SITES, "mixing", "outliers", "submodels", "submodel_params"}
        if given - always != set(self.family_params):
            raise TypeError(f"{sorted(given)} do not suit {self.mixing} with {self.outliers}.")

    @property
    def family_params(self) -> dict[str, np.ndarray]:
        """The parameters that the variant adds, by name."""
        return {name: getattr(self, name) for name in (*self.outliers.sites, *self.mixing.sites)}

    @property
    def slopes(self) -> np.ndarray | None:
        """(G, terms, p): those of the standardised regressors, if there are any."""
        return self.submodel_params.get(Regression.site)

    @property
    def observations(self) -> list[Observations]:
        """Those of the submodels that describe further columns."""
        return [one for one in self.submodels if isinstance(one, Observations)]

    @property
    def spread(self) -> np.ndarray:
        """(G,): about the standard deviation of each component's w, but always finite."""
        return self.mixing.spread(self.family_params) * np.ones(self.mu.shape[:-1])

    @property
    def centre(self) -> np.ndarray:
        """(G, p): the mean of a row whose w is 1. It is the component's mean for SAL and GAL."""
        return self.mu + self.alpha

    @property
    def dispersion(self) -> np.ndarray:
        """(G, p, p): the covariance for SAL and GAL, and a finite stand-in for it in any family."""
        skew = self.spread[..., None] * self.alpha
        return self.sigma + skew[..., :, None] * skew[..., None, :]


class Hyperparameters(NamedTuple):
    """What the components have in common under a learned prior, in the shapes of its sites."""

    shared_scale: Array
    pooling: Array
    log_volume: Array
    skewness_variance: Array


class Components(NamedTuple):
    """The parameters with sigma factored, in NumPy or JAX; or those of a single component.

    Attributes:
        pi: None where a user's model gives the weights.
        whitener: (G, p, p), the inverse of sigma's lower Cholesky factor.
        family_params, submodel_params: those that the variant and its submodels add, by name.
    """

    pi: Array
    mu: Array
    alpha: Array
    whitener: Array
    family_params: dict[str, Array]
    hyper: Hyperparameters | None = None
    submodel_params: dict[str, Array] = {}  # noqa: RUF012

    @property
    def slopes(self) -> Array:
        """Those of any regressors, or else None."""
        return self.submodel_params.get(Regression.site)

    def with_values(self, site: str, values: Array) -> "Components":
        """Return the components with new values of one submodel."""
        return self._replace(submodel_params=self.submodel_params | {site: values})

    @property
    def root_diagonal(self) -> Array:
        return self.whitener.diagonal(0, -2, -1)


def factored(params: Parameters, hyper: Hyperparameters | None = None) -> Components:
    """Return the parameters with each sigma replaced by its whitener."""
    if isinstance(params.sigma, np.ndarray):
        whitener = invert_lower(np.linalg.cholesky(params.sigma))
    else:
        whitener, _ = linalg.whitening(params.sigma)
    further = params.family_params, hyper, params.submodel_params
    return Components(params.pi, params.mu, params.alpha, whitener, *further)


def hyper_among(sites: Mapping[str, Array]) -> Hyperparameters | None:
    """Return the hyperparameters among the values of some sites, if they are there."""
    if not set(Hyperparameters._fields) <= set(sites):
        return None
    return Hyperparameters._make(sites[name] for name in Hyperparameters._fields)


def as_dict(params: Parameters) -> dict[str, np.ndarray]:
    """Return the arrays by name."""
    common = {name: getattr(params, name) for name in COMMON_SITES}
    return common | params.family_params | params.submodel_params


def with_arrays(params: Parameters, arrays: Mapping[str, Array]) -> Parameters:
    """Return parameters of the same model, with these arrays in the place of `as_dict`'s."""
    of_submodels = {name: arrays[name] for name in params.submodel_params}
    others = {name: arrays[name] for name in (*COMMON_SITES, *params.family_params)}
    return replace(params, submodel_params=of_submodels, **others)


def each(function: Callable[..., np.ndarray], *params: Parameters) -> Parameters:
    """Apply a function to each array in turn, across one or more sets of parameters."""
    arrays = list(map(as_dict, params))
    found = {name: function(*(one[name] for one in arrays)) for name in arrays[0]}
    return with_arrays(params[0], found)


def take(params: Parameters, index: object) -> Parameters:
    """Index the leading axes of every array."""
    return each(lambda value: value[index], params)


def flattened(draws: Parameters) -> Parameters:
    """Put all chains' draws on one axis."""
    return each(lambda value: value.reshape(-1, *value.shape[2:]), draws)


def rescaled(params: Parameters, shift: np.ndarray, scale: np.ndarray) -> Parameters:
    """Return the parameters of `shift + scale * x`."""
    return replace(
        params,
        mu=shift + scale * params.mu,
        alpha=scale * params.alpha,
        sigma=np.outer(scale, scale) * params.sigma,
        submodel_params=_with_slopes(params, lambda slopes: scale * slopes),
    )


def marginal(params: Parameters, columns: np.ndarray | list[int]) -> Parameters:
    """Return the distribution of some of the columns, which is a mixture of the same family."""
    return replace(
        params,
        mu=params.mu[..., columns],
        alpha=params.alpha[..., columns],
        sigma=params.sigma[..., columns, :][..., columns],
        submodel_params=_with_slopes(params, lambda slopes: slopes[..., columns]),
    )


def _with_slopes(params: Parameters, function: Callable[[Array], Array]) -> dict[str, np.ndarray]:
    changed = {} if params.slopes is None else {Regression.site: function(params.slopes)}
    return params.submodel_params | changed


def parts_of(params: Parameters) -> list[Parameters]:
    """Return a mixture of the ordinary rows and, if there are any, one of the outliers.

    The weights of both together add up to 1.
    """
    if not params.outliers.sites:
        return [params]
    dropped: dict[str, Array] = dict.fromkeys(params.outliers.sites)
    plain = replace(params, outliers=NoOutliers(), **dropped)
    mixtures = []
    for part in params.outliers.parts(params.family_params):
        inflation = np.asarray(part.inflation)[..., None]
        alpha = np.sqrt(inflation) * params.alpha
        sigma = inflation[..., None] * params.sigma
        mixtures.append(replace(plain, pi=params.pi * part.probability, alpha=alpha, sigma=sigma))
    return mixtures


def invert_lower(lower: np.ndarray) -> np.ndarray:
    """Invert lower triangular matrices by forward substitution, which no change of units upsets."""
    inverse = np.zeros_like(lower)
    for j, unit_row in enumerate(np.eye(lower.shape[-1], dtype=lower.dtype)):
        known = (lower[..., j : j + 1, :j] @ inverse[..., :j, :])[..., 0, :]
        inverse[..., j, :] = (unit_row - known) / lower[..., j, j, None]
    return inverse
