"""The extensions of docs/extending.md, by `fit_model`, against NUTS on their marginal forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Gibbs, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal

import msal_numpyro as msal
from benchmarks.studies import TRUTH, simulate
from msal_numpyro import Prior, SALGibbs, marginal_sal_mixture, sal_mixture
from msal_numpyro.distributions import ShiftedAsymmetricLaplace
from msal_numpyro.model.numpyro_models import sample_parameters
from msal_numpyro.model.parameters import Parameters, as_dict
from msal_numpyro.model.variant import variant_named
from tests.agreement import LIMIT, largest_score

pytestmark = pytest.mark.usefixtures("x64")

UNEQUAL = Parameters(**as_dict(TRUTH[1]) | {"pi": np.array([0.65, 0.35])})
X, Z = simulate(UNEQUAL, 150, 0)
RNG = np.random.default_rng(0)
COVARIATE = Z + RNG.normal(size=150)
BATCH = np.arange(150) % 2
OUTCOME = 2 * Z + RNG.normal(size=150)
PRIOR = Prior.from_data(X, 2)


def hyperprior(mixture):
    spread = numpyro.sample("spread", dist.LogNormal(0, 1))
    weight = numpyro.sample("weight", dist.Gamma(4, 1))
    mixture(X, PRIOR.replace(scale_matrix=spread * PRIOR.scale_matrix, weight_concentration=weight))


def covariates(mixture):
    with numpyro.plate("component", 2):
        beta = numpyro.sample("beta", dist.Normal(0, 1).expand([2]).to_event(1))
    mixture(X, PRIOR, weights=jax.nn.softmax(beta[:, 0] + COVARIATE[:, None] * beta[:, 1]))


def offset(mixture):
    shift = numpyro.sample("shift", dist.Normal(0, 1).expand([2]).to_event(1))
    mixture(X + 0.5 * BATCH[:, None], PRIOR, offset=BATCH[:, None] * shift)


def outcome(mixture, prior=PRIOR, weights=None, offset=0.0):
    with numpyro.plate("component", 2):
        level = numpyro.sample("level", dist.Normal(0, 3))
    if mixture is sal_mixture:
        z = sal_mixture(X, prior, weights=weights, offset=offset)
        numpyro.sample("y", dist.Normal(level[z], 1), obs=OUTCOME)
        return
    variant = variant_named({"covariance": "full"})
    pi, mu, alpha, sigma, _ = sample_parameters(prior, variant, weights, {})
    terms = jnp.log(pi) + ShiftedAsymmetricLaplace(mu, alpha, sigma).log_prob((X - offset)[:, None])
    terms += dist.Normal(level).log_prob(OUTCOME[:, None])
    numpyro.factor("rows", jax.nn.logsumexp(terms, 1))


def all_four(mixture):
    spread = numpyro.sample("spread", dist.LogNormal(0, 1))
    shift = numpyro.sample("shift", dist.Normal(0, 1).expand([2]).to_event(1))
    with numpyro.plate("component", 2):
        slope = numpyro.sample("slope", dist.Normal(0, 1))
    prior = PRIOR.replace(scale_matrix=spread * PRIOR.scale_matrix)
    outcome(mixture, prior, jax.nn.softmax(COVARIATE[:, None] * slope), BATCH[:, None] * shift)


def run(kernel, draws):
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["~z.w"] * isinstance(kernel, Gibbs))
    return msal.to_arviz(mcmc, component_axes={"shift": None})


def by_fit_model(model):
    return msal.fit_model(model, num_samples=1500).idata


def by_hand(model):
    return run(Gibbs([(SALGibbs(model, moves=True), SALGibbs.sites), (NUTS(model), None)]), 6000)


def by_height(idata):
    """Without pi, nothing orders the components of a marginal run, so order both by mu."""
    height = idata.posterior["mu"][..., 1].mean(("chain", "draw"))
    return idata.isel(component=np.argsort(height.values))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "fit"),
    [
        *((model, by_fit_model) for model in (all_four, hyperprior, covariates, offset, outcome)),
        (all_four, by_hand),
    ],
)
def test_an_extension_agrees_with_nuts(model, fit, figures):
    start = init_to_value(values=as_dict(UNEQUAL))
    ours = fit(lambda: model(sal_mixture))
    theirs = run(NUTS(lambda: model(marginal_sal_mixture), init_strategy=start), 2000)
    score = largest_score(by_height(ours), by_height(theirs), list(theirs.posterior.data_vars))
    figures(score=score)
    assert score < LIMIT


@pytest.mark.integration
def test_svi_with_other_priors_is_relabelled():
    def model():
        marginal_sal_mixture(
            X, PRIOR, priors={"mu": dist.StudentT(4, 0, 10).expand([2]).to_event(1)}
        )

    swapped = {name: value[::-1] for name, value in as_dict(UNEQUAL).items()}
    guide = AutoNormal(model, init_loc_fn=init_to_value(values=swapped))
    found = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO()).run(
        jax.random.key(0), 500, progress_bar=False
    )
    draws = guide.sample_posterior(jax.random.key(1), found.params, sample_shape=(200,))
    own = draws | {"height": draws["mu"][..., 1]}
    posterior = msal.to_arviz(own, component_axes={"height": 0}).posterior
    np.testing.assert_allclose(posterior["mu"].mean(("chain", "draw")), UNEQUAL.mu, atol=0.5)
    np.testing.assert_array_equal(posterior["height"], posterior["mu"][..., 1])
    with pytest.warns(msal.MSALWarning, match="'height'"):
        msal.to_arviz(own)
