"""The stages of a run: the search, the warm-up, and whether to go on."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from benchmarks.studies import TRUTH, simulate
from msal_numpyro.errors.problems import Problem
from msal_numpyro.fitting.run_length import Plan
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior.diagnostics import Diagnostics, forecast
from msal_numpyro.sampler import starts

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


def test_splitting_and_merging_offers_the_way_out_of_a_poor_mode():
    z = np.arange(300) % 3
    rng = np.random.default_rng(0)
    x = rng.laplace(size=(300, 2)) + np.array([[0, 0], [30, 0], [30, 20]])[z]
    data = starts.SearchData(x, None, np.eye(2), 3, variant_named({"covariance": "full"}))
    # Two components share the first cluster, and the third has both of the others.
    poor = starts.from_partition(data, np.where(z > 0, 2, x[:, 1] > 0), rng)
    found = starts.split_and_merge(data, poor, rng)
    assert max(adjusted_rand_score(z, labels) for labels in found) > 0.95


@pytest.mark.integration
def test_the_long_warm_up_tunes_the_moves_to_all_the_rows():
    x = simulate(TRUTH[1], 20_000, 0)[0]
    rates = [
        msal.fit(rows, 2).idata.sample_stats["joint_acceptance_rate"].mean()
        for rows in (x[:500], x)
    ]
    # Proposals as wide as the subsample's posterior would hardly ever be accepted.
    assert 0.1 < rates[0] < 0.9 and rates[1] > rates[0] / 2


def test_each_moves_acceptance_rate_reaches_arviz(fitted):
    statistics = fitted.idata.sample_stats
    assert (
        0.5 < statistics["rescale_acceptance_rate"].mean() < 1
        and "shape_acceptance_rate" not in statistics
    )
