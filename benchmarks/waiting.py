"""What a user waits for in a new process, and where that time goes."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import msal_numpyro as msal
from benchmarks.records import markdown
from benchmarks.studies import TRUTH, simulate

PARTS = ["compiling", "search", "sampling", "Python"]


def timed_process(*arguments: object, cache: Path | str = "off") -> tuple[float, str]:
    """Run Python with this cache of programs. Return the seconds to its exit, and its output."""
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"MSAL_CACHE_DIR": str(cache)}
    began = time.perf_counter()
    run = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - began, run.stdout


def seconds_of_imports() -> float:
    """Return the time of the process against which all waits are measured."""
    return timed_process("-c", "import jax, numpyro, pandas")[0]


def waiting() -> str:
    imports = np.median([seconds_of_imports() for _ in range(3)])
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "table.csv")
        for case, n_rows in (("first use ever", 300), ("a later process", 2000)):
            x, classes = simulate(TRUTH[1], n_rows, 0)
            pd.DataFrame(x).assign(classes=classes).to_csv(path, index=False)
            arguments = "-m", "benchmarks.stopwatch", path, 0, "sal", 0
            seconds, printed = timed_process(*arguments, cache=Path(scratch, "programs"))
            parts = [json.loads(printed)["parts"][part] for part in PARTS]
            figures = seconds, seconds / imports, seconds - sum(parts), *parts
            rows.append([f"{case}, {n_rows:,} rows", *(f"{value:.1f}" for value in figures)])
    header = ["`fit(x)`", "seconds", f"over the imports' {imports:.1f} s", "start and exit"]
    return markdown(header + PARTS, rows)


def warm() -> str:
    rows = []
    for count in (500, 20_000):
        times = {}
        for method in ("gibbs", "em"):
            found = []
            for seed in range(4):  # the first compiles
                x, began = simulate(TRUTH[1], count, seed)[0], time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    assert len(msal.fit(x, 2, method=method).labels) == count
                found.append(time.perf_counter() - began)
            times[method] = np.median(found[1:])
        ours, em = times.values()
        rows.append([f"{count:,}", f"{ours:.2f} s", f"{em:.2f} s", f"{ours / em:.1f}"])
    return markdown(["rows", "`fit(x, 2)`", '`method="em"`', "ratio"], rows)
