"""Time `cluster` on many simulated samples, each size in a new process.

`python -m benchmarks.samples` resumes from benchmarks/results/samples.jsonl, and rewrites its table
in the manual.
"""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from benchmarks.records import RESULTS, Records, markdown, rewrite_manual
from benchmarks.studies import random_truth, simulate, with_tails
from benchmarks.waiting import in_new_process, peak_gigabytes

# Each size is a number of samples, and the events in each.
SIZES = ((20, 5000), (20, 50_000), (200, 5000))
TRUTH = with_tails(random_truth(6, 8, 0), 4)
SHARES = np.array([0.4, 0.25, 0.15, 0.12, 0.06, 0.02])


def measure(n_samples: int, n_events: int) -> dict[str, Any]:
    """Cluster samples whose weights vary, and find their abundances."""
    weights = np.random.default_rng(0).dirichlet(100 * SHARES, n_samples)
    samples = [simulate(replace(TRUTH, pi=pi), n_events, s) for s, pi in enumerate(weights)]
    x, z = map(np.concatenate, zip(*samples, strict=True))
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        clusters = msal.cluster(x, groups=np.repeat(np.arange(n_samples), n_events))
        abundance = clusters.abundance()
    seconds = time.perf_counter() - began
    order = clusters.predict(TRUTH.centre)
    _, lower, upper = abundance.to_numpy().T.reshape(3, n_samples, -1)[..., order]
    return {
        "seconds": seconds,
        "gigabytes": peak_gigabytes(),
        "clusters": clusters.n_clusters,
        "ari": adjusted_rand_score(z, clusters.labels),
        "converged": clusters.converged,
        "coverage": np.mean((lower < weights) & (weights < upper)),
    }


def rare_population() -> dict[str, Any]:
    """Cluster a million rows, of which 200 lie well apart."""
    x, _ = simulate(replace(TRUTH, pi=SHARES), 1_000_000, 0)
    x[:200] = TRUTH.centre.max(0) + np.random.default_rng(0).normal(5, 1, (200, 8))
    with warnings.catch_warnings(action="ignore"):
        labels = msal.cluster(x).labels
    is_in = labels == np.bincount(labels[:200]).argmax()
    return {"found": is_in[:200].sum(), "others": is_in[200:].sum()}


def tables(records: Records) -> dict[str, str]:
    """Return the manual's table, by the name of its place."""
    header = ["samples x events", "seconds", "peak memory", "clusters", "ARI", "converged"]
    rows = [
        [
            *(size, f"{run['seconds']:.0f}", f"{run['gigabytes']:.2f} GB", run["clusters"]),
            *(f"{run['ari']:.3f}", run["converged"], f"{run['coverage']:.0%}"),
        ]
        for size, run in records.items()
        if size != "rare"
    ]
    rare = "One cluster holds {found} of 200 rare rows among a million, and {others} others."
    table = markdown([*header, "abundances covered"], rows)
    return {"samples": f"{table}\n\n{rare.format(**records['rare'])}"}


if __name__ == "__main__":
    found = Records(RESULTS / "samples.jsonl")
    for n_samples, n_events in SIZES:
        found.ensure(f"{n_samples} x {n_events:,}", in_new_process, measure, n_samples, n_events)
    found.ensure("rare", in_new_process, rare_population)
    rewrite_manual(tables(found))
