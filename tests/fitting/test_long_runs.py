"""What is decided between the stages of a run: which chains start again, and whether to go on."""

import numpy as np
import pytest

from msal_numpyro.fitting.run_length import Plan
from msal_numpyro.fitting.warmup import find_stuck
from msal_numpyro.posterior.diagnostics import Diagnostics, forecast
from msal_numpyro.problems import Problem

TOO_FEW = Problem("too_few_draws", {"draws": 1000})
EMPTY = Problem("empty_component", {"component": 1, "fraction": 0.5})


def diagnostics(ess, r_hat=1.0, problem=TOO_FEW):
    """Those of chains of 1,000 sweeps."""
    return Diagnostics((problem,), r_hat, ess, num_samples=500, sweeps_per_draw=2)


def test_only_chains_clearly_below_the_best_start_again():
    levels = np.array([-30, 4, 5, 3])
    log_posterior = np.random.default_rng(0).normal(size=(4, 200)) + levels[:, None]
    log_posterior[0, 0] = 1e6  # A location that lands on a row does not make its chain the best.
    best, stuck = find_stuck(log_posterior)
    assert (best, stuck.tolist()) == (2, [0])


def test_the_forecast_follows_the_worse_of_ess_and_r_hat():
    assert forecast(diagnostics(ess=100)) == pytest.approx(4000, rel=0.25)
    assert forecast(diagnostics(ess=100, r_hat=1.1)) == pytest.approx(10_000, rel=0.25)
    assert forecast(diagnostics(ess=100, problem=EMPTY)) is None


@pytest.mark.parametrize(("ess", "goes_on"), [(200, True), (10, False)])
def test_a_run_goes_on_only_if_it_should_converge_within_its_budget(ess, goes_on):
    plan = Plan(draws=500, sweeps=2, budget=4000)
    assert bool(plan.extension(diagnostics(ess))) == goes_on
