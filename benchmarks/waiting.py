"""What a user waits for in a new process, and where that time goes."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

import msal_numpyro as msal
from benchmarks.records import markdown
from benchmarks.studies import TRUTH, simulate

_FIT = """
import json, sys, time
marks = [("import", time.perf_counter())]
import numpy as np, msal_numpyro as msal
from msal_numpyro.fitting import entry, gibbs
from msal_numpyro.runtime import compiling, progress
def mark(_, stage):
    step = "sampling" if stage.endswith(("up", "sampling")) else "search"
    marks.append((step, time.perf_counter()))
progress.Progress.stage = mark
mark(None, "")
msal.fit(np.load(sys.argv[1])).labels
mark(None, "")
spent = {"import": 0, "search": -sum(compiling.SECONDS.values()), "sampling": 0} | compiling.SECONDS
for (stage, began), (_, ended) in zip(marks, marks[1:]):
    spent[stage] += ended - began
print(json.dumps(spent))
"""
_STEPS = ("import", "trace", "compile", "load", "search", "sampling")


def timed_process(script: str, *arguments: str, **environment: str) -> tuple[float, str]:
    """Seconds from start to exit, and what it printed."""
    command, began = [sys.executable, "-c", script, *arguments], time.perf_counter()
    run = subprocess.run(command, env=os.environ | environment, check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - began, run.stdout.decode()


def waiting() -> str:
    imports = np.median([timed_process("import jax, numpyro, pandas")[0] for _ in range(3)])
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for case, count in (("first use ever", 300), ("a later process", 420)):
            np.save(table := f"{scratch}/table.npy", simulate(TRUTH[1], count, 0)[0])
            seconds, printed = timed_process(_FIT, table, MSAL_CACHE_DIR=f"{scratch}/programs")
            spent = [f"{json.loads(printed).get(step, 0):.1f}" for step in _STEPS]
            rows.append(
                [f"{case}, {count} rows", f"{seconds:.1f} s", f"{seconds / imports:.1f}", *spent]
            )
    return markdown(["`fit(x)`", "time", f"over the imports' {imports:.1f} s", *_STEPS], rows)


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
