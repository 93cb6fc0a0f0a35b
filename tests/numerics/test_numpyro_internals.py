import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Gibbs
from numpyro.infer.mcmc import MCMCKernel

from msal_numpyro.numerics import numpyro_internals as internals


class Idle(MCMCKernel):
    sample_field = "z"

    def model(self, *_, **__):
        numpyro.sample("a", dist.Normal()), numpyro.sample("b", dist.Normal())

    def init(self, *_, **__):
        raise StopIteration(internals.sites_started_by_user())

    sample = refresh = init

    def wrap_model(self, _):
        return self


def test_the_private_parts_are_as_they_were():
    run = MCMC(Gibbs([(Idle(), ["a", "b"])]), num_warmup=0, num_samples=1)
    try:
        run.run(jax.random.key(0), 1, two=2, init_params={"a": 0.0})
    except StopIteration as stop:
        started = stop.value
    assert started == {"a"}, "Gibbs.init no longer has the user's values in its init_params"
    assert hasattr(run, "_args") and hasattr(run, "_kwargs"), "MCMC has lost _args or _kwargs"
    assert internals.arguments_of(run) == ((1,), {"two": 2}), "MCMC._args or _kwargs has changed"
    masked = dist.Normal().mask(np.array([True, False]))
    assert hasattr(masked, "_mask"), "MaskedDistribution has lost _mask"
    assert internals.outer_mask(masked).tolist() == [True, False], (
        "MaskedDistribution._mask has changed"
    )
    found = internals.dependencies(lambda a, b: {"c": 2 * a}, a=1.0, b=2.0)
    assert found == {"c": {"a"}}, "eval_provenance has changed"


@pytest.mark.integration
def test_known_labels_work_when_arviz_was_imported_first():
    script = """
import arviz
import numpyro.distributions
import msal_numpyro as msal
from numpyro import handlers
x = msal.datasets.load_faithful().to_numpy()
model = handlers.trace(handlers.seed(msal.sal_mixture, 0))
assert "labels" in model.get_trace(x, msal.Prior.from_data(x, 2), labels=[-1] * len(x))
"""
    subprocess.run([sys.executable, "-c", script], check=True)
