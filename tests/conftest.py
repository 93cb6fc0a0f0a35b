"""A program takes seconds to compile, so quick tests share a few: two columns, up to 512 rows."""

import os
import signal
import warnings

import jax
import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

import msal_numpyro as msal
from benchmarks.studies import study_data
from msal_numpyro.fitting import entry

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
def hearing_ctrl_c():
    """A shell leaves SIGINT ignored in a job that it starts in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def padded(monkeypatch):
    """Any number of components up to five runs in the program that a selection uses."""
    start = entry._start
    monkeypatch.setattr(entry, "_start", lambda *arguments: start(*arguments[:-1], True))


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


def fit_and_listen(x, size, **options):
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = msal.fit(x, size, **options)
    assert all(issubclass(warning.category, msal.MSALWarning) for warning in heard)
    assert result.converged == all(w.category is not msal.ConvergenceWarning for w in heard)
    return result, " ".join(str(warning.message) for warning in heard)
