"""A program takes seconds to compile, so quick tests share a few: one or two columns, and up to 12
components. Those that only need some fit make a `brief_fit`.
"""

import os
import signal
import warnings
from types import SimpleNamespace

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

import msal_numpyro as msal
from benchmarks.studies import study_data
from msal_numpyro.numerics import platform

BRIEF = {"num_chains": 2, "num_warmup": 50, "num_samples": 50}
OTHER_UNITS = [1e9, 1e-9]

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis also draws constants from the modules imported so far, which depend on the order.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


def pytest_configure(config):
    """Workers and subprocesses reuse each other's programs, and never the user's."""
    os.environ["MSAL_CACHE_DIR"] = str(config.rootpath / ".cache" / "programs")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.timeout(3600))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Code that is traced takes the form for an accelerator, whatever it runs on."""
    monkeypatch.setattr(platform, "get_default_device", lambda: SimpleNamespace(platform="gpu"))


@pytest.fixture
def figures(record_property):
    """A function that keeps what a test measured, for `benchmarks/validation.py` to read."""

    def keep(**measured):
        print(measured)
        for name, value in measured.items():
            record_property(name, np.asarray(value).tolist())

    return keep


@pytest.fixture
def hearing_ctrl_c():
    """A shell leaves SIGINT ignored in a job that it starts in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def study():
    """A data set of the paper's first study, and its true components."""
    return study_data(1, 0)


@pytest.fixture(scope="session")
def frame(study):
    return pd.DataFrame(study[0], columns=["a", "b"])


@pytest.fixture(scope="session")
def fitted(frame):
    return msal.fit(frame, 2)


@pytest.fixture(scope="session")
def in_other_units(frame):
    return brief_fit(frame * OTHER_UNITS, 2, num_samples=400)


def brief_fit(x, n_components=None, **options):
    """A cheap fit, for a test that does not need it to converge."""
    with warnings.catch_warnings(action="ignore", category=msal.ConvergenceWarning):
        return msal.fit(x, n_components, **BRIEF | options)


def fit_and_listen(x, size, **options):
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = msal.fit(x, size, **options)
    assert all(issubclass(warning.category, msal.MSALWarning) for warning in heard)
    assert result.converged == all(w.category is not msal.ConvergenceWarning for w in heard)
    return result, " ".join(str(warning.message) for warning in heard)
