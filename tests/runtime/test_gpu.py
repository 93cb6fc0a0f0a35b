"""These run only where JAX has a GPU: `pytest -m integration tests/runtime/test_gpu.py`."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest

from benchmarks.studies import TRUTH, simulate
from msal_numpyro.runtime import compiling
from tests.agreement import LIMIT, largest_score
from tests.conftest import brief_fit

pytestmark = pytest.mark.integration


@pytest.fixture
def platforms(monkeypatch):
    """The platform of each program that is asked for."""
    if jax.default_backend() != "gpu":
        pytest.skip("JAX has no GPU.")
    asked = []
    kept = compiling._kept

    def noted(key, mesh, shapes, devices):
        asked.append(devices[0].platform)
        return kept(key, mesh, shapes, devices)

    monkeypatch.setattr(compiling, "_programs", {})
    monkeypatch.setattr(compiling, "_kept", noted)
    return asked


@pytest.mark.parametrize("how", ["mesh", "default device"])
def test_a_gpu_is_used_only_if_named_and_gives_the_same_posterior(how, platforms):
    x, _ = simulate(TRUTH[1], 3000, 0)
    x[::5, 0] = np.nan
    options = {"num_warmup": 150, "num_samples": 300}
    if how == "default device":
        options["groups"] = np.arange(len(x)) % 3
    on_cpu = brief_fit(x, 2, **options)
    assert set(platforms) == {"cpu"}
    if how == "mesh":
        options["mesh"] = jax.make_mesh((1,), ("rows",))
    with nullcontext() if how == "mesh" else jax.default_device("gpu"):
        on_gpu = brief_fit(x, 2, **options)
    assert "gpu" in platforms
    assert largest_score(on_cpu.idata, on_gpu.idata) < LIMIT
