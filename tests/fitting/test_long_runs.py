"""What is decided between the stretches of a long table's run."""

import numpy as np
import pytest

from benchmarks.studies import TRUTH
from msal_numpyro.fitting.run_length import Plan
from msal_numpyro.fitting.warmup import leader_and_strays
from msal_numpyro.model.parameters import each, factored
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.problems import Problem
from msal_numpyro.sampler.chain import Draws


def test_only_chains_in_another_mode_than_the_best_start_again():
    rng = np.random.default_rng(0)
    same = each(lambda value: np.broadcast_to(value, (4, 50, *np.shape(value))), TRUTH[1])
    components = factored(same)
    noisy = {
        name: (value := getattr(components, name)) + 0.01 * rng.normal(size=value.shape)
        for name in ("mu", "alpha", "whitener")
    }
    noisy["mu"][0, :, 1, 0] += 0.2  # another mode
    noisy["mu"][1, :, 1, 0] += 0.02  # the same one, explored slowly
    log_likelihood = rng.normal(size=(4, 50)) + np.array([0, 0, 5, 0])[:, None]
    log_likelihood[0, 0] = 1e3  # one draw at the pole does not make a leader
    draws = Draws(components._replace(**noisy), log_likelihood, None, None)
    assert leader_and_strays(variant_named({"covariance": "full"}), draws) == (2, [0])


@pytest.mark.parametrize(
    ("draws", "ess", "goes_on"), [(250, 10, True), (800, 50, False), (800, 100, True)]
)
def test_a_long_run_stops_once_its_budget_is_seen_to_be_too_small(draws, ess, goes_on):
    plan = Plan(draws=250, sweeps=1, growth=0.25, budget=4000, uses_pilot=True)
    found = Diagnostics(
        (Problem("too_few_draws", {"draws": draws}),), min_ess=ess, num_samples=draws
    )
    assert bool(plan.extension(found, 1)) == goes_on
