"""What is decided between the stages of a run: whether to go on."""

import pytest

from msal_numpyro.fitting.run_length import Plan
from msal_numpyro.posterior.diagnostics import Diagnostics, forecast
from msal_numpyro.problems import Problem

TOO_FEW = Problem("too_few_draws", {"draws": 1000})
EMPTY = Problem("empty_component", {"component": 1, "fraction": 0.5})


def diagnostics(ess, r_hat=1.0, problem=TOO_FEW):
    """Those of chains of 1,000 sweeps."""
    return Diagnostics((problem,), r_hat, ess, num_samples=500, sweeps_per_draw=2)


def test_the_forecast_follows_the_worse_of_ess_and_r_hat():
    assert forecast(diagnostics(ess=100)) == pytest.approx(4000, rel=0.25)
    assert forecast(diagnostics(ess=100, r_hat=1.1)) == pytest.approx(10_000, rel=0.25)
    assert forecast(diagnostics(ess=100, problem=EMPTY)) is None


@pytest.mark.parametrize(("ess", "goes_on"), [(200, True), (10, False)])
def test_a_run_goes_on_only_if_it_should_converge_within_its_budget(ess, goes_on):
    plan = Plan(draws=500, sweeps=2, budget=4000)
    assert bool(plan.extension(diagnostics(ess))) == goes_on
