import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, Gibbs

import msal_numpyro as msal
from benchmarks.studies import TRUTH, matched_order
from msal_numpyro import Prior, SALGibbs, sal_mixture
from msal_numpyro.model.parameters import Parameters

SITES = ("pi", "mu", "alpha", "sigma")


def assert_near_the_truth(idata):
    mean = Parameters(*(idata.posterior[name].mean(("chain", "draw")).values for name in SITES))
    np.testing.assert_allclose(mean.mu[matched_order(TRUTH[1], mean)], TRUTH[1].mu, atol=0.3)
    assert idata.posterior["mu"].std("draw").max() < 0.3
    assert idata.posterior["mu"].mean("draw").std("chain").max() < 0.15  # the chains' labels agree


@pytest.mark.integration
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_vectorized_chains_in_float32_with_latent_variables(study):
    x, _ = study
    kernel = SALGibbs(sal_mixture, keep_latent=True)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=200, num_chains=4, chain_method="vectorized")
    mcmc.run(jax.random.key(0), x, Prior.from_data(x, 2))
    idata = msal.to_arviz(mcmc, feature_names=["a", "b"])
    assert_near_the_truth(idata)
    assert idata.posterior["mu"].dtype == np.float32
    assert idata.posterior["w"].shape == (4, 200, 500)
    assert list(idata.posterior["feature"]) == ["a", "b"]
    np.testing.assert_allclose(idata.observed_data["x"], x)
    np.testing.assert_allclose(
        idata.posterior["z"].mean(), idata.posterior["pi"][..., 1].mean(), atol=0.005
    )


@pytest.mark.integration
def test_sequential_chains_with_thinning_extra_fields_and_a_continued_run(study, x64):
    x, prior = study[0], Prior.from_data(study[0], 2)
    lengths = {"num_warmup": 100, "num_samples": 200, "thinning": 2}
    mcmc = MCMC(SALGibbs(sal_mixture), **lengths, num_chains=2, chain_method="sequential")
    mcmc.run(jax.random.key(0), x, prior, extra_fields=("nearest", "z.w", "~z.w"))
    first, extra = mcmc.get_samples(True), mcmc.get_extra_fields(True)
    assert set(first) == set(SITES)
    assert extra["log_likelihood"].shape == (2, 100)
    assert extra["z.w"].shape == (2, 100, 500)
    assert extra["nearest"].min() >= 1e-4 / 500
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.post_warmup_state.rng_key, x, prior)
    assert list(mcmc.last_state.i) == [500, 500]
    assert not np.isin(mcmc.get_samples()["mu"], first["mu"]).any()
    assert_near_the_truth(msal.to_arviz(mcmc))


@pytest.mark.slow
def test_parallel_chains():
    script = """
import jax, msal_numpyro as msal, numpy as np
from numpyro.infer import MCMC
x = msal.datasets.load_faithful().to_numpy()
kernel = msal.SALGibbs(msal.sal_mixture)
mcmc = MCMC(kernel, num_warmup=200, num_samples=200, num_chains=2, chain_method="parallel")
mcmc.run(jax.random.key(0), x, msal.Prior.from_data(x, 2))
assert mcmc.chain_method == "parallel"
pi = msal.to_arviz(mcmc).posterior["pi"].mean("draw")
np.testing.assert_allclose(pi, [[0.64, 0.36]] * 2, atol=0.02)
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True
    )


@pytest.mark.parametrize("option", [{"sweeps": 0}, {"guard": -1}])
def test_senseless_arguments(option):
    with pytest.raises(msal.InputError, match=next(iter(option))):
        SALGibbs(sal_mixture, **option)


def test_infinite_data_is_refused(study):
    x = study[0].copy()
    x[3, 0] = np.inf
    with pytest.raises(ValueError, match=r"infinite|support"):
        SALGibbs(sal_mixture).init(
            jax.random.key(0), 0, None, (x, Prior.from_data(study[0], 2)), {}
        )


@pytest.mark.integration
def test_a_continued_run_heeds_new_labels_and_is_audited(study, x64):
    def model(labels=None, tempered=1.0):
        with handlers.scale(scale=tempered):
            sal_mixture(x, prior, labels=labels)

    x, kernel = study[0][:30], SALGibbs(model)
    prior = Prior.from_data(x, 2)
    state = kernel.init(jax.random.key(0), 0, None, (), {})
    labels = np.arange(30) % 2
    state = jax.jit(lambda state: kernel.sample(state, (), {"labels": labels}))(state)
    np.testing.assert_array_equal(state.z["z"], labels)
    with pytest.raises(msal.ModelStructureError):
        kernel.sample(state, (), {"tempered": 0.5})


@pytest.mark.integration
def test_a_block_starts_where_the_user_says_and_otherwise_at_the_data(study, x64):
    x, alpha = study[0][:60], np.full((2, 2), 0.125)
    kernel = Gibbs([(SALGibbs(sal_mixture), SALGibbs.sites)])
    state = kernel.init(jax.random.key(0), 0, {"alpha": alpha}, (x, Prior.from_data(x, 2)), {})
    np.testing.assert_array_equal(state.z["alpha"], alpha)
    np.testing.assert_allclose(np.sort(state.z["mu"][:, 1]), [-2, 5], atol=2)
