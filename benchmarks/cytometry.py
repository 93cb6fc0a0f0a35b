"""A real flow cytometry table, beside scikit-learn's Gaussian mixture: `make bench-scale`."""

import time
import warnings
from importlib.metadata import distribution

import flowio
import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

import msal_numpyro as msal
from benchmarks.records import markdown, rewrite_manual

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


def main() -> None:
    training, held_out = np.split(events(), [TRAINING_ROWS])
    rows = []
    for size in SIZES:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            ours = msal.fit(training, size)
        between = time.perf_counter()
        gaussian = GaussianMixture(size, n_init=10, random_state=0).fit(training)
        theirs = [f"{gaussian.score(held_out):.3f}", f"{time.perf_counter() - between:.1f} s"]
        status = "converged" if ours.converged else ours.diagnostics.cause
        rows.append(
            [
                size,
                f"{ours.score_samples(held_out).mean():.3f}",
                f"{between - began:.0f} s",
                status,
                *theirs,
            ]
        )
    header = ["G", "SAL, held-out", "time", "status", "Gaussian, held-out", "time"]
    print(table := markdown(header, rows), f"\n{len(held_out):,} rows held out")
    rewrite_manual({"cytometry": table})


if __name__ == "__main__":
    main()
