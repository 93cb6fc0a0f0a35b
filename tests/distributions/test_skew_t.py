import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import special, stats

from msal_numpyro.distributions import SkewT
from tests.distributions.test_laplace import random_parameters, sample

NU = np.array([1.0, 2.5, 7.0, 100.0])


@jax.jit
def log_prob(mu, alpha, sigma, nu, x):
    return SkewT(mu, alpha, sigma, nu).log_prob(x)


@jax.jit
def gradients(mu, alpha, sigma, nu, x):
    return jax.grad(lambda *given: log_prob(*given).sum(), range(5))(mu, alpha, sigma, nu, x)


@pytest.mark.parametrize("p", [3, pytest.param(1, marks=pytest.mark.slow)])
def test_density_matches_quadrature_over_w(p, x64):
    mu, alpha, sigma = random_parameters(p)
    w = np.exp(np.linspace(-10, 15, 25_001))[:, None]
    log_weight = stats.invgamma.logpdf(w, NU / 2, scale=NU / 2) + np.log(w / 1000)
    for x in (mu, mu - 4, mu + 50 * alpha):
        normal = stats.multivariate_normal(cov=sigma).logpdf((x - mu - w * alpha) / np.sqrt(w))
        expected = special.logsumexp(log_weight + normal[:, None] - p / 2 * np.log(w), 0)
        np.testing.assert_allclose(log_prob(mu, alpha, sigma, NU, x), expected, atol=1e-8)


@pytest.mark.integration
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-8), (False, 2e-3)])
@pytest.mark.parametrize("skewness", [0, 1e-9])
def test_without_skewness_it_is_the_multivariate_t(double, tolerance, skewness):
    mu, _, sigma = random_parameters(3)
    x = np.array([0.5, -1, 2])
    arguments = (mu, np.full(3, skewness, float), sigma, NU, x)
    with jax.enable_x64(double):
        found = log_prob(*arguments)
        slopes = gradients(*arguments)
    expected = [stats.multivariate_t(mu, sigma, df=nu).logpdf(x) for nu in NU]
    np.testing.assert_allclose(found, expected, atol=tolerance)
    assert all(np.isfinite(slope).all() for slope in slopes)
    score = np.linalg.solve(sigma, x - mu)
    by_mu = score * np.sum((NU + 3) / (NU + score @ (x - mu)))
    np.testing.assert_allclose(slopes[0], by_mu, tolerance)
    if skewness == 0:
        np.testing.assert_allclose(slopes[1], len(NU) * score, tolerance)


@pytest.mark.integration
def test_gradients_match_differences(x64):
    arguments = (*random_parameters(3), NU, np.ones(3))
    check_grads(log_prob, arguments, order=1, modes=["rev"], eps=1e-5)


@pytest.mark.slow
def test_draws_have_the_stated_moments(x64):
    skew_t = SkewT(*random_parameters(2), 20.0)
    draws = np.asarray(sample(skew_t, 400_000))
    np.testing.assert_allclose(draws.mean(0), skew_t.mean, atol=0.015)
    np.testing.assert_allclose(np.cov(draws.T), skew_t.covariance_matrix, atol=0.04)


@pytest.mark.integration
def test_a_moment_that_does_not_exist_is_infinite():
    skew_t = SkewT(jnp.ones(2), jnp.array([-1.0, 0]), jnp.eye(2), jnp.array([1, 2, 4, 6]))
    inf = np.inf
    np.testing.assert_allclose(skew_t.mean, [[inf, inf], [inf, 1], [-1, 1], [-0.5, 1]])
    np.testing.assert_allclose(skew_t.variance, [[inf, inf], [inf, inf], [inf, 2], [3.75, 1.5]])
    np.testing.assert_allclose(skew_t.covariance_matrix[:, 0, 1], [inf, inf, 0, 0])
