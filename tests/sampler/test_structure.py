"""A model that the updates would sample wrongly is refused, with its site named."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import NUTS, Gibbs

from msal_numpyro import ModelStructureError, Prior, SALGibbs, sal_mixture

X = np.random.default_rng(0).normal(size=(20, 2))


def copied(x, change=None, hyper=1.0):
    """A user's own writing of the model, with one thing changed."""

    def pick(name, usual, **others):
        return others.get(change, usual) if change and change.startswith(name) else usual

    pi = numpyro.sample("pi", dist.Dirichlet(jnp.ones(2)))
    with numpyro.plate("k", 2):
        sigma = numpyro.sample("sigma", dist.InverseWishart(5.0, jnp.eye(2)))
        mu_priors = {
            "mu_student": dist.MultivariateStudentT(4.0, jnp.zeros(2), jnp.eye(2)),
            "mu_free_of_sigma": dist.MultivariateNormal(jnp.zeros(2), 9 * jnp.eye(2)),
        }
        mu = numpyro.sample(
            "mu", pick("mu", dist.MultivariateNormal(jnp.zeros(2), 9 * sigma), **mu_priors)
        )
        alpha = numpyro.sample(
            "alpha", dist.MultivariateNormal(pick("alpha", mu / 3, alpha_curved=mu**2), sigma)
        )
    with numpyro.plate("n", len(x)):
        z = numpyro.sample("z", dist.Categorical(pick("z", pi, z_reversed=pi[::-1])))
        rate = pick("w", 1.0, w_rate=1.02, w_hyper=hyper)
        w = numpyro.sample("w", pick("w", dist.Exponential(rate), w_gamma=dist.Gamma(2.0, 2.0)))[
            :, None
        ]
        mean = mu[z] + pick("x", w, x_root=jnp.sqrt(w)) * alpha[z]
        with handlers.scale(scale=pick("x", 1.0, x_tempered=0.5)):
            numpyro.sample("x", dist.MultivariateNormal(mean, w[..., None] * sigma[z]), obs=x)
    terms = {
        "factor_mu": -jnp.sum(mu**2),
        "factor_w": -w.sum(),
        "factor_chain": 1.0 * (z == jnp.roll(z, 1)),
    }
    if change in terms:
        numpyro.factor("factor", terms[change])
    if change == "extra_site":
        numpyro.sample("extra", dist.Normal())


def start(kernel, *arguments):
    """The model is checked even when nothing else is computed, which saves compiling the rest."""
    return jax.eval_shape(lambda: kernel.init(jax.random.key(0), 0, None, arguments, {}))


def test_a_faithful_copy_is_accepted():
    assert start(SALGibbs(copied), X).z["mu"].shape == (2, 2)


def test_the_skew_t_family_is_accepted():
    kernel = SALGibbs(partial(sal_mixture, family="skew_t"))
    assert start(kernel, X, Prior.from_data(X, 2)).z["degrees_of_freedom"].shape == (2,)


@pytest.mark.parametrize(
    "change",
    [
        *("mu_student", "mu_free_of_sigma", "alpha_curved", "z_reversed", "w_rate", "w_gamma"),
        *("x_root", "x_tempered", "factor_mu", "factor_w", "factor_chain", "extra_site"),
    ],
)
def test_a_broken_model_is_refused(change):
    with pytest.raises(ModelStructureError, match=f"'{change.split('_')[0]}'.*NUTS"):
        start(SALGibbs(copied), X, change)


@pytest.mark.integration
def test_a_break_that_depends_on_another_block_is_refused():
    def model(x):
        copied(x, "w_hyper", numpyro.sample("rate", dist.LogNormal()))

    with pytest.raises(ModelStructureError, match="'w'"):
        start(Gibbs([(SALGibbs(model), SALGibbs.sites), (NUTS(model), None)]), X)
