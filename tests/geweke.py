"""The joint-distribution test of Geweke (2004), with a NumPy simulator as the other side.

Many chains start from the joint law of parameters and data, and alternate a sweep with a fresh
table. If the sweep is right they stay in that law. The chains are independent, so the z-scores
need no estimate of autocorrelation.
"""

from dataclasses import dataclass

import jax
import numpy as np
from msal_numpyro.sampler.reading.sites import to_components
from scipy import stats

from msal_numpyro import LearnedPrior, Prior, SALGibbs, sal_mixture
from msal_numpyro.model.hierarchy import POOLING_RANGE, SKEWNESS_PRIOR, VOLUME_SPREAD
from msal_numpyro.model.variants.gamma import TAIL_SHAPE_RANGE
from msal_numpyro.model.variants.inverse_gamma import DEGREES_OF_FREEDOM_RANGE
from msal_numpyro.model.variants.outliers import INFLATION_PRIOR, OUTLIER_SHARE_PRIOR
from msal_numpyro.model.variants.scales import SCALES
from msal_numpyro.sampler.kernel import first_state
from msal_numpyro.sampler.moves.adaptation import Adaptation, to_coordinates
from msal_numpyro.sampler.reading.structure import find_structure

SIZE, ROWS = 2, 7
# Of up to 100 scores, one passes this by chance once in a thousand tests.
LIMIT = 4.4


@dataclass
class Case:
    p: int = 2
    moves: bool = True
    covariance: str = "full"
    contaminated: bool = False
    labels: bool = False
    rounding: bool = False
    missing: bool = False
    censored: bool = False
    learned: bool = False
    family: str = "sal"

    @property
    def prior(self):
        p = self.p
        scale = (p + 3) * (np.diag(1 + np.arange(p) / 2) + 0.3)
        precision = np.array([[1.2, 0.4], [0.4, 0.9]])
        means = np.linspace(-1, 1, p), np.linspace(0.8, -0.3, p)
        if self.learned:
            return LearnedPrior(
                np.array([2.0, 3.0]), scale / (p + 3), means[0], scale / 3, np.full(p, 0.3)
            )
        return Prior(np.array([2.0, 3.0]), p + 5.0, scale, *means, precision)


def sigma_matrices(site, covariance, size, p):
    return SCALES[covariance].matrices(site, size, p)


def draw_parameters(case, count, rng):
    values = (_under_hierarchy if case.learned else _under_fixed_prior)(case, count, rng)
    values["pi"] = rng.dirichlet(case.prior.weight_concentration, count)
    if case.contaminated:
        values["outlier_share"] = rng.beta(*OUTLIER_SHARE_PRIOR, (count, SIZE))
        lowest, index = INFLATION_PRIOR
        values["inflation"] = lowest * rng.random((count, SIZE)) ** (-1 / index)
    if case.family == "gal":
        values["tail_shape"] = np.exp(rng.uniform(*np.log(TAIL_SHAPE_RANGE), (count, SIZE)))
    if case.family == "skew_t":
        log_range = np.log(DEGREES_OF_FREEDOM_RANGE)
        values["degrees_of_freedom"] = np.exp(rng.uniform(*log_range, (count, SIZE)))
    return values


def _under_hierarchy(case, count, rng):
    """The floor is a factor on the prior, so draws are kept with that probability."""
    prior, p, kind, tries = case.prior, case.p, case.covariance, 12 * count
    groups = (SIZE,) if kind != "tied" else ()
    pooling = np.exp(rng.uniform(*np.log(POOLING_RANGE), tries))
    log_volume = rng.logistic(0, VOLUME_SPREAD, (tries, *groups))
    if kind in ("full", "tied"):
        common = stats.wishart.rvs(p, prior.scale_matrix / p, tries, rng).reshape(tries, p, p)
        freedom = (pooling + max(p + 1, 2 * p - 1)).reshape(-1, *[1] * len(groups), 1)
        factor = np.tril(rng.normal(size=(tries, *groups, p, p)), -1)
        factor[..., range(p), range(p)] = np.sqrt(
            rng.chisquare(freedom - np.arange(p), factor.shape[:-1])
        )
        root = (
            np.linalg.cholesky(common).reshape(tries, *[1] * len(groups), p, p)
            @ np.linalg.inv(factor).mT
        )
        sigma = (freedom * np.exp(log_volume)[..., None])[..., None] * root @ root.mT
    else:
        expected = (
            np.diag(prior.scale_matrix) if kind == "diag" else np.diag(prior.scale_matrix).mean()
        )
        common = expected * rng.chisquare(1, (tries, *np.shape(expected)))
        freedom = (pooling + 2)[:, None, None]
        sigma = freedom * np.exp(log_volume)[..., None] * common.reshape(tries, 1, -1)
        sigma = (sigma / rng.chisquare(freedom, sigma.shape)).reshape(
            tries, SIZE, *np.shape(expected)
        )
    matrices = sigma_matrices(sigma, kind, SIZE, p)
    squares = np.sum(np.diagonal(np.linalg.inv(matrices), 0, -2, -1) * prior.floor, (1, 2))
    kept = np.flatnonzero(rng.exponential(size=tries) > squares / 2)[:count]
    assert len(kept) == count
    variance = SKEWNESS_PRIOR[1] / rng.gamma(SKEWNESS_PRIOR[0], size=count)
    alpha = (np.linalg.cholesky(matrices[kept]) @ rng.normal(size=(count, SIZE, p, 1)))[..., 0]
    return {
        "sigma": sigma[kept],
        "mu": rng.multivariate_normal(prior.mu_mean, prior.mu_covariance, (count, SIZE)),
        "alpha": np.sqrt(variance)[:, None, None] * alpha,
        "shared_scale": common[kept],
        "pooling": pooling[kept],
        "log_volume": log_volume[kept],
        "skewness_variance": variance,
    }


def _under_fixed_prior(case, count, rng):
    prior, p = case.prior, case.p
    wishart = stats.invwishart(prior.degrees_of_freedom, prior.scale_matrix)
    shape, rate = (prior.degrees_of_freedom - p + 1) / 2, np.diag(prior.scale_matrix) / 2
    sigma = {
        "full": lambda: wishart.rvs(count * SIZE, rng).reshape(count, SIZE, p, p),
        "tied": lambda: wishart.rvs(count, rng).reshape(count, p, p),
        "diag": lambda: rate / rng.gamma(shape, size=(count, SIZE, p)),
        "spherical": lambda: rate.mean() / rng.gamma(shape, size=(count, SIZE)),
    }[case.covariance]()
    root = np.linalg.cholesky(sigma_matrices(sigma, case.covariance, SIZE, p))
    between = np.linalg.cholesky(np.linalg.inv(prior.precision))
    pair = between @ rng.normal(size=(count, SIZE, 2, p)) @ root.mT
    return {
        "sigma": sigma,
        "mu": prior.mu_mean + pair[:, :, 0],
        "alpha": prior.alpha_mean + pair[:, :, 1],
    }


def draw_rows(case, values, rng):
    """The values with fresh latent variables, and the model's arguments."""
    count, p = len(values["pi"]), case.p
    z = (rng.random((count, ROWS)) > values["pi"][:, :1]).astype(int)
    own = np.arange(count)[:, None], z
    shape = values["tail_shape"][own] if case.family == "gal" else np.ones(z.shape)
    values = values | {"z": z, "w": rng.gamma(shape) / shape}
    if case.family == "skew_t":
        nu = values["degrees_of_freedom"][own]
        values["w"] = nu / rng.chisquare(nu)
    stretch = 1.0
    if case.contaminated:
        values["outlier"] = (rng.random(z.shape) < values["outlier_share"][own]).astype(int)
        stretch = np.where(values["outlier"], np.sqrt(values["inflation"][own]), 1)[..., None]
    root = np.linalg.cholesky(sigma_matrices(values["sigma"], case.covariance, SIZE, p))[own]
    noise, w = (root @ rng.normal(size=(count, ROWS, p, 1)))[..., 0], values["w"][..., None]
    x = values["mu"][own] + stretch * (w * values["alpha"][own] + np.sqrt(w) * noise)
    given = {"x": x}
    if case.rounding or case.missing or case.censored:
        values["x_latent"] = x
        width = case.rounding * np.array([2.5, 0, 1, 4, 2, 0, 3])[:p]
        given = {"x": x + width * (rng.random(x.shape) - 0.5), "rounding": width + 0 * x}
    if case.censored:  # the second column, which is not rounded
        given["limits"] = tuple(
            np.where(np.arange(p) == 1, limit, np.nan) + 0 * x for limit in (-0.5, 1.5)
        )
        given["x"][..., 1] = np.clip(x[..., 1], -0.5, 1.5)
    if case.missing:
        given["x"][:, [0, 1, 3], [0, -1, 0]] = np.nan
        given["x"][:, 2] = np.nan
    if case.labels:
        given["labels"] = np.where(np.arange(ROWS) % 3 == 0, z, -1)
    return values, given


def statistics(case, values, given):
    """(count, statistics): bounded or light-tailed functions of the parameters and the rows."""
    count, z = len(values["pi"]), values["z"]
    own = np.arange(count)[:, None], z
    sigma = sigma_matrices(values["sigma"], case.covariance, SIZE, case.p)
    whitener = np.linalg.inv(np.linalg.cholesky(sigma))
    mu, alpha = ((whitener @ values[name][..., None])[..., 0] for name in ("mu", "alpha"))
    x, w = values.get("x_latent", given["x"]), values["w"][..., None]
    gap = (whitener[own] @ x[..., None])[..., 0] - mu[own]
    residual = np.tanh((gap - w * alpha[own]) / np.sqrt(w))
    found = [values["pi"][:, 0], values["pi"][:, 0] * z.mean(1), z[:, :3], z[:, 0] == z[:, 1]]
    found += [np.log(np.diagonal(sigma, 0, -2, -1)), np.tanh(whitener[..., -1, 0])]
    tame = np.arcsinh if case.learned else np.asarray  # its prior's tails have no moments
    found += map(
        tame, [mu.mean(1), alpha.mean(1), (mu**2).sum(-1), (alpha**2).sum(-1), (mu * alpha).sum(-1)]
    )
    light_tailed = 1 / w if case.family == "skew_t" else w  # An inverse gamma may have no mean.
    found += [np.log(w).mean(1), light_tailed.mean(1), np.log((gap**2).sum(-1)).mean(1)]
    found += [residual.mean(1), (residual**2).mean(1), (residual[:, :3] ** 2).mean(2)]
    if case.contaminated:
        inflation = np.log(values["inflation"])
        found += [values["outlier_share"], inflation, values["outlier"].mean(1)]
        found += [(values["outlier"] * inflation[own]).mean(1)]
    if case.learned:
        common = values["shared_scale"].reshape(count, -1)
        found += [np.log(values[name]) for name in ("pooling", "skewness_variance")]
        found += [
            np.log(common[:, [0, -1]]),
            np.tanh(common[:, :2]),
            values["log_volume"],
            values["mu"].mean(1),
        ]
        relative = (
            np.log(sigma[:, 0, 0, 0] / common[:, 0]) - values["log_volume"].reshape(count, -1)[:, 0]
        )
        found += [np.tanh(relative**2 * values["pooling"]), values["log_volume"] ** 2]
    if case.family == "gal":
        log_shape = np.log(values["tail_shape"])
        found += [
            log_shape,
            log_shape**2,
            np.tanh(values["tail_shape"][own] * np.log(values["w"]) ** 2).mean(1),
        ]
        found += [log_shape * np.tanh((alpha**2).sum(-1))]
    if case.family == "skew_t":
        log_nu = np.log(values["degrees_of_freedom"])
        found += [log_nu, log_nu**2, log_nu * np.tanh((alpha**2).sum(-1))]
        found += [np.tanh(values["degrees_of_freedom"][own] * np.log(values["w"]) ** 2 / 2).mean(1)]
    if case.censored:
        found += [np.tanh(x[..., 1] / 3).mean(1), np.tanh(x[..., 1] ** 2 / 9).mean(1)]
    if case.rounding:
        found += [np.abs(np.nan_to_num(x - given["x"]))[..., ::2].mean((1, 2))]
    return np.concatenate([np.reshape(value, (count, -1)) for value in found], 1)


def z_scores(case, chains=1500, steps=12, seed=0):
    rng = np.random.default_rng(seed)
    options = {
        "covariance": case.covariance,
        "contaminated": case.contaminated,
        "prior": case.prior,
        "family": case.family,
    }
    values, given = draw_rows(case, draw_parameters(case, chains, rng), rng)
    kernel = SALGibbs(sal_mixture, moves=case.moves, guard=0.0)
    structure = find_structure(sal_mixture, (), options | jax.tree.map(lambda v: v[0], given))
    kernel._structure = lambda *_: structure
    adaptation = _adaptation(structure, draw_parameters(case, 500, rng)) if case.moves else None

    def one_sweep(key, values, given):
        state = first_state(values, structure, key, 0, False)
        state = state._replace(adaptation=adaptation, starting=False)
        return kernel.sample(state, (), options | given).z

    step, swept, fresh = jax.jit(lambda *all: jax.lax.map(lambda one: one_sweep(*one), all)), 0, 0
    for _ in range(steps):
        keys = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
        values = jax.tree.map(np.asarray, step(keys, values, given))
        swept += statistics(case, values, given) / steps
        values, given = draw_rows(case, values, rng)
        fresh += statistics(case, *draw_rows(case, draw_parameters(case, chains, rng), rng)) / steps
    varies = fresh.std(0) > 0
    gap = (swept - fresh)[:, varies]
    return gap.mean(0) / gap.std(0) * np.sqrt(chains)


def _adaptation(structure, values):
    """Proposals shaped by the prior, so that the moves are often accepted."""
    coordinates = jax.jit(
        jax.vmap(lambda v: to_coordinates(structure.variant, to_components(v, structure)))
    )
    seen = np.moveaxis(np.asarray(coordinates(values)), 0, -1)
    seen = np.clip(seen, *np.quantile(seen, [0.1, 0.9], -1, keepdims=True))
    covariance = np.array([0.3 * np.cov(component) for component in seen])
    root = np.linalg.cholesky(covariance)
    directions = 0.15 * np.random.default_rng(0).normal(size=(2, SIZE, seen.shape[1] + 1))
    log_step = np.full(SIZE, -0.8)
    return Adaptation(np.float64(100), seen.mean(-1), covariance, root, log_step, directions)
