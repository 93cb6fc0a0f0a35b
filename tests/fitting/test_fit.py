import gc
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytest
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from benchmarks.studies import study_data
from msal_numpyro.model.parameters import rescaled
from tests.conftest import OTHER_UNITS, brief_fit

unconverged = pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")


def standardised(table):
    return (table - table.mean()) / table.std()


def test_old_faithful():
    table = msal.datasets.load_faithful()
    result = msal.fit(standardised(table), 2)
    assert result.converged
    assert np.sum(result.labels != (table["eruptions"] < 3)) <= 1
    np.testing.assert_allclose(result.params.pi, [0.65, 0.35], atol=0.06)
    np.testing.assert_allclose(result.params.mu[0], [0.89, 0.73], atol=0.06)
    np.testing.assert_allclose(result.params.alpha[0], [-0.20, -0.08], atol=0.06)
    np.testing.assert_allclose(result.params.sigma[0], [[0.15, 0.07], [0.07, 0.25]], atol=0.06)
    assert result.idata.posterior["mu"][:, :, 1, 1].min() < -1.6


@pytest.mark.integration
def test_every_chain_visits_both_modes_of_an_apex():
    """A fixed prior gives the lower one, with its large skewness, more mass than a learned one."""
    table = standardised(msal.datasets.load_faithful())
    result = msal.fit(table, prior=msal.Prior.from_data(table, 2))
    assert result.converged
    in_lower_mode = (result.idata.posterior["mu"][:, :, 1, 1] < -1.6).mean("draw")
    assert 0.05 < in_lower_mode.min() <= in_lower_mode.max() < 0.5


@pytest.mark.parametrize(
    "seeds",
    [pytest.param(1, marks=pytest.mark.integration), pytest.param(20, marks=pytest.mark.slow)],
)
def test_yeast(seeds, figures):
    table = msal.datasets.load_yeast()
    site = table.pop("site")
    fits = [msal.fit(standardised(table), 2, seed=seed) for seed in range(seeds)]
    ari, bic = [adjusted_rand_score(site, fit.labels) for fit in fits], [fit.bic for fit in fits]
    converged = sum(fit.converged for fit in fits)
    figures(seeds=seeds, converged=converged, lowest=min(ari), highest=max(ari))
    assert min(ari) >= 0.78
    assert converged == seeds
    np.testing.assert_allclose(bic, -5153, atol=10)


def test_units_change_the_result_only_by_their_map(frame, fitted, in_other_units):
    shifted = brief_fit(frame + np.array([1e9, 0]), 2, num_samples=400)
    sd = fitted.summary()["sd"]
    for moved, shift, scale in ((shifted, [1e9, 0], [1, 1]), (in_other_units, 0, OTHER_UNITS)):
        back = rescaled(moved.params, -np.divide(shift, scale), np.divide(1, scale))
        error = fitted.partition.fit.variant.scalars(back) - fitted.summary()["estimate"]
        assert (np.abs(error) < sd / 2).all()
        np.testing.assert_allclose(moved.bic + 1000 * np.log(scale).sum(), fitted.bic, atol=1)
        assert np.mean(moved.labels == fitted.labels) > 0.995


def test_the_seed_decides_and_the_container_does_not(frame):
    frame = frame[:100]
    first = brief_fit(frame, 2).params.mu
    for data in (frame.to_numpy().tolist(), pl.from_pandas(frame), frame.astype("Float64")):
        np.testing.assert_array_equal(brief_fit(data, 2).params.mu, first)
    assert not np.array_equal(brief_fit(frame, 2, seed=1).params.mu, first)
    single = frame.astype("float32")
    np.testing.assert_array_equal(
        brief_fit(single, 2).params.mu, brief_fit(single.astype(float), 2).params.mu, strict=True
    )


def test_one_column(study):
    result = brief_fit(pd.Series(study[0][:, 1], name="height"), 2)
    np.testing.assert_allclose(np.sort(result.params.mu[:, 0]), [-2, 5], atol=0.4)
    assert result.predict([-2.0, 7.0]).tolist() == np.argsort(result.params.mu[:, 0]).tolist()
    assert result.plot().axes[0].get_xlabel() == "height"


def test_explicit_lengths_are_obeyed(frame):
    with pytest.warns(msal.ConvergenceWarning, match="too few draws.*result.extend") as heard:
        result = msal.fit(frame, 2, num_chains=3, num_warmup=17, num_samples=31, relabel="pi")
    assert heard[0].filename == __file__
    assert (result.converged, result.diagnostics.num_warmup) == (False, 17)
    assert result.idata.posterior["pi"].shape == (3, 31, 2)
    assert (result.idata.posterior["pi"][..., 0] >= 0.5).all()


@pytest.mark.parametrize(
    ("chains", "warmup", "samples"), [(1, 0, 1), (1, 1, 4), (2, 0, 5), (1, None, None)]
)
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
def test_the_shortest_runs_give_a_whole_result(frame, chains, warmup, samples):
    result = msal.fit(frame[:100], 2, num_chains=chains, num_warmup=warmup, num_samples=samples)
    found = result.diagnostics
    assert result.idata.posterior["pi"].shape == (chains, samples or found.num_samples, 2)
    assert samples is None or (found.cause, found.num_warmup) == ("too few draws", warmup)
    assert np.isfinite(result.summary()["estimate"]).all()
    assert f"{chains} chains" in repr(result)


@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
def test_nothing_compiles_a_second_time(fitted, capsys):
    events = []

    def listen(event, *_, **__):
        events.append(event)

    x = 3 * study_data(2, 5)[0][:280]
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        brief_fit(x, 3, seed=4, progress_bar=True).extend(777)
        brief_fit(x[:90, 0].round(1), 1, labels=[0] + [None] * 89)
        quiet = list(events)
        jax.jit(lambda: len(events))()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert quiet == []
    assert any("compile" in event for event in events)  # the listener does hear compilations
    assert "sweeps" in capsys.readouterr().err


@unconverged
@pytest.mark.slow
def test_memory_is_flat_over_200_fits(figures):
    used = []
    for seed in range(200):
        msal.fit(study_data(1, seed)[0], 2, seed=seed, num_warmup=20, num_samples=50)
        if seed in (20, 199):
            gc.collect()
            used.append(psutil.Process().memory_info().rss / 1e6)
    figures(megabytes=used[1] - used[0])
    assert used[1] - used[0] < 20


@pytest.mark.integration
def test_no_global_state_changes_and_bad_input_needs_no_jax():
    script = """
import sys, warnings
filters = list(warnings.filters)
import msal_numpyro as msal
assert warnings.filters == filters and "matplotlib" not in sys.modules
try:
    msal.fit([[1.0, 2.0]] * 9, 2)
except msal.InputError as error:
    assert "is constant" in str(error) and "jax" not in sys.modules
else:
    raise AssertionError("A constant table was fitted.")
import jax
before = dict(jax.config.values)
from msal_numpyro import *
assert not jax._src.xla_bridge.backends_are_initialized()
msal.fit(msal.datasets.load_faithful(), 2)
assert before.items() <= jax.config.values.items() and jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
