import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import msal_numpyro as msal
from msal_numpyro.runtime import compiling, padding
from msal_numpyro.runtime.threads import one_blas_thread
from tests.agreement import LIMIT, largest_score
from tests.conftest import BRIEF


def test_ctrl_c_stops_a_run(frame, fitted, hearing_ctrl_c):
    """The run would take a minute."""
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        msal.fit(frame, 2, num_warmup=5 * 10**4)


@pytest.mark.integration
def test_ctrl_c_does_not_wait_for_the_compiler_and_the_next_fit_works():
    script = """
import os, signal, threading, time, msal_numpyro as msal
from msal_numpyro.runtime import compiling
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt():
    while not compiling._tracing.locked():
        time.sleep(0.05)
    while compiling._tracing.locked():
        time.sleep(0.05)
    time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGINT)
threading.Thread(target=interrupt).start()
try:
    msal.fit(msal.datasets.load_faithful(), 2)
except KeyboardInterrupt:
    assert not any(program.done() for program in compiling._programs.values())
    print(msal.fit(msal.datasets.load_faithful(), 2, num_samples=4).labels.size == 272)
"""
    environment = os.environ | {"MSAL_CACHE_DIR": "off"}
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, check=True, stdout=subprocess.PIPE
    )
    assert run.stdout.strip() == b"True"


def test_programs_are_compiled_one_at_a_time(monkeypatch):
    """A second thread that entered the compiler meanwhile would meet the first at the barrier."""
    barrier = threading.Barrier(2, timeout=0.5)
    monkeypatch.setattr(compiling, "traced", lambda *_: barrier.wait)
    work = partial(compiling._compiled, None, None, (), "cpu")
    programs = [compiling.in_background(work) for _ in "ab"]
    for program in programs:
        assert isinstance(program.exception(), threading.BrokenBarrierError)


def test_overlapping_fits_give_blas_its_threads_back():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == {2}


@pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")
def test_fits_in_threads_and_under_a_users_mesh_are_the_same(frame):
    fit = partial(msal.fit, frame[:100], **BRIEF)
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(fit, [2, 2]))
    with jax.set_mesh(jax.make_mesh((1,), ("mine",))):
        fits.append(fit(2))
    assert {result.bic for result in fits} == {fit(2).bic}


@pytest.mark.integration
def test_unused_components_and_columns_leave_the_posterior_as_it_is(study, monkeypatch):
    """On so few rows that any say of theirs in the learned prior would show."""
    x = study[0][:40, 1:]
    padded = msal.fit(x, 2, num_samples=3000)
    monkeypatch.setattr(padding, "_CAPACITY_STEP", 2)
    monkeypatch.setattr(padding, "_WIDTHS", (1,))
    exact = msal.fit(x, 2, num_samples=3000)
    assert not np.array_equal(padded.params.mu, exact.params.mu)
    names = ("pi", "mu", "alpha", "sigma", "pooling", "log_volume")
    assert largest_score(exact.idata, padded.idata, names) < LIMIT


@pytest.mark.integration
def test_a_fit_runs_on_the_users_default_device():
    script = """
import jax, msal_numpyro as msal
jax.config.update("jax_default_device", jax.devices()[1])
assert msal.fit(msal.datasets.load_faithful(), 2).converged
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    for _ in ("compiled", "from the cache"):
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
