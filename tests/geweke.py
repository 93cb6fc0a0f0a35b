"""The joint-distribution test of Geweke (2004), with a NumPy simulator as the other side.

Many chains start from the joint law of parameters and data, and alternate a sweep with a fresh
table. If the sweep is right they stay in that law. The chains are independent, so the z-scores
need no estimate of autocorrelation.
"""

from dataclasses import dataclass

import jax
import numpy as np
from scipy import stats

from msal_numpyro import Prior, SALGibbs, sal_mixture
from msal_numpyro.model.prior import INFLATION_PRIOR, OUTLIER_SHARE_PRIOR
from msal_numpyro.model.parameters import sigma_matrices
from msal_numpyro.sampler.moves.adaptation import Adaptation, to_coordinates
from msal_numpyro.sampler.reading.sites import to_components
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

    @property
    def prior(self):
        p = self.p
        scale = (p + 3) * (np.diag(1 + np.arange(p) / 2) + 0.3)
        precision = np.array([[1.2, 0.4], [0.4, 0.9]])
        means = np.linspace(-1, 1, p), np.linspace(0.8, -0.3, p)
        return Prior(np.array([2.0, 3.0]), p + 5.0, scale, *means, precision)


def draw_parameters(case, count, rng):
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
    values = {
        "pi": rng.dirichlet(prior.weight_concentration, count),
        "sigma": sigma,
        "mu": prior.mu_mean + pair[:, :, 0],
        "alpha": prior.alpha_mean + pair[:, :, 1],
    }
    if case.contaminated:
        values["outlier_share"] = rng.beta(*OUTLIER_SHARE_PRIOR, (count, SIZE))
        lowest, index = INFLATION_PRIOR
        values["inflation"] = lowest * rng.random((count, SIZE)) ** (-1 / index)
    return values


def draw_rows(case, values, rng):
    """The values with fresh latent variables, and the model's arguments."""
    count, p = len(values["pi"]), case.p
    z = (rng.random((count, ROWS)) > values["pi"][:, :1]).astype(int)
    own = np.arange(count)[:, None], z
    values = values | {"z": z, "w": rng.exponential(size=z.shape)}
    stretch = 1.0
    if case.contaminated:
        values["outlier"] = (rng.random(z.shape) < values["outlier_share"][own]).astype(int)
        stretch = np.where(values["outlier"], np.sqrt(values["inflation"][own]), 1)[..., None]
    root = np.linalg.cholesky(sigma_matrices(values["sigma"], case.covariance, SIZE, p))[own]
    noise, w = (root @ rng.normal(size=(count, ROWS, p, 1)))[..., 0], values["w"][..., None]
    x = values["mu"][own] + stretch * (w * values["alpha"][own] + np.sqrt(w) * noise)
    given = {"x": x}
    if case.rounding or case.missing:
        values["x_latent"] = x
        width = case.rounding * np.array([2.5, 0, 1, 4, 2, 0, 3])[:p]
        given = {"x": x + width * (rng.random(x.shape) - 0.5), "rounding": width + 0 * x}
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
    found += [mu.mean(1), alpha.mean(1), (mu**2).sum(-1), (alpha**2).sum(-1), (mu * alpha).sum(-1)]
    found += [np.log(w).mean(1), w.mean(1), np.log((gap**2).sum(-1)).mean(1)]
    found += [residual.mean(1), (residual**2).mean(1), (residual[:, :3] ** 2).mean(2)]
    if case.contaminated:
        inflation = np.log(values["inflation"])
        found += [values["outlier_share"], inflation, values["outlier"].mean(1)]
        found += [(values["outlier"] * inflation[own]).mean(1)]
    if case.rounding:
        found += [np.abs(np.nan_to_num(x - given["x"])).mean((1, 2))]
    return np.concatenate([np.reshape(value, (count, -1)) for value in found], 1)


def z_scores(case, chains=1500, steps=12, seed=0):
    rng = np.random.default_rng(seed)
    options = {
        "covariance": case.covariance,
        "contaminated": case.contaminated,
        "prior": case.prior,
    }
    values, given = draw_rows(case, draw_parameters(case, chains, rng), rng)
    kernel = SALGibbs(sal_mixture, moves=case.moves, guard=0.0)
    kernel._structure = find_structure(
        sal_mixture, (), options | {k: v[0] for k, v in given.items()}
    )
    adaptation = _adaptation(case, draw_parameters(case, 500, rng)) if case.moves else None

    def one_sweep(key, values, given):
        state = kernel._state_at(values, key, 0)._replace(adaptation=adaptation, starting=False)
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


def _adaptation(case, values):
    """Proposals shaped by the prior, so that the moves are often accepted."""
    coordinates = jax.jit(
        jax.vmap(lambda v: to_coordinates(to_components(v, case.covariance), case.covariance))
    )
    seen = np.moveaxis(np.asarray(coordinates(values)), 0, -1)
    covariance = np.array([0.3 * np.cov(component) for component in seen])
    root = np.linalg.cholesky(covariance)
    directions = 0.15 * np.random.default_rng(0).normal(size=(2, SIZE, seen.shape[1] + 1))
    log_step = np.full(SIZE, -0.8)
    return Adaptation(np.float64(100), seen.mean(-1), covariance, root, log_step, directions)
