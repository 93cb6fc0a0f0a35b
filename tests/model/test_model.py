import shutil

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import msal_numpyro as msal
from msal_numpyro import Prior, marginal_sal_mixture, sal_mixture
from msal_numpyro.distributions.recorded import Recorded
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.prior import rescaled_prior
from tests.simulator import ROWS, Case, draw_parameters, draw_rows

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def point():
    case, rng = Case(3), np.random.default_rng(0)
    values, given = draw_rows(case, draw_parameters(case, 1, rng), rng)
    return case.prior, {name: value[0] for name, value in values.items()}, given["x"][0]


def log_prior(prior, values):
    mean, rows = np.stack([prior.mu_mean, prior.alpha_mean]), np.linalg.inv(prior.precision)
    return stats.dirichlet.logpdf(values["pi"], prior.weight_concentration) + sum(
        stats.invwishart.logpdf(sigma, prior.degrees_of_freedom, prior.scale_matrix)
        + stats.matrix_normal.logpdf(np.stack([mu, alpha]), mean, rows, sigma)
        for mu, alpha, sigma in zip(values["mu"], values["alpha"], values["sigma"], strict=True)
    )


def test_the_log_density_is_that_of_the_equations(point):
    prior, v, x = point
    expected = log_prior(prior, v) + sum(
        np.log(v["pi"][z])
        - w
        + stats.multivariate_normal.logpdf(row, v["mu"][z] + w * v["alpha"][z], w * v["sigma"][z])
        for row, z, w in zip(x, v["z"], v["w"], strict=True)
    )
    found = jax.jit(lambda v: log_density(sal_mixture, (x, prior), {}, v)[0])(v)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_the_marginal_model_agrees_with_the_numpy_density(point):
    prior, v, x = point
    joint = mixture_density.log_joint(Parameters(v["pi"], v["mu"], v["alpha"], v["sigma"]), x)
    found = jax.jit(lambda v: log_density(marginal_sal_mixture, (x, prior), {}, v)[0])(v)
    np.testing.assert_allclose(
        found, log_prior(prior, v) + mixture_density.normalise(joint)[1].sum()
    )


@pytest.mark.slow
def test_predictive_draws_have_the_prior_mean():
    prior = Case(2).prior
    draws = Predictive(sal_mixture, num_samples=3000)(jax.random.key(0), None, prior, num_rows=ROWS)
    assert set(draws) == {"pi", "sigma", "mu", "alpha", "z", "w", "x"}
    means = np.asarray(draws["x"]).mean(1)
    error = (means.mean(0) - prior.mu_mean - prior.alpha_mean) / stats.sem(means)
    assert np.abs(error).max() < 4


def test_the_model_renders(point):
    prior, _, x = point
    graph = numpyro.render_model(sal_mixture, (x, prior))
    assert all(f"{site} -> x" in graph.source for site in ("mu", "alpha", "sigma", "z", "w"))
    assert "pi -> z" in graph.source
    if shutil.which("dot"):
        assert b"<svg" in graph.pipe("svg")


def test_the_default_prior_is_unit_free(study):
    shift, scale = np.array([1e6, -3]), np.array([1e3, 1e-5])
    plain, moved = (Prior.from_data(x, 2) for x in (study[0], shift + scale * study[0]))
    np.testing.assert_allclose(
        moved.scale_matrix, plain.scale_matrix * np.outer(scale, scale), 1e-6
    )
    np.testing.assert_allclose(moved.mu_mean, shift + scale * plain.mu_mean)
    np.testing.assert_allclose(moved.precision, plain.precision, 1e-6)


def test_the_learned_prior_is_unit_free(study):
    shift, scale = np.array([1e6, -3]), np.array([1e3, 1e-5])
    plain, moved = (msal.LearnedPrior.from_data(x, 2) for x in (study[0], shift + scale * study[0]))
    for one, other in zip(moved, rescaled_prior(plain, shift, scale), strict=True):
        np.testing.assert_allclose(one, other, 1e-6)


def test_a_censored_cell_lies_beyond_its_limit_and_has_no_width():
    law = Recorded(np.array([[-3.0, 0.2], [0.3, 0.2]]), 0.5, lower=np.array([0, np.nan]))
    np.testing.assert_allclose(law.log_prob(np.array([0, 0.0])), [np.log(2), -np.inf])
    assert law.sample(jax.random.key(0))[0, 0] == 0


def test_the_papers_hyperparameters():
    a0, a1, a2, a3, a4 = 3.0, np.array([1.0, 2]), np.array([-1.0, 4]), 5.0, 7.0
    prior = Prior.from_paper(a0, a1, a2, a3, a4, np.eye(2), n_components=3)
    np.testing.assert_allclose(prior.mu_mean, (a3 * a2 - a0 * a1) / (a3 * a4 - a0**2))
    np.testing.assert_allclose(prior.alpha_mean, (a4 * a1 - a0 * a2) / (a3 * a4 - a0**2))
    assert (prior.n_components, prior.degrees_of_freedom) == (3, a0)
    with pytest.raises(msal.InputError, match="a3 a4 > a0"):
        Prior.from_paper(a0, a1, a2, 1, 1, np.eye(2), n_components=3)


@pytest.mark.integration
@pytest.mark.parametrize("site", ["mu", "alpha", "sigma"])
def test_a_scalar_law_is_refused_for_a_vector(site, study):
    # With G = p, its G values would pass for one vector that all components share.
    model = numpyro.handlers.seed(marginal_sal_mixture, 0)
    priors = {site: numpyro.distributions.HalfNormal(1)}
    with pytest.raises(msal.InputError, match=rf"priors\['{site}'\].*\(2,\)"):
        model(study[0], Prior.from_data(study[0], 2), covariance="diag", priors=priors)


def test_a_prior_for_alpha_is_refused_where_alpha_is_constant(study):
    priors = {"alpha": numpyro.distributions.Normal().expand([2]).to_event()}
    with pytest.raises(msal.InputError, match=r"may name pi, sigma, mu; got \['alpha'\]"):
        marginal_sal_mixture(study[0], Prior.from_data(study[0], 2), priors=priors, family="normal")
