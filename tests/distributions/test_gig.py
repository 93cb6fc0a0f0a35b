import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import integrate, stats

from msal_numpyro.distributions import GeneralizedInverseGaussian as GIG
from msal_numpyro.numerics.gig_draws import draw_gig
from tests.distributions.test_laplace import log_prob, sample

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 20_000


def scipy_gig(order, phi, chi):
    return stats.geninvgauss(order, np.sqrt(phi * chi), scale=np.sqrt(chi / phi))


def draw_grid(grid):
    draw = jax.jit(lambda gig: gig.sample(jax.random.key(1), (DRAWS,)))
    return np.asarray(draw(GIG(*np.array(grid, float).T))).T


def assert_uniform(p_values):
    assert min(p_values) > 1e-3 / len(p_values)
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_draws_match_scipy_over_a_wide_grid():
    orders = [-49, -4, -1, -0.5, -0.1, 0, 0.5, 1, 2.7, 30]
    grid = list(itertools.product(orders, [0.05, 2, 300], [1e-6, 1e-2, 1, 1e3]))
    rng = np.random.default_rng(0)
    assert_uniform(
        [
            stats.ks_2samp(draws, scipy_gig(*case).rvs(DRAWS, random_state=rng)).pvalue
            for case, draws in zip(grid, draw_grid(grid), strict=True)
        ]
    )


def test_draws_match_quadrature_where_scipy_gives_up():
    grid = list(
        itertools.product([-99, -0.5, -1e-3, 0, 1e-3, 0.5, 5], [2, 50], [1e-300, 1e-40, 1e14])
    )
    p_values = []
    for (order, phi, chi), draws in zip(grid, draw_grid(grid), strict=True):
        logs = np.log(draws)
        margin = np.ptp(logs) / 2
        t = np.linspace(logs.min() - margin, logs.max() + margin, 100_001)
        with np.errstate(over="ignore"):
            density = order * t - (phi * np.exp(t) + np.exp(np.log(chi) - t)) / 2
        cdf = integrate.cumulative_trapezoid(np.exp(density - density.max()), t, initial=0)
        p_values.append(stats.kstest(np.interp(logs, t, cdf / cdf[-1]), "uniform").pvalue)
    assert_uniform(p_values)


@pytest.mark.slow
def test_float32_draws():
    grid = list(itertools.product([-4, 0, 0.5], [2.0], [1e-6, 1, 1e4]))
    with jax.enable_x64(False):
        draws = draw_grid(grid)
    assert draws.dtype == np.float32
    rng = np.random.default_rng(0)
    peers = [scipy_gig(*case).rvs(DRAWS, random_state=rng) for case in grid]
    assert_uniform([stats.ks_2samp(a, b).pvalue for a, b in zip(draws, peers, strict=True)])


@pytest.mark.parametrize("case", [(0.0, 2.0, 0.3), (-1.5, 7.0, 2.0), (3.3, 0.4, 1e-3)])
@pytest.mark.integration
def test_density_and_moments_match_scipy(case):
    ours, theirs = GIG(*case), scipy_gig(*case)
    w = np.array([0.01, 0.5, 4.0])
    np.testing.assert_allclose(log_prob(ours, w), theirs.logpdf(w), rtol=1e-10)
    np.testing.assert_allclose([ours.mean, ours.variance], theirs.stats("mv"), rtol=1e-9)
    assert jax.grad(ours.log_prob)(ours.mode) == pytest.approx(0, abs=1e-9)


@pytest.mark.integration
def test_shapes_and_transformations():
    gig = GIG(jnp.array([[0.2], [1.0]]), jnp.ones(3), 2)
    draws = jax.jit(lambda d: d.sample(jax.random.key(0), (5,)))(gig)
    assert draws.shape == (5, 2, 3)
    assert gig.mean.shape == gig.variance.shape == gig.mode.shape == (2, 3)
    mapped = jax.vmap(lambda phi: GIG(0.2, phi, 2.0).log_prob(1.5))(jnp.ones(3))
    np.testing.assert_allclose(mapped, gig.log_prob(1.5)[0])
    with pytest.raises(ValueError, match="phi"):
        GIG(0.0, -1.0, 1.0, validate_args=True)


def test_invalid_parameters_end_at_once_with_nan():
    gig = GIG(0.0, jnp.array([1.0, np.nan]), 1.0, validate_args=False)
    assert np.isnan(sample(gig, 1)[0]).tolist() == [False, True]


@pytest.mark.slow
def test_nuts_samples_it():
    mcmc = MCMC(
        NUTS(lambda: numpyro.sample("w", GIG(-0.5, 2.0, 3.0))),
        num_warmup=300,
        num_samples=10_000,
        thinning=10,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    assert stats.kstest(mcmc.get_samples()["w"], scipy_gig(-0.5, 2, 3).cdf).pvalue > 1e-3


@pytest.mark.parametrize("order", [0.5, 0.0, -0.5, -1.5])
def test_the_sweeps_shortcuts_for_fixed_orders_match_quadrature(order):
    draw = jax.jit(lambda phi, chi: draw_gig(np.uint64(7), order, phi, chi))
    for phi, chi in [(2.0, 1e-300), (2.0, 1e-9), (3.0, 0.4), (50.0, 9.0), (2.0, 1e6)]:
        log_w = np.log(draw(np.full(20_000, phi), np.full(20_000, chi)))
        margin = 3 * min(log_w.std(), 1)
        grid = np.linspace(log_w.min() - margin, log_w.max() + margin, 200_000)
        log_height = order * grid - (phi * np.exp(grid) + chi * np.exp(-grid)) / 2
        reached = np.cumsum(np.exp(log_height - log_height.max()))
        assert stats.kstest(np.interp(log_w, grid, reached / reached[-1]), "uniform").pvalue > 1e-4
