"""The peer on cytometry samples: FlowSOM, in a new process of another Python.

Its dependencies would downgrade ours, so it lives in an environment of its own:
`python -m venv .cache/flowsom && .cache/flowsom/bin/pip install flowsom harmonypy`.
"""

import json
import subprocess
import time
from pathlib import Path
from typing import Any

PYTHON = ".cache/flowsom/bin/python"
# FlowSOM needs transformed values, and the usual cofactor of mass cytometry is 5.
_SCRIPT = """
import json, sys, time
import numpy as np, pandas as pd
from flowsom.models import FlowSOMEstimator

path, aligner, *numbers = sys.argv[1:]
whole = pd.read_csv(path)
table = whole.drop(columns=["class", "sample", "batch", "donor"], errors="ignore")
x = np.arcsinh(table.to_numpy(float) / 5) if "cytof" in path else table.to_numpy(float)
if aligner == "harmony":
    from harmonypy import run_harmony

    x = (x - x.mean(0)) / x.std(0)
    x = run_harmony(x, whole[["sample"]], "sample", verbose=False, random_state=0).Z_corr
found = []
for n_clusters in map(int, numbers):
    for seed in range(2):
        labels = FlowSOMEstimator(n_clusters=n_clusters, seed=seed).fit_predict(x)
        found.append({"labels": labels.tolist(), "ended": time.time()})
print(json.dumps(found))
"""


def fit(path: Path, *numbers: int, aligner: str = "none") -> tuple[list[list[int]], float]:
    """Return the labels of two seeds for each number of clusters, and the seconds to the first."""
    began = time.time()
    command = [PYTHON, "-c", _SCRIPT, str(path), aligner, *map(str, numbers)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found: list[dict[str, Any]] = json.loads(printed.splitlines()[-1])
    return [one["labels"] for one in found], found[0]["ended"] - began
