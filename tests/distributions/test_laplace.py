import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.test_util import check_grads
from scipy import integrate, stats

from msal_numpyro.distributions import GeneralizedAsymmetricLaplace as GAL
from msal_numpyro.distributions import ShiftedAsymmetricLaplace as SAL
from msal_numpyro.distributions.mean_variance import MeanVarianceMixture

pytestmark = pytest.mark.usefixtures("x64")


# One compiled program is several times cheaper than one for each of its operations.
@jax.jit
def log_prob(distribution, x):
    return distribution.log_prob(x)


@jax.jit(static_argnums=1)
def sample(distribution, count):
    return distribution.sample(jax.random.key(0), (count,))


def random_parameters(p, batch=()):
    rng = np.random.default_rng(p)
    root = rng.normal(size=(*batch, p, p + 2))
    return rng.normal(size=(*batch, p)), rng.normal(size=(*batch, p)), root @ root.mT / p


@pytest.mark.parametrize(
    "p", [2, *(pytest.param(p, marks=pytest.mark.slow) for p in (1, 3, 4, 5, 10))]
)
def test_density_matches_quadrature_over_w(p):
    mu, alpha, sigma = random_parameters(p)
    points = mu + np.random.default_rng(0).normal(size=(3, p)) * [[0.05], [1], [4]]

    def log_joint(t, x):
        w = np.exp(t)
        return stats.multivariate_normal.logpdf(x, mu + w * alpha, w * sigma) - w + t

    def by_quadrature(x):
        top = max(log_joint(t, x) for t in np.linspace(-15, 6, 85))
        area, _ = integrate.quad(
            lambda t: np.exp(log_joint(t, x) - top), -15, 8, epsabs=0, epsrel=1e-11, points=range(7)
        )
        return top + np.log(area)

    truth = [by_quadrature(x) for x in points]
    np.testing.assert_allclose(log_prob(SAL(mu, alpha, sigma), points), truth, atol=1e-9)


def test_draws_have_the_stated_moments_and_margin():
    mu, alpha, sigma = random_parameters(3)
    sal = SAL(mu, alpha, sigma)
    draws = np.asarray(sample(sal, 400_000))
    np.testing.assert_allclose(draws.mean(0), sal.mean, atol=0.015)
    np.testing.assert_allclose(np.cov(draws.T), sal.covariance_matrix, atol=0.06)
    scale = np.sqrt(sigma[0, 0] / 2)
    kappa = (np.sqrt(alpha[0] ** 2 + 4 * scale**2) - alpha[0]) / (2 * scale)
    assert (
        stats.kstest(draws[:, 0], stats.laplace_asymmetric(kappa, mu[0], scale).cdf).pvalue > 1e-3
    )


@pytest.mark.integration
def test_batches_broadcast_under_jit_and_vmap():
    mu, alpha, sigma = random_parameters(2, (3,))
    sal = SAL(mu[:, None], alpha[0], sigma[None, :2])
    draws = sample(sal, 4)
    assert draws.shape == (4, 3, 2, 2)
    assert sal.variance.shape == sal.mean.shape == (3, 2, 2)
    values = log_prob(sal, draws)
    assert values[1, 2, 1] == pytest.approx(
        log_prob(SAL(mu[2], alpha[0], sigma[1]), draws[1, 2, 1])
    )
    mapped = jax.jit(jax.vmap(lambda *a: SAL(*a).log_prob(jnp.ones(2))))(mu, alpha, sigma)
    np.testing.assert_allclose(mapped, log_prob(SAL(mu, alpha, sigma), jnp.ones(2)))


@pytest.mark.parametrize("p", [2, *(pytest.param(p, marks=pytest.mark.slow) for p in (1, 3, 6))])
def test_gradients_match_differences(p):
    mu, alpha, sigma = random_parameters(p)

    @jax.jit
    def log_prob(mu, alpha, root):
        return SAL(mu, alpha, root @ root.T).log_prob(jnp.ones(p))

    check_grads(log_prob, (mu, alpha, np.linalg.cholesky(sigma)), order=1, eps=1e-6)


@pytest.mark.slow
def test_mixture_same_family():
    sal = SAL(*random_parameters(2, (3,)))
    weights = jnp.array([0.2, 0.3, 0.5])
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), sal)
    x = sample(mixture, 7)
    np.testing.assert_allclose(
        np.exp(log_prob(mixture, x)), np.exp(log_prob(sal, x[:, None])) @ weights
    )


def test_apex_is_finite_and_bad_arguments_are_refused():
    assert log_prob(SAL([0], [0], [[2]]), np.zeros(1)) == pytest.approx(np.log(0.5))
    assert 100 < log_prob(SAL(np.zeros(4), np.ones(4), np.eye(4)), np.zeros(4)) < np.inf
    with pytest.raises(ValueError, match="shapes"):
        SAL(jnp.zeros(2), jnp.zeros(3), jnp.eye(2))
    with pytest.raises(ValueError, match="scale_matrix"):
        SAL(jnp.zeros(2), jnp.zeros(2), -jnp.eye(2), validate_args=True)


@pytest.mark.integration
def test_one_dimension_has_a_cdf_and_its_inverse():
    sal, scale = SAL(jnp.array([1.0]), jnp.array([-3.0]), jnp.array([[0.5]])), 0.5
    reference = stats.laplace_asymmetric((np.sqrt(9 + 4 * scale**2) + 3) / (2 * scale), 1, scale)
    x, levels = np.linspace(-30, 3, 34), np.array([1e-9, 0.3, 0.99, 1 - 1e-9])
    np.testing.assert_allclose(sal.cdf(x[:, None]), reference.cdf(x), 1e-12)
    np.testing.assert_allclose(sal.icdf(levels)[:, 0], reference.ppf(levels), 1e-7)
    with pytest.raises(NotImplementedError, match="one dimension"):
        SAL(*random_parameters(2)).cdf(jnp.zeros(2))


@pytest.mark.integration
def test_the_generalised_family_is_the_integral_over_a_gamma_w():
    mu, alpha, sigma = random_parameters(3)
    shapes, x = np.array([0.7, 1.0, 3.3, 30.0]), mu + np.array([0.5, -1, 2])

    def joint(w, k):
        return stats.multivariate_normal.pdf(x, mu + w * alpha, w * sigma) * stats.gamma.pdf(
            w, k, scale=1 / k
        )

    truth = [integrate.quad(joint, 0, 80, (k,), epsabs=0, points=[0.1, 1, 3])[0] for k in shapes]
    gal = GAL(mu, alpha, sigma, shapes)
    np.testing.assert_allclose(log_prob(gal, x), np.log(truth), atol=1e-8)
    draws = np.asarray(sample(gal, 100_000))
    np.testing.assert_allclose(draws.mean(0), gal.mean, atol=0.03)
    np.testing.assert_allclose(draws.var(0), gal.variance, 0.05)


@pytest.mark.slow
def test_the_generalised_family_has_gradients_in_every_argument():
    mu, alpha, sigma = random_parameters(2)

    @jax.jit
    def log_prob(mu, alpha, root, shape, x):
        return GAL(mu, alpha, root @ root.T, shape).log_prob(x)

    shapes = np.array([0.7, 1.0, 1.5, 4.2, 50])  # at 1 the order is 0
    arguments = (mu, alpha, np.linalg.cholesky(sigma), shapes, np.ones(2))
    check_grads(log_prob, arguments, order=1, modes=["rev"], eps=1e-5)


def test_a_family_must_describe_its_w():
    class Incomplete(MeanVarianceMixture):
        def _sample_w(self, key, shape):
            return jnp.ones(shape)

    with pytest.raises(TypeError, match="_density_of_w"):
        Incomplete(*random_parameters(2))
    with pytest.raises(TypeError, match="tail_shape"):
        SAL(*random_parameters(2), tail_shape=2.0)
