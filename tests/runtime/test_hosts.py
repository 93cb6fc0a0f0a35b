import os
import socket
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import msal_numpyro as msal
from benchmarks.studies import TRUTH, covered, simulate
from tests.agreement import LIMIT, largest_score
from tests.runtime.shard_worker import shards


@pytest.mark.integration
def test_a_long_table_converges_without_holding_draws_by_rows():
    x, z = simulate(TRUTH[1], 12_000, 0)
    with pytest.warns(msal.ConvergenceWarning):
        msal.fit(x, 2, num_chains=1, num_warmup=0, num_samples=1)  # This compiles.
    tracemalloc.start()
    result = msal.fit(x, 2, seed=1)
    agreement = np.mean(result.labels == z)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(x) * 4 * result.diagnostics.num_samples / 2
    assert max(agreement, 1 - agreement) > 0.99
    assert covered(TRUTH[1], result).mean() > 0.7
    assert result.summary().filter(like="mu[", axis=0)["sd"].max() < 0.015  # a subsample gives more


def launch(directory, *fate):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["JAX_COMPILATION_CACHE_DIR"] = str(directory / "jax")
    # A second launch hangs if the first left a program that spans processes in the cache.
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-m", "tests.runtime.shard_worker"]
    # Files, because a process that filled its pipe would keep the other waiting.
    logs, processes = [directory / f"{port}.{index}.log" for index in range(2)], []
    try:
        for index, log in enumerate(logs):
            with log.open("w") as stream:
                arguments = [*command, str(index), str(port), directory, *fate[:index]]
                processes.append(
                    subprocess.Popen(arguments, stdout=stream, stderr=stream, env=environment)
                )
        codes = [process.wait(timeout=600) for process in processes]
        return [(log.read_text(), code) for log, code in zip(logs, codes, strict=True)]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.integration
@pytest.mark.timeout(1200)
def test_two_processes_survive_a_kill_and_give_the_one_process_posterior(tmp_path):
    (said, survivor), (_, killed) = launch(tmp_path, "die")
    assert killed < 0 != survivor, said
    assert "refused: In process 1: Column 'x1' has an infinite value" in said
    assert "stopped: The processes computed different draws" in said

    for said, code in launch(tmp_path):
        assert code == 0, said
        # The kill came during the eighth step, when both had saved the seventh or the sixth.
        assert int(said.split("replayed:")[1].split()[0]) in (6, 7)
    first, second = (msal.load(tmp_path / f"fit{index}.nc") for index in range(2))
    alone = msal.fit(np.vstack(shards()), 2)
    assert first.summary().equals(second.summary())
    assert largest_score(first.idata, alone.idata) < LIMIT
    assert first.bic == pytest.approx(alone.bic, abs=0.5)
    assert np.mean(np.r_[first.labels, second.labels] == alone.labels) > 0.995
    with pytest.raises(msal.InputError, match="only one host's rows"):
        first.extend(10)


@pytest.mark.integration
def test_rows_with_latent_cells_are_sharded_over_local_devices(tmp_path):
    script = f"""
import jax, msal_numpyro as msal
mesh = jax.make_mesh((2, 1), ("a", "b"))
msal.fit(msal.datasets.load_faithful(), 2, mesh=mesh).save({str(tmp_path / "fit.nc")!r})
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True
    )
    alone = msal.fit(msal.datasets.load_faithful(), 2)
    assert largest_score(msal.load(tmp_path / "fit.nc").idata, alone.idata) < LIMIT
