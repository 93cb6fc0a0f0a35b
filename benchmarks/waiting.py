"""What a user waits for in a new process, and where that time goes."""

import compileall
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msal_numpyro as msal
from benchmarks.records import markdown
from benchmarks.studies import TRUTH, simulate

PARTS = ["compiling", "search", "sampling", "Python"]
# A shared machine's speed varies from minute to minute, so short timings are repeated.
ROUNDS = 3


def timed_process(*arguments: object, cache: Path | str = "off") -> tuple[float, str]:
    """Run Python with this cache of programs. Return the seconds to its exit, and its output."""
    # An installed package has its bytecode, as the peers do, where a checkout may lack it.
    compileall.compile_dir(msal.__path__[0], quiet=1)
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"MSAL_CACHE_DIR": str(cache)}
    began = time.perf_counter()
    run = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - began, run.stdout


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function in a process of its own, so that its peak memory is its own too."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    bytes_in_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_in_unit / 1e9


def seconds_of_imports() -> float:
    """Return the time of the process against which all waits are measured."""
    return timed_process("-c", "import jax, numpyro, pandas")[0]


def waiting() -> dict[str, Any]:
    """Time the imports, a first use and a later process in turn, and keep the median of each."""
    imports = []
    runs = defaultdict(list)
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "table.csv")
            for case, n_rows in (("first use ever", 300), ("a later process", 2000)):
                x, classes = simulate(TRUTH[1], n_rows, 0)
                pd.DataFrame(x).assign(classes=classes).to_csv(path, index=False)
                arguments = "-m", "benchmarks.stopwatch", path, 0, "sal", 0
                seconds, printed = timed_process(*arguments, cache=Path(scratch, "programs"))
                runs[f"{case}, {n_rows:,} rows"].append((seconds, json.loads(printed)["parts"]))
                imports.append(seconds_of_imports())
    medians = {case: sorted(times, key=itemgetter(0))[ROUNDS // 2] for case, times in runs.items()}
    return {"imports": np.median(imports), "runs": medians}


def waiting_table(record: dict[str, Any]) -> str:
    imports = record["imports"]
    rows = []
    for case, (seconds, of_parts) in record["runs"].items():
        parts = [of_parts[part] for part in PARTS]
        figures = seconds, seconds / imports, seconds - sum(parts), *parts
        rows.append([case, *(f"{value:.1f}" for value in figures)])
    header = ["`fit(x)`", "seconds", f"over the imports' {imports:.1f} s", "start and exit"]
    return markdown(header + PARTS, rows)


def warm() -> list[list[float]]:
    """Return each number of rows, with the seconds of a Bayesian fit and of one by EM."""

    def seconds(n_rows: int, method: str, seed: int) -> float:
        x, _ = simulate(TRUTH[1], n_rows, seed)
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            assert len(msal.fit(x, 2, method=method).labels) == n_rows
        return time.perf_counter() - began

    def typical(n_rows: int, method: str) -> float:
        seconds(n_rows, method, 0)  # The first fit compiles.
        return np.median([seconds(n_rows, method, seed) for seed in (1, 2, 3)])

    return [[n_rows, typical(n_rows, "gibbs"), typical(n_rows, "em")] for n_rows in (500, 20_000)]


def warm_table(record: list[list[float]]) -> str:
    rows = [
        [f"{n:,}", f"{ours:.2f} s", f"{em:.2f} s", f"{ours / em:.1f}"] for n, ours, em in record
    ]
    return markdown(["rows", "`fit(x, 2)`", '`method="em"`', "ratio"], rows)
