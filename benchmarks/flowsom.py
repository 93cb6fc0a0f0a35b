"""The peer on cytometry samples: FlowSOM, in a new process of another Python.

Its dependencies would downgrade ours, so it lives in an environment of its own:
`python -m venv .cache/flowsom && .cache/flowsom/bin/pip install flowsom`.
"""

import json
import subprocess
from typing import Any

# FlowSOM needs transformed values, and the usual cofactor of mass cytometry is 5.
_SCRIPT = """
import json, sys, time
import numpy as np, pandas as pd
from flowsom.models import FlowSOMEstimator
from sklearn.metrics import adjusted_rand_score

found = {}
for name, path, n_clusters in json.load(sys.stdin):
    table = pd.read_csv(path).drop(columns=["sample", "batch", "donor"], errors="ignore")
    classes = table.pop("class")
    x = np.arcsinh(table.to_numpy(float) / 5) if "cytof" in name else table.to_numpy(float)
    scores, times = [], []
    for seed in range(3):
        began = time.perf_counter()
        labels = FlowSOMEstimator(n_clusters=n_clusters, seed=seed).fit_predict(x)
        times.append(time.perf_counter() - began)
        scores.append(adjusted_rand_score(classes, labels))
    found[name] = {"G": n_clusters, "ari": np.mean(scores), "seconds": min(times)}
print(json.dumps(found))
"""


def fit_all(python: str, jobs: list[tuple[str, str, int]]) -> dict[str, Any]:
    """Return each job's mean ARI over three seeds, and its seconds once Numba has compiled it.

    A job is a name, a file, and a number of clusters.
    """
    run = subprocess.run(
        [python, "-c", _SCRIPT], input=json.dumps(jobs), capture_output=True, text=True, check=True
    )
    return json.loads(run.stdout.splitlines()[-1])
