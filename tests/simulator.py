"""The joint distribution of parameters and a small table, in NumPy and without the sampler's code.

Every array has a first axis of independent replicates. Values have the names of the model's sites.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from msal_numpyro import LearnedPrior, Prior
from msal_numpyro.data.categories import CategoricalColumn
from msal_numpyro.model.learned_prior import SKEWNESS_PRIORS, VOLUME_SPREAD
from msal_numpyro.model.row_weights import COEFFICIENT_SCALE, GROUP_CONCENTRATION_RANGE
from msal_numpyro.model.submodels.categorical import Categorical
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.model.variant import variant_named
from msal_numpyro.model.variants.gamma import TAIL_SHAPE_RANGE
from msal_numpyro.model.variants.inverse_gamma import DEGREES_OF_FREEDOM_RANGE
from msal_numpyro.model.variants.outliers import INFLATION_PRIOR, OUTLIER_SHARE_PRIOR

# With so few rows the prior matters as much as they do, and components are often empty.
ROWS = 7
# The second column is the censored one. It is not rounded.
_LIMITS = (-0.5, 1.5)
# The groups differ in size, and the last has a single row.
GROUPS = np.array([0, 1, 0, 0, 1, 2, 0])
# Each row has an offset for each of up to four components and six columns.
_OFFSETS = 2 * np.random.default_rng(0).normal(size=(ROWS, 4, 6))
# Two columns have two and three categories. Three regressors lie to one side of 0, as those of one
# component may, and are small enough for their prior to matter.
LEVELS = (2, 3)
REGRESSORS = 0.15 + 0.2 * np.random.default_rng(1).normal(size=(ROWS, 3))
# An intercept and two predictors are padded to four terms.
PREDICTORS = np.c_[np.ones(ROWS), 0.3 + np.random.default_rng(2).normal(size=(ROWS, 2))]
_SUBMODELS = (
    Categorical(tuple(CategoricalColumn(n, tuple(range(n)), 0) for n in LEVELS)),
    Regression(("a", "b", "c")),
)
_RESOLUTIONS = np.array([2.5, 0, 1, 4, 2, 0, 3])


@dataclass(frozen=True)
class Case:
    """A model, how its table is recorded, and whether the sampler takes its moves."""

    p: int = 2
    n_components: int = 2
    moves: bool = True
    covariance: str = "full"
    family: str = "sal"
    learned: bool = False
    contaminated: bool = False
    labels: bool = False
    rounding: bool = False
    missing: bool = False
    censored: bool = False
    groups: bool = False
    predictors: bool = False
    offsets: bool = False
    submodels: bool = False
    guard: float = 0.0

    @property
    def settings(self):
        """The arguments of `sal_mixture` that name the variant."""
        return {name: getattr(self, name) for name in ("covariance", "family", "contaminated")}

    @property
    def offset(self):
        """(rows, G, p): each component's offset in each row."""
        return self.offsets * _OFFSETS[:, : self.n_components, : self.p]

    @property
    def variant(self):
        return variant_named(self.settings)._replace(submodels=_SUBMODELS * self.submodels)

    @property
    def prior(self):
        """A prior with no symmetry that could hide a transposed or a misplaced term."""
        p = self.p
        concentration = 2.0 + np.arange(self.n_components)
        scale = (p + 3) * (np.diag(1 + np.arange(p) / 2) + 0.3)
        mu_mean = np.linspace(-1, 1, p)
        if self.learned:
            floor = np.full(p, 0.3)
            return LearnedPrior(
                concentration, scale / (p + 3), mu_mean, scale / 3, floor, 100.0, 0.3
            )
        precision = np.array([[1.2, 0.4], [0.4, 0.9]])
        return Prior(concentration, p + 5.0, scale, mu_mean, np.linspace(0.8, -0.3, p), precision)

    def matrices(self, sigma):
        """Return the site `sigma` as an array of shape (replicates, G, p, p)."""
        return self.variant.scales.matrices(sigma, self.n_components, self.p)


def draw_joint(case, count, rng):
    """Return values of all sites, and the arguments of `sal_mixture` that describe the table."""
    if not case.guard:
        return draw_rows(case, draw_parameters(case, count, rng), rng)
    # The guard truncates the joint distribution, and so changes that of the parameters too.
    values = draw_parameters(case, 10 * count, rng)
    values |= _draw_true_rows(case, values, rng)
    values = _first(count, values, _keeps_guard(case, values))
    return _recorded(case, values, rng)


def draw_parameters(case, count, rng):
    """Return draws from the prior."""
    shape = count, case.n_components
    values = {"pi": rng.dirichlet(case.prior.weight_concentration, count)}
    if case.groups:
        concentration = _log_uniform(GROUP_CONCENTRATION_RANGE, count, rng)
        around = concentration[:, None, None] * values["pi"][:, None]
        gammas = np.maximum(rng.gamma(np.repeat(around, GROUPS.max() + 1, 1)), 1e-300)
        values["group_concentration"] = concentration
        values["group_pi"] = gammas / gammas.sum(-1, keepdims=True)
    if case.predictors:
        free = rng.normal(0, COEFFICIENT_SCALE, (count, PREDICTORS.shape[1], case.n_components))
        values["coefficients"] = free - free.mean(-1, keepdims=True)
        values["pi"] = special.softmax(PREDICTORS @ free, -1).mean(1)
    if case.contaminated:
        lowest, index = INFLATION_PRIOR
        values["outlier_share"] = rng.beta(*OUTLIER_SHARE_PRIOR, shape)
        values["inflation"] = lowest * rng.random(shape) ** (-1 / index)
    if case.family == "gal":
        values["tail_shape"] = _log_uniform(TAIL_SHAPE_RANGE, shape, rng)
    if case.family == "skew_t":
        values["degrees_of_freedom"] = _log_uniform(DEGREES_OF_FREEDOM_RANGE, shape, rng)
    if case.submodels:
        columns = [rng.dirichlet(np.full(n, n**-0.5), shape) for n in LEVELS]
        values["category_probabilities"] = np.concatenate(columns, -1)
        values["component_slopes"] = 2.5 * rng.standard_cauchy(
            (*shape, REGRESSORS.shape[1], case.p)
        )
    if case.learned:
        values |= _under_learned_prior(case, spread_of(case, values), rng)
    else:
        values |= _under_fixed_prior(case, count, rng)
    return values | {"alpha": 0 * values["alpha"]} if case.family == "normal" else values


def draw_rows(case, values, rng):
    """Return the same as `draw_joint`, with these parameters and a fresh table."""
    values = values | _draw_true_rows(case, values, rng)
    while case.guard and (refused := ~_keeps_guard(case, values)).any():
        again = {name: value[refused] for name, value in values.items()}
        for name, value in _draw_true_rows(case, again, rng).items():
            values[name][refused] = value
    return _recorded(case, values, rng)


def spread_of(case, values):
    """Return the s of `LearnedPrior`, with the shape (replicates, G, 1)."""
    if case.family == "gal":
        return values["tail_shape"][..., None] ** -0.5
    if case.family == "skew_t":
        return np.sqrt(np.minimum(2 / values["degrees_of_freedom"], 1))[..., None]
    return np.ones((*values["pi"].shape, 1))


def offset_of(case, values, z):
    """Return what is added to each row's location, as (replicates, rows, p)."""
    offset = case.offset[np.arange(ROWS), z]
    if case.submodels:
        offset = offset + np.sum(REGRESSORS[..., None] * of_rows(values["component_slopes"], z), -2)
    return offset


def of_rows(values, z):
    """Return each row's entry of an array of shape (replicates, G, ...)."""
    return values[np.arange(len(z))[:, None], z]


def _under_fixed_prior(case, count, rng):
    prior = case.prior
    shape = count, case.n_components
    if case.covariance in ("full", "tied"):
        df = np.full(shape if case.covariance == "full" else count, prior.degrees_of_freedom)
        sigma = np.linalg.inv(_wishart(df, np.linalg.inv(prior.scale_matrix), rng))
    else:
        scale = _variances(case, prior.scale_matrix)
        sigma = scale / rng.chisquare(prior.degrees_of_freedom - case.p + 1, shape + scale.shape)
    between = np.linalg.cholesky(np.linalg.inv(prior.precision))
    noise = rng.normal(size=(*shape, 2, case.p))
    pair = between @ noise @ np.linalg.cholesky(case.matrices(sigma)).mT
    mu = prior.mu_mean + pair[:, :, 0]
    return {"sigma": sigma, "mu": mu, "alpha": prior.alpha_mean + pair[:, :, 1]}


def _under_learned_prior(case, spread, rng):
    prior = case.prior
    count = len(spread)
    # The floor is a factor on the prior, so draws are kept with that probability.
    values = {}
    while len(values.get("sigma", ())) < count:
        tried = _scales_without_floor(case, 2 * count, rng)
        precisions = np.linalg.inv(case.matrices(tried["sigma"])).diagonal(0, -2, -1)
        kept = rng.exponential(size=2 * count) > np.sum(precisions * prior.floor, (1, 2)) / 2
        for name, value in tried.items():
            values[name] = np.concatenate([values.get(name, value[:0]), value[kept]])[:count]
    shape, rate = np.array(SKEWNESS_PRIORS)[rng.binomial(1, prior.free_skewness, count)].T
    variance = rate / rng.gamma(shape)
    root = np.linalg.cholesky(case.matrices(values["sigma"]))
    noise = (root @ rng.normal(size=(*root.shape[:-1], 1)))[..., 0]
    alpha = np.sqrt(variance)[:, None, None] * noise / spread
    intercept = rng.multivariate_normal(prior.mu_mean, prior.mu_covariance, spread.shape[:2])
    mu = intercept - (1 - spread) * alpha
    return values | {"mu": mu, "alpha": alpha, "skewness_variance": variance}


def _scales_without_floor(case, count, rng):
    p = case.p
    pooling = _log_uniform((1, case.prior.max_pooling), count, rng)
    n_sigmas = 1 if case.covariance == "tied" else case.n_components
    log_volume = rng.logistic(0, VOLUME_SPREAD, (count, n_sigmas))
    if case.covariance in ("full", "tied"):
        shared = _wishart(np.full(count, p), case.prior.scale_matrix / p, rng)
        nu = pooling[:, None] + max(p + 1, 2 * p - 1) + 0 * log_volume
        sigma = np.linalg.inv(_wishart(nu, np.linalg.inv(shared)[:, None], rng))
        sigma *= (nu * np.exp(log_volume))[..., None, None]
    else:
        expected = _variances(case, case.prior.scale_matrix)
        shared = expected * rng.chisquare(1, (count, *expected.shape))
        nu = pooling[:, None, None] + 2
        scale = nu * np.exp(log_volume)[..., None] * shared.reshape(count, 1, -1)
        sigma = (scale / rng.chisquare(nu, scale.shape)).reshape(count, n_sigmas, *expected.shape)
    if case.covariance == "tied":
        sigma = sigma[:, 0]
        log_volume = log_volume[:, 0]
    return {"sigma": sigma, "shared_scale": shared, "pooling": pooling, "log_volume": log_volume}


def _draw_true_rows(case, values, rng):
    shape = len(values["pi"]), ROWS
    weights = values["group_pi"][:, GROUPS] if case.groups else values["pi"][:, None]
    if case.predictors:
        weights = special.softmax(PREDICTORS @ values["coefficients"], -1)
    z = np.sum(rng.random((*shape, 1)) > np.cumsum(weights, -1)[..., :-1], -1)
    if case.family == "skew_t":
        nu = of_rows(values["degrees_of_freedom"], z)
        w = nu / rng.chisquare(nu)
    elif case.family == "normal":
        w = np.ones(shape)
    else:
        k = of_rows(values["tail_shape"], z) if case.family == "gal" else np.ones(shape)
        w = rng.gamma(k) / k
    rows = {"z": z, "w": w}
    root = of_rows(np.linalg.cholesky(case.matrices(values["sigma"])), z)
    noise = (root @ rng.normal(size=(*shape, case.p, 1)))[..., 0]
    gap = w[..., None] * of_rows(values["alpha"], z) + np.sqrt(w)[..., None] * noise
    if case.contaminated:
        rows["outlier"] = (rng.random(shape) < of_rows(values["outlier_share"], z)).astype(int)
        gap *= np.where(rows["outlier"], np.sqrt(of_rows(values["inflation"], z)), 1)[..., None]
    return rows | {"x_latent": of_rows(values["mu"], z) + offset_of(case, values, z) + gap}


def _recorded(case, values, rng):
    x = values["x_latent"].copy()
    given = {"x": x}
    if case.rounding or case.missing or case.censored:
        given["rounding"] = np.broadcast_to(case.rounding * _RESOLUTIONS[: case.p], x.shape)
        x += given["rounding"] * (rng.random(x.shape) - 0.5)
    else:
        del values["x_latent"]
    if case.censored:
        is_censored = np.broadcast_to(np.arange(case.p) == 1, x.shape)
        given["limits"] = tuple(np.where(is_censored, limit, np.nan) for limit in _LIMITS)
        x[..., 1] = np.clip(x[..., 1], *_LIMITS)
    if case.missing:
        x[:, [0, 1, 3], [0, -1, 0]] = np.nan
        x[:, 2] = np.nan
    if case.submodels:
        probabilities = of_rows(values["category_probabilities"], values["z"])
        columns = [rng.multinomial(1, one) for one in np.split(probabilities, LEVELS[:1], -1)]
        columns[1][:, 1] = 0  # This cell is missing.
        regressors = np.tile(REGRESSORS, (len(x), 1, 1))
        given["further"] = {"indicators": np.concatenate(columns, -1) > 0, "regressors": regressors}
    if case.labels:
        given["labels"] = np.where(np.arange(ROWS) % 3 == 0, values["z"], -1)
    return values, given


def _keeps_guard(case, values):
    gap = values["x_latent"] - of_rows(values["mu"], values["z"])
    precision = of_rows(np.linalg.inv(case.matrices(values["sigma"])), values["z"])
    return np.einsum("cnj,cnjk,cnk->cn", gap, precision, gap).min(1) >= case.guard


def _first(count, values, kept):
    assert kept.sum() >= count
    return {name: value[kept][:count] for name, value in values.items()}


def _wishart(df, scale, rng):
    """Return a draw for each entry of `df`, by Bartlett's decomposition."""
    p = scale.shape[-1]
    factor = np.tril(rng.normal(size=(*df.shape, p, p)), -1)
    factor[..., range(p), range(p)] = np.sqrt(rng.chisquare(df[..., None] - np.arange(p)))
    root = np.linalg.cholesky(scale) @ factor
    return root @ root.mT


def _variances(case, matrix):
    return np.diag(matrix) if case.covariance == "diag" else np.diag(matrix).mean()


def _log_uniform(bounds, shape, rng):
    return np.exp(rng.uniform(*np.log(bounds), shape))
