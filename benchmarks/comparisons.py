"""`compare` and `compare_markers` beside edgeR and limma: `python -m benchmarks.comparisons`.

The peers are called as diffcyt calls them, on the same counts and medians, and need R (Debian:
r-bioc-edger). The study resumes from benchmarks/results/comparisons.jsonl, and rewrites its table
in the manual.
"""

import io
import subprocess
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import msal_numpyro as msal
from benchmarks.records import RESULTS, Records, markdown, rewrite_manual

# Each of these studies has cells of its own, and this many of them are clustered in one call.
STUDIES = 200
_STUDIES_IN_CALL = 10
SHARES = np.array([0.3, 0.2, 0.15, 0.12, 0.1, 0.06, 0.04, 0.02, 0.01])
# One cluster halves and two double, which leaves the other shares as they were.
FOLDS = np.array([1, 1, 1, 1, 0.5, 1, 2, 1, 2])
# Of four markers, the first rises by this much in every other cluster. A cell's noise is about 1.
SHIFTS = 0.6 * np.outer(np.arange(9) % 2, [1, 0, 0, 0])
# The samples differ by this much in their log shares and in their markers, and so do the donors.
VARIATION = 0.2
_SCRIPT = """
suppressMessages(library(edgeR))
table <- read.csv(file("stdin")); paired <- commandArgs(TRUE) == "True"
for (study in split(table, table$study)) {
  n <- nrow(study); treated <- rep(0:1, each = n / 2); donor <- factor(rep(1:(n / 2), 2))
  design <- if (paired) model.matrix(~ treated + donor) else model.matrix(~ treated)
  counts <- t(study[grep("count", names(study))]); medians <- t(study[grep("median", names(study))])
  y <- estimateDisp(DGEList(counts), design, trend.method = "none")
  edger <- glmLRT(glmFit(y, design), coef = 2)$table$PValue
  weights <- counts[rep(1:nrow(counts), each = nrow(medians) / nrow(counts)), ]
  fit <- suppressWarnings(eBayes(lmFit(medians, design, weights = weights), trend = TRUE))
  cat(p.adjust(edger, "BH"), p.adjust(fit$p.value[, 2], "BH"), "\\n")
}
"""


def simulated(n_side: int, is_paired: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Return the cells of one study. Its samples have 300 to 3,000 each, with the treated last."""

    def variation(*shape: int) -> np.ndarray:
        of_donors = rng.normal(size=(1 if is_paired else 2, n_side, *shape))
        return VARIATION * (of_donors + rng.normal(size=(2, n_side, *shape))).reshape(-1, *shape)

    treated = np.arange(2 * n_side) >= n_side
    shares = SHARES * np.where(treated[:, None], FOLDS, 1) * np.exp(variation(9))
    sizes = np.geomspace(300, 3000, 100).astype(int)[rng.integers(100, size=2 * n_side)]
    counts = rng.multinomial(sizes, shares / shares.sum(1, keepdims=True))
    sample, z = np.indices(counts.shape).reshape(2, -1).repeat(counts.ravel(), 1)
    centres = variation(9, 4) + treated[:, None, None] * SHIFTS
    markers = pd.DataFrame(centres[sample, z] + rng.gumbel(0, 0.8, (len(z), 4)))
    x = 8 * np.c_[z % 3, z // 3] + rng.normal(size=(len(z), 2))
    return markers.add_prefix("marker").assign(a=x[:, 0], b=x[:, 1], sample=sample)


def analysed(n_side: int, is_paired: bool, seed: int) -> tuple[list[pd.DataFrame], pd.DataFrame]:
    """Cluster some studies together. Return each one's tests, and its counts and medians."""
    rng = np.random.default_rng([n_side, is_paired, seed])
    cells = pd.concat(
        [
            simulated(n_side, is_paired, rng).eval(f"sample = sample + {2 * n_side * s}")
            for s in range(_STUDIES_IN_CALL)
        ],
        ignore_index=True,
    )
    clusters = msal.cluster(cells, 9, groups="sample", variables=["a", "b"], runs=4, seed=seed)
    order = clusters.predict(8 * np.c_[np.arange(9) % 3, np.arange(9) // 3]).tolist()
    markers = cells.filter(like="marker")
    tests = []
    for samples in np.arange(2 * n_side * _STUDIES_IN_CALL).reshape(_STUDIES_IN_CALL, -1):
        conditions = pd.Series(np.repeat([0, 1], n_side), samples)
        pairs = pd.Series(samples % n_side, samples) if is_paired else None
        shares = clusters.compare(conditions, pairs=pairs).loc[order]
        medians = clusters.compare_markers(markers, conditions, pairs=pairs).loc[order]
        tests.append(np.r_[shares, medians])

    by_cell = markers.groupby(
        [cells["sample"], pd.Categorical(clusters.labels, order)], observed=False
    )
    counts = by_cell.size().to_numpy().reshape(-1, 9)
    medians = by_cell.median().mask(by_cell.count() < 3).to_numpy().reshape(len(counts), -1)
    for_peers = (
        pd.DataFrame(counts).add_prefix("count").join(pd.DataFrame(medians).add_prefix("median"))
    )
    return tests, for_peers.assign(study=for_peers.index // (2 * n_side) + seed * _STUDIES_IN_CALL)


def measure(n_side: int, is_paired: bool) -> dict[str, Any]:
    """Return the coverage, the false discovery rate and the power, of abundances and of markers."""
    with warnings.catch_warnings(action="ignore"):
        found = [analysed(n_side, is_paired, seed) for seed in range(STUDIES // _STUDIES_IN_CALL)]
    _, lower, upper, _, ours = np.concatenate([tests for tests, _ in found]).transpose(2, 0, 1)
    given = pd.concat([table for _, table in found]).to_csv(index=False)
    command = ["Rscript", "-e", _SCRIPT, str(is_paired)]
    printed = subprocess.run(
        command, input=given, capture_output=True, text=True, check=True
    ).stdout
    theirs = np.genfromtxt(io.StringIO(printed))
    truth = np.r_[np.log2(FOLDS), SHIFTS.ravel()]

    def figures(part: slice) -> dict[str, Any]:
        is_real = truth[part] != 0
        covers = np.where(np.isnan(lower), np.nan, (lower < truth) & (truth < upper))[:, part]
        record = {"coverage": [np.nanmean(covers[:, kind]) for kind in (~is_real, is_real)]}
        for name, adjusted in (("ours", ours), ("peer", theirs)):
            called = adjusted[:, part] < 0.05
            false = called[:, ~is_real].sum(1) / np.maximum(called.sum(1), 1)
            record[name] = [false.mean(), called[:, is_real].mean()]
        return record

    return {"abundances, edgeR": figures(np.s_[:9]), "markers, limma": figures(np.s_[9:])}


def tables(records: Records) -> dict[str, str]:
    """Return the manual's table, by the name of its place."""
    rows = [
        [
            *(test, design, "{:.1%}, {:.1%}".format(*record[test]["coverage"])),
            *map("{:.1%} / {:.1%}".format, record[test]["ours"], record[test]["peer"]),
        ]
        for test in ("abundances, edgeR", "markers, limma")
        for design, record in sorted(records.items())
    ]
    header = ["test, peer", "design", "coverage of no change, of a real one"]
    return {"comparisons": markdown([*header, "false discoveries, ours / peer's", "power"], rows)}


if __name__ == "__main__":
    results = Records(RESULTS / "comparisons.jsonl")
    for side, paired in product((4, 8), (False, True)):
        results.ensure(
            f"{side} a side, {'paired' if paired else 'unpaired'}", measure, side, paired
        )
    rewrite_manual(tables(results))
