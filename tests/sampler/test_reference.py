"""The paper's Gibbs sampler in plain NumPy. Read this first; `sampler/sweep.py` is checked by it.

A row of component g is `mu + w alpha + sqrt(w) Normal(0, sigma)`, with w Exponential(1).
"""

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import msal_numpyro as msal
from benchmarks.studies import random_truth, simulate
from tests.agreement import LIMIT


def draw_z_and_w(x, pi, mu, alpha, sigma, rng):
    """Draw each row's component with w integrated out, and then its w."""
    n, p = x.shape
    order = 1 - p / 2
    precision = np.linalg.inv(sigma)
    gap = x[:, None] - mu
    chi = np.einsum("ngj,gjk,ngk->ng", gap, precision, gap)
    phi = 2 + np.einsum("gj,gjk,gk->g", alpha, precision, alpha)
    tilt = np.einsum("ngj,gjk,gk->ng", gap, precision, alpha)
    u = np.sqrt(phi * chi)
    log_bessel = np.log(special.kve(order, u)) - u
    log_density = (
        tilt + order / 2 * np.log(chi / phi) + log_bessel - np.linalg.slogdet(sigma)[1] / 2
    )
    z = np.argmax(np.log(pi) + log_density + rng.gumbel(size=log_density.shape), 1)
    own = np.arange(n), z
    w = stats.geninvgauss.rvs(order, u[own], scale=np.sqrt(chi / phi)[own], random_state=rng)
    return z, w


def draw_component(x, w, prior, rng):
    """Given w, the rows are a regression on (1, w) with weights 1 / w, whose prior is conjugate."""
    design = np.column_stack([np.ones(len(x)), w])
    prior_mean = np.stack([prior.mu_mean, prior.alpha_mean])
    precision = prior.precision + design.T @ (design / w[:, None])
    mean = np.linalg.solve(precision, prior.precision @ prior_mean + design.T @ (x / w[:, None]))
    residual = x - design @ mean
    gap = mean - prior_mean
    scale = (
        prior.scale_matrix + residual.T @ (residual / w[:, None]) + gap.T @ prior.precision @ gap
    )
    sigma = stats.invwishart.rvs(prior.degrees_of_freedom + len(x), scale, random_state=rng)
    mu, alpha = stats.matrix_normal.rvs(mean, np.linalg.inv(precision), sigma, random_state=rng)
    return mu, alpha, sigma


def sweep(x, state, prior, rng):
    """Return the next pi, mu, alpha and sigma."""
    z, w = draw_z_and_w(x, *state, rng)
    components = range(prior.n_components)
    pi = rng.dirichlet(prior.weight_concentration + np.bincount(z, minlength=len(components)))
    drawn = [draw_component(x[z == g], w[z == g], prior, rng) for g in components]
    return pi, *map(np.array, zip(*drawn, strict=True))


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
def test_fit_samples_the_posterior_of_the_plain_sweep():
    x, z = simulate(random_truth(2, 2, 0, separation=12), 80, 0)
    x = np.r_[x[z == 0][:26], x[z == 1][:8]]
    prior = msal.Prior.from_data(x, 2)
    result = msal.fit(x, 2, prior=prior, rounding=None, num_samples=2000, relabel="pi")
    names = "pi", "mu", "alpha", "sigma"
    rng = np.random.default_rng(0)
    states = [[getattr(result.params, name) for name in names]]
    for _ in range(2000):
        states.append(sweep(x, states[-1], prior, rng))
    ours = result.get_samples(group_by_chain=True)
    for name, plain in zip(names, map(np.array, zip(*states, strict=True)), strict=True):
        for index in np.ndindex(plain.shape[1:]):
            # Under arcsinh the heavy tails of sigma do not spoil the standard errors.
            pair = np.arcsinh(ours[name][:, :, *index]), np.arcsinh(plain[None, :, *index])
            error = np.hypot(*(float(np.squeeze(az.mcse(draws))) for draws in pair))
            assert abs(pair[0].mean() - pair[1].mean()) < LIMIT * error, (name, index)
