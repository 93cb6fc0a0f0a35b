"""A real flow cytometry table, beside scikit-learn's Gaussian mixture: `make bench-scale`."""

import time
import warnings
from importlib.metadata import distribution
from typing import Any

import flowio
import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

import msal_numpyro as msal
from benchmarks.records import RESULTS, Records, markdown, rewrite_manual

SAMPLE = "fcsparser/tests/data/FlowCytometers/FACS_Diva/facs_diva_test.fcs"
CHANNELS = ["FSC-A", "SSC-A", "FITC-A", "PE-A", "APC-A"]
TRAINING_ROWS, SIZES = 20_000, (2, 4)


def events() -> np.ndarray:
    """Shuffled, without saturated events, and with the usual arcsinh of the fluorescence."""
    file = flowio.FlowData(str(distribution("fcsparser").locate_file(SAMPLE)))
    table = pd.DataFrame(file.as_array(preprocess=False), columns=file.pnn_labels)[CHANNELS]
    x = table[(table < 262_143).all(axis=1)].to_numpy(float, copy=True)
    x[:, 2:] = np.arcsinh(x[:, 2:] / 150)
    return np.random.default_rng(0).permutation((x - x.mean(0)) / x.std(0))


def measure(n_components: int) -> dict[str, Any]:
    """Fit both models, and score them on the held-out events."""
    training, held_out = np.split(events(), [TRAINING_ROWS])
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        ours = msal.fit(training, n_components)
    between = time.perf_counter()
    gaussian = GaussianMixture(n_components, n_init=10, random_state=0).fit(training)
    ended = time.perf_counter()
    return {
        "ours": [ours.score_samples(held_out).mean(), between - began],
        "status": "converged" if ours.converged else ours.diagnostics.cause,
        "gaussian": [gaussian.score(held_out), ended - between],
    }


def tables(records: Records) -> dict[str, str]:
    """Return the manual's table, by the name of its place."""
    rows = []
    for name, run in records.items():
        score, seconds = run["ours"]
        peer_score, peer_seconds = run["gaussian"]
        ours = f"{score:.3f}", f"{seconds:.0f} s", run["status"]
        rows.append([name, *ours, f"{peer_score:.3f}", f"{peer_seconds:.1f} s"])
    header = ["G", "SAL, held-out", "time", "status", "Gaussian, held-out", "time"]
    return {"cytometry": markdown(header, rows)}


if __name__ == "__main__":
    found = Records(RESULTS / "cytometry.jsonl")
    for size in SIZES:
        found.ensure(str(size), measure, size)
    rewrite_manual(tables(found))
