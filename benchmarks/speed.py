"""Measure the tables of docs/performance.md, each beside its peer: `make bench`.

The study resumes from benchmarks/results/speed.jsonl.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import msal_numpyro as msal
from benchmarks import nuts, sweeps, waiting
from benchmarks.records import RESULTS, Records, machine, markdown, rewrite_manual
from benchmarks.studies import TRUTH, study_data
from msal_numpyro.numerics import fusing
from msal_numpyro.runtime import compiling

REPLICATES = 5
STUDIES = {f"study {number}": number for number in TRUTH}


def timed_fit(x: Any, size: int, seed: int = 0, **options: Any) -> tuple[msal.Result, float]:
    """A fit, with its labels."""
    began = time.perf_counter()
    result = msal.fit(x, size, seed=seed, **options)
    assert len(result.labels) == len(x)
    return result, time.perf_counter() - began


def effective_rates(name: str) -> list[list[float]]:
    """Return each replicate's effective draws a second: of `fit`, and of NUTS on two densities."""
    if name == "yeast":
        sets = [msal.datasets.load_yeast().drop(columns="site").to_numpy()] * REPLICATES
        n_components = 2
    else:
        study = STUDIES[name]
        sets = [study_data(study, replicate)[0] for replicate in range(REPLICATES)]
        n_components = len(TRUTH[study].pi)
    msal.fit(sets[0], n_components)
    rates = []
    for seed, x in enumerate(sets):
        x = (x - x.mean(0)) / x.std(0, ddof=1)
        result, seconds = timed_fit(x, n_components, seed)
        peers = nuts.effective_rates(x, result, seed, whole="--whole" in sys.argv)
        rates.append([result.diagnostics.min_ess / seconds, *peers])
    return rates


def rates_table(records: Records) -> str:
    medians = {name: np.median(records[f"rates {name}"], 0) for name in (*STUDIES, "yeast")}
    rows = [
        [
            name,
            f"{ours:.0f}",
            f"{tfp:.1f}",
            f"{ours / tfp:.0f}x",
            f"{own:.0f}",
            f"{ours / own:.1f}x",
        ]
        for name, (ours, tfp, own) in medians.items()
    ]
    ours, tfp, own = np.exp(np.log(list(medians.values())).mean(0))
    rows.append(["geometric mean", "", "", f"{ours / tfp:.0f}x", "", f"{ours / own:.1f}x"])
    header = ["data", "`fit`", "NUTS, TFP's Bessel", "ratio", "NUTS, our density", "ratio"]
    return markdown(header, rows)


def seconds_in_compiled_code(x: np.ndarray) -> tuple[float, float]:
    """Of a whole fit, and of the stretches in which any chain is running."""
    spans, program = [], compiling.program

    def watched(*arguments: Any) -> Any:
        code, future = program(*arguments).result(), Future()

        def run(*arguments: Any) -> Any:
            began = time.perf_counter()
            output = jax.block_until_ready(code(*arguments))
            spans.append((began, time.perf_counter()))
            return output

        future.set_result(run)
        return future

    with mock.patch.object(compiling, "program", watched):
        _, whole = timed_fit(x, 2)
    inside = reached = 0.0
    for began, ended in sorted(spans):
        inside, reached = inside + max(ended - max(began, reached), 0), max(reached, ended)
    return whole, inside


def in_turn(*measures: Callable[[], float | None]) -> list[float | None]:
    """Return each measure's best of several rounds, so that a busy spell does not fall on one."""
    rounds = [[measure() for measure in measures] for _ in range(waiting.ROUNDS)]
    return [None if None in times else min(times) for times in zip(*rounds, strict=True)]


def seconds_of_family(family: str) -> float:
    """Return the mean time of a default fit of the first study's data sets."""
    sets = [study_data(1, replicate)[0] for replicate in range(REPLICATES)]
    return np.mean([timed_fit(x, 2, family=family)[1] for x in sets])


def seconds_without_fusing() -> float:
    """Return `seconds_of_family` for SAL, with a program that is compiled as under a newer JAX."""
    with (
        mock.patch.object(fusing, "_LAST_TESTED_JAX", (0, 0)),
        mock.patch.object(compiling, "_programs", {}),
        mock.patch.dict(os.environ, MSAL_CACHE_DIR="off"),
    ):
        return min(seconds_of_family("sal") for _ in range(waiting.ROUNDS))


def steps() -> list[tuple]:
    """Return each measure's name, its peer's, both times, and their unit."""
    ours, by_default, bayesm = in_turn(
        partial(sweeps.ours, 2, 2), partial(sweeps.ours, 2, 2, as_in_fit=False), sweeps.bayesm
    )
    measure = "plain sweep, p = 2, G = 2"
    peer = "`bayesm::rnmixGibbs`"
    rows = [
        (measure, peer, ours, bayesm, "ns a row"),
        (f"{measure}, XLA's default options", peer, by_default, bayesm, "ns a row"),
    ]
    for p in (3, 10):
        pair = sweeps.ours(p, 5), sweeps.scikit_learn(p, 5)
        measure = f"plain sweep, p = {p}, G = 5"
        rows.append((measure, "`GaussianMixture` iteration", *pair, "ns a row"))
    for order in (0.0, 0.5, 4.0, None):
        measure = "log Bessel K, " + ("any order" if order is None else f"order {order:g}")
        rows.append((measure, "`log_bessel_kve`", *sweeps.bessel(order), "ns"))
    gal, sal = in_turn(partial(seconds_of_family, "gal"), partial(seconds_of_family, "sal"))
    rows.append(('`fit` with `family="gal"`, study 1', "with SAL", gal, sal, "s"))
    whole, inside = np.median(
        [seconds_in_compiled_code(study_data(1, i)[0]) for i in range(REPLICATES)], 0
    )
    rows.append(("default `fit`, study 1", "its compiled code", whole, inside, "s"))
    rows.append(("default `fit`, not fused", "fused", seconds_without_fusing(), sal, "s"))
    return rows


def steps_table(measures: list[tuple]) -> str:
    rows = []
    for measure, peer, ours, theirs, unit in measures:
        beside = [f"{theirs:.4g} {unit}", f"{ours / theirs:.3f}"] if theirs else ["skipped", ""]
        rows.append([measure, f"{ours:.4g} {unit}", peer, *beside])
    return markdown(["measure", "ours", "peer", "peer's time", "ours / peer"], rows)


def tables(records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places in it."""
    return {
        "speed machine": f"Measured on {records['machine']}.",
        "waiting": waiting.waiting_table(records["waiting"]),
        "warm": waiting.warm_table(records["warm"]),
        "steps": steps_table(records["steps"]),
        "effective_draws": rates_table(records),
    }


def main() -> None:
    warnings.simplefilter("ignore")
    records = Records(RESULTS / "speed.jsonl")
    for part in (machine, waiting.waiting, waiting.warm, steps):
        records.ensure(part.__name__, part)
    for name in (*STUDIES, "yeast"):
        records.ensure(f"rates {name}", effective_rates, name)
    rewrite_manual(tables(records))


if __name__ == "__main__":
    main()
