"""What aligning batches gains and hides: `python -m benchmarks.batches FOLDER`.

The folder holds the studies named below and pbmc28, as CSV files with a column `class`. A study has
a column `sample`, and perhaps `batch`; otherwise each sample is a batch. This also measures which
new rows `outliers` marks. It resumes from benchmarks/results/batches.jsonl, and rewrites its tables
in the manual.
"""

import json
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msal_numpyro as msal
from benchmarks.clusters import ari_with
from benchmarks.records import RESULTS, Records, markdown, rewrite_manual
from benchmarks.waiting import timed_process

STUDIES = ("many_studies", "many_marrow", "many_cytof", "many_labs", "many_donors")
# Changes are planted in these populations.
POPULATIONS = {"many_studies": "CD8 T", "many_marrow": "Mature monocytes", "many_labs": "7"}
LINEAGES = {"B cells": "^B-", "pDCs": "^pDCs", "gamma-delta T cells": "^T cells_TCRgd"}
_SCRIPT = """
import json, sys, warnings
import pandas as pd
import msal_numpyro as msal

table = pd.read_csv(sys.argv[1]).drop(columns=["class", "batch", "donor"], errors="ignore")
warnings.simplefilter("ignore")
found = msal.cluster(table, groups="sample", batches=json.loads(sys.argv[2]))
print(json.dumps(found.labels.tolist()))
"""
CHANGES = ("falls to a third", "absent from the treated", "in one batch only")
# Cytometrists ask for more clusters than they expect, and then name them.
_CLUSTERS = 20


def gain(path: Path, cache: Path) -> dict[str, Any]:
    """Return the ARI of two seeds and the least time of two processes, by default and unaligned."""
    table = pd.read_csv(path).drop(columns=["batch", "donor"], errors="ignore")
    classes = table.pop("class")
    found: dict[str, Any] = {}
    for batches in ("auto", None):
        with warnings.catch_warnings(action="ignore"):
            calls = [
                msal.cluster(table, k, groups="sample", batches=batches, seed=seed)
                for k, seed in ((classes.nunique(), 0), (classes.nunique(), 1), (None, 1))
            ]
        runs = [
            timed_process("-c", _SCRIPT, path, json.dumps(batches), cache=cache) for _ in range(2)
        ]
        labels = [*(one.labels for one in calls), json.loads(runs[0][1])]
        found[str(batches)] = {
            "ari": np.reshape([ari_with(classes, one) for one in labels], (2, 2)).mean(1),
            "seconds": min(seconds for seconds, _ in runs),
            "is_aligned": not calls[0].aligned.equals(table.drop(columns="sample").astype(float)),
        }
    return found


def marked(path: Path, columns: list[str] | None) -> list[float]:
    """Return the share of the new rows that are marked: of known kinds, and of each lineage."""
    table = pd.read_csv(path)
    classes = table.pop("class")
    table = table[columns or table.columns]
    of_lineages = [classes.str.contains(pattern) for pattern in LINEAGES.values()]
    is_known = ~np.any(of_lineages, 0)
    is_fitted = is_known & (np.random.default_rng(0).random(len(table)) < 0.75)
    with warnings.catch_warnings(action="ignore"):
        is_marked = msal.cluster(table[is_fitted], labels=classes[is_fitted]).outliers(table)
    return [is_marked[rows].mean() for rows in (is_known & ~is_fitted, *of_lineages)]


def planted(path: Path, population: str, change: str) -> pd.DataFrame:
    """Return the halved samples, with a column `affected` for those that have lost rows."""
    table = pd.read_csv(path, dtype={"class": str}).drop(columns="donor", errors="ignore")
    rng = np.random.default_rng(0)
    is_treated = rng.random(len(table)) < 0.5
    table["batch"] = table.get("batch", table["sample"])
    table["sample"] += np.where(is_treated, " treated", " control")
    is_member = table["class"] == population
    richest = table["batch"][is_member].mode()[0]
    table["affected"] = table["batch"] != richest if change == CHANGES[2] else is_treated
    is_lost = rng.random(len(table)) < (2 / 3 if change == CHANGES[0] else 1)
    return table[~(is_member & table["affected"] & is_lost)]


def measure(path: Path, population: str, change: str) -> list[list[float]]:
    """Return the population's share of the other samples and of the affected ones.

    The first pair is by the gates. The others are without alignment, by batch and by sample.
    """
    table = planted(path, population, change)
    batches = table.groupby("sample")["batch"].first()
    x = table.drop(columns=["class", "batch", "affected"])
    is_found = [table["class"] == population]
    for argument in (None, batches, "groups"):
        with warnings.catch_warnings(action="ignore"):
            labels = msal.cluster(x, _CLUSTERS, groups="sample", batches=argument).labels
        is_found.append(is_found[0].groupby(labels).transform("mean") > 0.5)
    return [one.groupby(table["affected"]).mean().tolist() for one in is_found]


def tables(records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places."""
    rows: dict[str, list] = {"gain": [], "change": [], "marked": []}
    for key, found in records.items():
        kind, *cells = key.split(": ")
        if kind == "gain":
            cells.append("yes" if found["auto"]["is_aligned"] else "no")
            cells += ["{:.2f}; {:.2f}".format(*one["ari"]) for one in found.values()]
            cells.append(f"{found['auto']['seconds'] / found['None']['seconds']:.2f}")
        elif kind == "change":
            cells += ["{:.1%} to {:.1%}".format(*pair) for pair in found]
        else:
            cells += map("{:.1%}".format, found)
        rows[kind].append(cells)
    ways = ["by the gates", "not aligned", "by batch", "by sample"]
    return {
        "alignment": markdown(
            ["study", "aligned", "ARI", "with `None`", "time, over that with `None`"], rows["gain"]
        ),
        "planted changes": markdown(["study", "population", "change", *ways], rows["change"]),
        "new kinds": markdown(["columns", "known kinds", *LINEAGES], rows["marked"]),
    }


def main(folder: Path, cache: Path) -> None:
    os.environ["MSAL_CACHE_DIR"] = str(cache)
    records = Records(RESULTS / "batches.jsonl")
    for name, columns in (("all 37", None), ("2", ["CD3", "CD19"])):
        records.ensure(f"marked: {name}", marked, folder / "pbmc28.csv", columns)
    for name, population in POPULATIONS.items():
        for change in CHANGES:
            key = f"change: {name}: {population}: {change}"
            records.ensure(key, measure, folder / f"{name}.csv", population, change)
    for name in STUDIES:
        records.ensure(f"gain: {name}", gain, folder / f"{name}.csv", cache)
    rewrite_manual(tables(records))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), Path(os.environ.get("MSAL_CACHE_DIR", temporary)))
