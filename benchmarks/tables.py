"""Fit a folder of labelled tables beside a Gaussian peer: `python -m benchmarks.tables FOLDER`.

Each CSV file has numeric columns and a last one of classes. The peer is mclust where R has it,
and otherwise scikit-learn's `GaussianMixture`. Our seconds include any compilation,
so run it twice to time fits that find their programs in the cache.
"""

import argparse
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import msal_numpyro as msal
from benchmarks.waiting import timed_process
from msal_numpyro.fitting import selection

_MCLUST = """
suppressMessages(library(mclust))
given <- commandArgs(TRUE)
x <- read.csv(given[1]); x <- x[-ncol(x)]
set.seed(0)
fit <- if (given[2] == "0") Mclust(x, verbose = FALSE) else
  Mclust(x, as.integer(given[2]), verbose = FALSE)
labels <- if (is.null(fit)) rep(1, nrow(x)) else fit$classification
if (given[3] == "merge" && fit$G > 2) {
  combined <- clustCombi(fit)
  labels <- combined$classification[[clustCombiOptim(combined)$numClusters.combi]]
}
cat(labels)
"""
_FIT = """
import pickle, sys, warnings, pandas as pd, msal_numpyro as msal
warnings.simplefilter("ignore")
table, size, seed, family, out = sys.argv[1:]
x = pd.read_csv(table).iloc[:, :-1]
result = msal.fit(x, int(size) or None, seed=int(seed), family=family)
result.labels
with open(out, "wb") as stream:
    pickle.dump(result, stream)
"""


@cache
def has_mclust() -> bool:
    command = ["Rscript", "-e", "library(mclust)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def peer_labels(path: Path, rows: int, size: int | None, merge: bool = False) -> np.ndarray:
    """mclust runs in a new R process."""
    if has_mclust():
        command = ["Rscript", "-e", _MCLUST, str(path), str(size or 0), "merge" if merge else "no"]
        # On nearly collinear columns, some of mclust's structures iterate for ever.
        patience = 20 + rows / 50
        printed = subprocess.run(command, capture_output=True, check=True, timeout=patience)
        return np.array(printed.stdout.split(), int)
    x = pd.read_csv(path).iloc[:, :-1]
    x = (x - x.mean()) / x.std()
    fits = [
        GaussianMixture(g, covariance_type=kind, n_init=3, random_state=0).fit(x)
        for g in ([size] if size else range(1, 10))
        for kind in ("full", "tied", "diag", "spherical")
    ]
    return min(fits, key=lambda fit: fit.bic(x)).predict(x)


def fit_in_new_process(*arguments: Any) -> msal.Result:
    with tempfile.TemporaryDirectory() as scratch:
        timed_process(_FIT, *map(str, arguments), out := f"{scratch}/result")
        return pickle.loads(Path(out).read_bytes())


def measure(path: Path, given: bool, options: argparse.Namespace) -> dict[str, Any]:
    """One table, with the number of components given or chosen."""
    table = pd.read_csv(path)
    classes = table.pop(table.columns[-1])
    size = classes.nunique() if given else None
    began = time.perf_counter()
    if options.new_process:
        result = fit_in_new_process(path, size or 0, options.seed, options.family)
    else:
        result = msal.fit(table, size, seed=options.seed, family=options.family)
    row = {
        "table": path.stem,
        "classes": classes.nunique(),
        "G": result.n_components,
        "ARI": adjusted_rand_score(classes, result.labels),
        "converged": result.converged,
        "seconds": time.perf_counter() - began,
    }
    if options.merge:
        merged = result.merge()
        row |= {
            "merged G": merged.n_clusters,
            "merged ARI": adjusted_rand_score(classes, merged.labels),
        }
    if options.whole_runs and not given:
        with mock.patch.multiple(selection, SHORT_RUN_ERROR=np.inf, MOST_FINALISTS=99):
            row["G of whole runs"] = msal.fit(
                table, seed=options.seed, family=options.family
            ).n_components
    if not options.alone:
        with suppress(subprocess.TimeoutExpired):
            began = time.perf_counter()
            labels = peer_labels(path, len(table), size)
            row |= {
                "peer's G": len(set(labels)),
                "peer's ARI": adjusted_rand_score(classes, labels),
            }
            row["peer's seconds"] = seconds = time.perf_counter() - began
            row["time ratio"] = row["seconds"] / seconds
            if options.merge and has_mclust():
                row["peer's merged ARI"] = adjusted_rand_score(
                    classes, peer_labels(path, len(table), size, True)
                )
    print(row, file=sys.stderr, flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=("given", "chosen"), help="default: G given, then chosen")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--most-rows", type=int, default=10**9, help="skip longer tables")
    parser.add_argument("--family", default="sal")
    parser.add_argument("--names", type=lambda text: text.split(","), help="only these tables")
    parser.add_argument(
        "--merge", action="store_true", help="merge too, and let mclust use clustCombi"
    )
    parser.add_argument("--new-process", action="store_true", help="fit each table in one")
    parser.add_argument("--whole-runs", action="store_true", help="also choose G without the race")
    parser.add_argument("--alone", action="store_true", help="do not run the peer")
    options = parser.parse_args()
    warnings.simplefilter("ignore", msal.MSALWarning)  # the table holds what they say
    paths = [
        path
        for path in sorted(options.folder.glob("*.csv"))
        if len(pd.read_csv(path)) <= options.most_rows
        and path.stem in (options.names or [path.stem])
    ]
    if not paths:
        parser.error(f"{options.folder} holds no CSV file to fit.")
    for mode in [options.only] if options.only else ["given", "chosen"]:
        table = pd.DataFrame([measure(path, mode == "given", options) for path in paths])
        table = table.set_index("table").astype(float)
        table.loc["mean"], table.loc["median"] = table.mean(), table.median()
        print(f"G {mode}; the peer is {'mclust' if has_mclust() else 'GaussianMixture'}")
        print(table.to_string(float_format="{:.3f}".format, na_rep=""), flush=True)


if __name__ == "__main__":
    main()
