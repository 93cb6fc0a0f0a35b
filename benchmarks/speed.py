"""Measure the tables of docs/performance.md, each beside its peer: `make bench`."""

import sys
import time
import warnings
from concurrent.futures import Future
from typing import Any
from unittest import mock

import jax
import numpy as np

import msal_numpyro as msal
from benchmarks import nuts, sweeps
from benchmarks.records import DOCS, filled, machine, markdown
from benchmarks.studies import TRUTH, study_data
from benchmarks.waiting import waiting, warm
from msal_numpyro.runtime import compiling

REPLICATES = 5


def timed_fit(x: Any, size: int, seed: int = 0) -> tuple[msal.Result, float]:
    """A default fit, with its labels."""
    began = time.perf_counter()
    result = msal.fit(x, size, seed=seed)
    assert len(result.labels) == len(x)
    return result, time.perf_counter() - began


def effective_draws() -> str:
    yeast = msal.datasets.load_yeast().drop(columns="site").to_numpy()
    tables = {f"study {s}": [study_data(s, i)[0] for i in range(REPLICATES)] for s in TRUTH}
    tables["yeast"] = [yeast] * REPLICATES
    rows, ratios = [], []
    for (name, sets), size in zip(tables.items(), (2, 2, 3, 2, 2), strict=True):
        msal.fit(sets[0], size)
        rates = []
        for seed, x in enumerate(sets):
            x = (x - x.mean(0)) / x.std(0, ddof=1)
            result, seconds = timed_fit(x, size, seed)
            peers = nuts.effective_rates(x, result, seed, whole="--whole" in sys.argv)
            rates.append([result.diagnostics.min_ess / seconds, *peers])
            print(name, np.round(rates[-1], 1), flush=True)
        ours, tfp, fast = np.median(rates, 0)
        ratios.append([ours / tfp, ours / fast])
        rows.append(
            [
                name,
                f"{ours:.0f}",
                f"{tfp:.1f}",
                f"{ours / tfp:.0f}x",
                f"{fast:.0f}",
                f"{ours / fast:.1f}x",
            ]
        )
    tfp, fast = np.exp(np.log(ratios).mean(0))
    rows.append(["geometric mean", "", "", f"{tfp:.0f}x", "", f"{fast:.1f}x"])
    return markdown(
        ["data", "`fit`", "NUTS, TFP's Bessel", "ratio", "NUTS, our density", "ratio"], rows
    )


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


def steps() -> str:
    rows = []

    def add(measure: str, peer: str, ours: float, theirs: float | None, unit: str) -> None:
        beside = (
            ["skipped", ""] if theirs is None else [f"{theirs:.4g} {unit}", f"{ours / theirs:.3f}"]
        )
        rows.append([measure, f"{ours:.4g} {unit}", peer, *beside])

    peer, bayesm = "`bayesm::rnmixGibbs`", sweeps.bayesm()
    for note, as_in_fit in (("", True), (", XLA's default options", False)):
        add(
            f"plain sweep, p = 2, G = 2{note}",
            peer,
            sweeps.ours(2, 2, as_in_fit),
            bayesm,
            "ns a row",
        )
    for p in (3, 10):
        pair = sweeps.ours(p, 5), sweeps.scikit_learn(p, 5)
        add(f"plain sweep, p = {p}, G = 5", "`GaussianMixture` iteration", *pair, "ns a row")
    for order in (0.0, 0.5, 4.0):
        add(f"log Bessel K, order {order:g}", "`log_bessel_kve`", *sweeps.bessel(order), "ns")
    add("log Bessel K, any order", "`log_bessel_kve`", *sweeps.bessel(None), "ns")
    x = study_data(1, 0)[0]
    gal, sal = (
        sweeps.fastest(lambda f=family: msal.fit(x, 2, family=f).labels)
        for family in ("gal", "sal")
    )
    add('`fit` with `family="gal"`, study 1', "with SAL", gal, sal, "s")
    whole, inside = np.median(
        [seconds_in_compiled_code(study_data(1, i)[0]) for i in range(REPLICATES)], 0
    )
    add("default `fit`, study 1", "its compiled code", whole, inside, "s")
    return markdown(["measure", "ours", "peer", "peer's time", "ours / peer"], rows)


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore")
    page = DOCS / "performance.md"
    for part in (waiting, warm, steps, effective_draws):
        if not parts or part.__name__ in parts:
            print(table := part(), flush=True)
            tables = {part.__name__: table, "machine": f"Measured on {machine()}."}
            page.write_text(filled(page.read_text(), tables))


if __name__ == "__main__":
    main([part for part in sys.argv[1:] if part != "--whole"])
