import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from msal_numpyro.errors.problems import Problem
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior.chain_statistics import r_hat_and_ess
from msal_numpyro.posterior.diagnostics import diagnose, explain, forecast
from msal_numpyro.posterior.draws import PosteriorDraws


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


@pytest.mark.parametrize("step", [0.5, 2.0])
def test_tied_draws_get_their_average_rank(step):
    draws = np.round(np.random.default_rng(0).normal(size=(4, 300)) / step)
    data = xr.Dataset({"v": (("chain", "draw"), draws)})
    r_hat, ess = r_hat_and_ess(draws[None])
    np.testing.assert_allclose(r_hat, az.rhat(data)["v"], 1e-4)
    np.testing.assert_allclose(ess, az.ess(data)["v"], 0.02)


def test_a_parameter_has_the_same_figures_in_any_batch():
    draws = np.random.default_rng(0).normal(size=(70, 4, 501)).cumsum(-1)
    alone = np.concatenate([r_hat_and_ess(one[None]) for one in draws], 1)
    np.testing.assert_allclose(r_hat_and_ess(draws), alone, 1e-5)


def chains(memory=0.0, length=500, seed=0):
    """Four stationary autoregressions of unit variance."""
    noise = np.random.default_rng(seed).normal(size=(4, length))
    noise[:, 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise)


def trace_of(length=500):
    """Independent draws of two components in one column, with 100 rows each."""
    noise = np.random.default_rng(1).normal(size=(4, 4, length, 2, 1)) / 10
    pi = 0.5 + noise[3, ..., 0, :] / 3 * [1, -1]
    params = Parameters(pi, noise[0], noise[1], np.exp(noise[2])[..., None])
    counts = np.full((4, length, 2), 100.0)
    statistics = {"rows_in_component": counts, "at_guard": counts < 0}
    return PosteriorDraws(params, noise[3, ..., 1, 0], statistics, {})


def judged(trace, **extra):
    variant = variant_named({"covariance": "full"})
    return diagnose(trace, variant, ["a", "b"], ["x"], np.zeros(2, bool), extra)


def explained(trace, seconds=None):
    params = trace.params
    return explain(judged(trace), trace.counts, params.pi, params.centre, seconds)


APART = np.arange(4)[:, None]


def test_independent_draws_converge_and_need_no_explanation():
    found = judged(trace_of(), constant=np.ones((4, 500)))
    assert (found.converged, found.cause, found.problems, found.messages) == (True, None, (), ())
    assert explained(trace_of(), 1.0) == found


@pytest.mark.parametrize(
    ("draws", "cause"),
    [
        (chains(0.85), "too few draws"),
        (chains(0.998), "slow mixing"),
        (np.where(APART == 0, 0.0, chains()), "slow mixing"),
        (chains() + 0.3 * APART, "chains disagree"),
        (chains() * (1 + APART), "chains disagree"),
        (chains() + 10 * APART, "different modes"),
    ],
    ids=["short", "slow", "stuck", "shifted", "scaled", "modes"],
)
def test_each_cause_is_named_with_its_parameter(draws, cause):
    found = judged(trace_of(), slope=draws)
    assert (found.converged, found.cause) == (False, cause)
    assert found.problems[0].fields["parameter"] == "slope"
    assert "slope has R-hat" in found.messages[0]


def test_an_r_hat_that_the_small_ess_explains_is_too_few_draws():
    trace = trace_of()
    runs = [judged(trace, slope=chains(0.9, seed=seed)) for seed in range(40)]
    assert sum(found.max_r_hat > 1.01 for found in runs) > 30
    assert sum(found.cause == "too few draws" for found in runs) >= 38


def test_short_chains_are_too_few_draws():
    for trace in (trace_of(40), trace_of(2)):
        found = explained(trace)
        assert found.cause == "too few draws"
        assert found.problems[0].fields["settled"] == []


def test_the_log_likelihood_is_named_when_it_alone_fails():
    found = judged(trace_of()._replace(log_likelihood=chains() + 5 * APART))
    assert found.cause == "different modes"
    assert "the log-likelihood has R-hat" in found.messages[0]


def test_a_site_that_is_not_finite_never_converges():
    draws = chains()
    draws[0, 0] = np.nan
    assert judged(trace_of(), slope=draws).max_r_hat == np.inf


def test_a_frozen_location_with_a_fine_ess_is_not_converged():
    trace = trace_of()
    trace.params.mu[:, :, 1] *= 1e-3
    found = explained(trace)
    assert found.min_ess > 400
    assert found.cause == "frozen apex"
    assert found.problems[0].fields["component"] == "b"
    assert found.problems[0].fields["unsettled"] == ["means"]
    assert found.messages[0].endswith("result.extend() is unlikely to help.")


def test_the_explanation_says_what_is_settled_and_what_going_on_would_take():
    trace = trace_of()
    # The location and the skewness trade off slowly, which leaves their sum alone.
    trace.params.mu[..., 0, 0] += chains(0.998)
    trace.params.alpha[..., 0, 0] -= chains(0.998)
    found = explained(trace, seconds=0.01)
    message = found.messages[0]
    assert "Settled: the labels, the weights, the means. Going on" in message
    fields = found.problems[0].fields
    assert fields["more_sweeps"] == forecast(found) - 500
    assert fields["more_seconds"] == pytest.approx(0.01 * fields["more_sweeps"], abs=0.1)
    rounder = Problem("slow_mixing", fields | {"more_sweeps": 12_345, "more_seconds": 250.0})
    assert rounder.message.endswith("take about 4 minutes (12,000 more sweeps of each chain).")

    trace.params.alpha[..., 0, 0] += chains(0.998)
    trace.counts[0] += [10, -10]
    fields = explained(trace).problems[0].fields
    assert (fields["settled"], fields["unsettled"]) == (["weights"], ["labels", "means"])
