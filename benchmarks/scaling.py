"""Measure the tables of docs/performance.md, each size in a new process: `make bench-scale`."""

import time
import warnings
from typing import Any

import numpy as np

import msal_numpyro as msal
from benchmarks.records import RESULTS, Records, machine, markdown, rewrite_manual
from benchmarks.studies import covered, matched_order, random_truth, simulate
from benchmarks.waiting import in_new_process, peak_gigabytes

TRUTH = random_truth(4, 5, 0)
SIZES, LARGEST = (10**4, 10**5, 10**6), 10**7


def measure(rows: int) -> dict[str, Any]:
    """The default fit with its labels; of the largest table, a few sweeps."""
    x, _ = simulate(TRUTH, rows, 0)
    short = {"num_warmup": 0, "num_samples": 4, "num_chains": 2} if rows == LARGEST else {}
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = msal.fit(x, 4, **short)
    assert len(result.labels) == rows
    seconds, found = time.perf_counter() - began, result.diagnostics
    error = result.params.mu[matched_order(TRUTH, result.params)] - TRUTH.mu
    return {
        "seconds": seconds,
        "gigabytes": peak_gigabytes(),
        "draws": f"{found.num_chains} x ({found.num_warmup} + {found.num_samples})",
        "converged": result.converged,
        "error": np.abs(error).max(),
        "coverage": covered(TRUTH, result).mean(),
    }


def extrapolated(records: Records) -> str:
    """Return the time of a billion rows, if it grows in proportion from the longest whole fit."""
    cores = int(records["machine"].split()[0])
    core_hours = records[str(SIZES[-1])]["seconds"] * cores / 3600 * 10**9 / SIZES[-1]
    return (
        f"At the cost of the fit of {SIZES[-1]:,} rows, 10^9 rows would take {core_hours:.0f} "
        f"core-hours: {60 * core_hours / 512:.0f} minutes on 512 cores, each holding two million."
    )


def tables(records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places in it."""
    rows = []
    for size in (*SIZES, LARGEST):
        run = records[str(size)]
        cost = [run["draws"], f"{run['seconds']:.0f} s", f"{run['gigabytes']:.2f} GB"]
        quality = [run["converged"], f"{run['error']:.4f}", f"{run['coverage']:.0%}"]
        if size == LARGEST:
            quality = ["a few sweeps only", "", ""]
        rows.append([f"{size:,}", *cost, *quality])
    header = ["rows", "chains x (warm-up + kept)", "time", "peak memory", "converged"]
    return {
        "sizes": markdown([*header, "largest error in mu", "coverage"], rows),
        "billion rows": extrapolated(records),
        "scaling machine": f"Measured on {records['machine']}.",
    }


if __name__ == "__main__":
    found = Records(RESULTS / "scaling.jsonl")
    found.ensure("machine", machine)
    for n_rows in (*SIZES, LARGEST):
        found.ensure(str(n_rows), in_new_process, measure, n_rows)
    rewrite_manual(tables(found))
