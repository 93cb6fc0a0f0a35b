import arviz as az
import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior.chain_statistics import r_hat_and_ess
from msal_numpyro.posterior.diagnostics import Trace, diagnose


@settings(max_examples=30)
@given(
    st.integers(2, 4),
    st.integers(60, 400),
    st.floats(-0.3, 0.9),
    st.floats(0, 0.3),
    st.integers(0, 99),
)
def test_r_hat_and_ess_are_those_of_arviz(chains, length, memory, apart, seed):
    noise = np.random.default_rng(seed).standard_t(4, (chains, length))
    draws = lfilter([1], [1, -memory], noise) + apart * np.arange(chains)[:, None]
    data = xr.Dataset({"v": (("chain", "draw"), draws)})
    r_hat, ess = r_hat_and_ess(draws[None])
    np.testing.assert_allclose(r_hat, az.rhat(data)["v"], 1e-4)
    np.testing.assert_allclose(ess, az.ess(data)["v"], 0.02)


def judged(shift=0.0, length=500, spread=1.0):
    noise = np.random.default_rng(0).normal(size=(4, 4, length, 1, 1)) / 10
    mu = spread * noise[0] + shift * np.arange(4)[:, None, None, None]
    params = Parameters(np.ones((4, length, 1)), mu, noise[1], np.exp(noise[2])[..., None])
    count = np.full((4, length, 1), 100.0)
    return diagnose(
        Trace(params, noise[3, ..., 0, 0], count, count < 0),
        variant_named({"covariance": "full"}),
        [0],
        ["a"],
        np.array([False]),
    )


def test_each_cause_is_named():
    assert judged().converged
    assert judged(length=40).cause == judged(length=2).cause == "too few draws"
    assert judged(shift=1).cause == "different modes"
    assert "mu[0, a]" in judged(shift=1).messages[0]


def test_a_frozen_apex_with_a_fine_ess_is_not_converged():
    found = judged(spread=1e-3)
    assert found.min_ess > 400
    assert found.cause == "frozen apex"
