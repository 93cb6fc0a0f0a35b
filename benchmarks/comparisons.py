"""`compare` and `compare_markers` beside edgeR and limma: `python -m benchmarks.comparisons`.

The peers get the same counts and medians, and need R (Debian: r-bioc-edger). The study resumes from
benchmarks/results/comparisons.jsonl, and rewrites its tables in the manual.
"""

import io
import subprocess
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import msal_numpyro as msal
from benchmarks.designs import CENTRES, FOLDS, ODD, SHIFTS, WITH_CHANGES, WITHOUT_CHANGES, Study
from benchmarks.records import RESULTS, Records, markdown, rewrite_manual

# Each of these studies has cells of its own, and this many of them are clustered in one call.
STUDIES = 400
_STUDIES_IN_CALL = 20
PEERS = {
    "abundances": ("edgeR's likelihood ratio", "its quasi-likelihood", "limma with voom"),
    "markers": ("limma, as in diffcyt", "with no trend", "with no weights"),
}
# The peers take subjects as fixed effects, which is impossible if each has only one condition.
_SCRIPT = """
suppressMessages(library(edgeR))
table <- read.csv(file("stdin"))
for (study in split(table, table$study)) {
  crossed <- any(tapply(study$condition, study$subject, function(x) length(unique(x))) > 1)
  terms <- c("factor(condition)", "factor(subject)"[crossed], "batch"[!anyNA(study$batch)])
  design <- model.matrix(reformulate(terms), study)
  counts <- t(study[grep("count", names(study))]); medians <- t(study[grep("median", names(study))])
  y <- estimateDisp(DGEList(counts), design, trend.method = "none")
  weights <- counts[rep(1:nrow(counts), each = nrow(medians) / nrow(counts)), ]
  limma <- function(values, trend, ...)
    suppressWarnings(eBayes(lmFit(values, design, ...), trend = trend))$p.value[, 2]
  invisible(capture.output(p <- c(
    glmLRT(glmFit(y, design), coef = 2)$table$PValue,
    glmQLFTest(glmQLFit(y, design), coef = 2)$table$PValue, limma(voom(y, design), FALSE),
    limma(medians, TRUE, weights = weights), limma(medians, FALSE, weights = weights),
    limma(medians, FALSE))))
  cat(p, "\\n")
}
"""


def analysed(study: Study, has_changes: bool, seed: int) -> tuple[list, pd.DataFrame]:
    """Cluster some studies together. Return each one's tests, and its counts and medians."""
    rng = np.random.default_rng([*study.sizes, study.subject is None, seed])
    n = sum(study.sizes)
    of_studies = [study.cells(has_changes, rng) for _ in range(_STUDIES_IN_CALL)]
    cells = pd.concat(
        [one.assign(sample=one["sample"] + n * s) for s, one in enumerate(of_studies)],
        ignore_index=True,
    )
    clusters = msal.cluster(cells, 9, groups="sample", variables=["a", "b"], runs=2, seed=seed)
    order = clusters.predict(CENTRES).tolist()
    markers = cells.filter(like="marker")
    tests = []
    for samples in np.arange(n * _STUDIES_IN_CALL).reshape(-1, n):
        arguments = study.arguments(samples)
        tables = clusters.compare(**arguments), clusters.compare_markers(markers, **arguments)
        tests.append(np.vstack([(x.loc[1] if study.sizes[2:] else x).loc[order] for x in tables]))

    by_cell = markers.groupby(
        [cells["sample"], pd.Categorical(clusters.labels, order)], observed=False
    )
    counts = by_cell.size().to_numpy().reshape(-1, 9)
    medians = by_cell.median().mask(by_cell.count() < 3).to_numpy().reshape(len(counts), -1)
    subject = range(n) if study.subject is None else study.subject
    sheet = pd.DataFrame({"condition": study.condition, "subject": subject, "batch": study.batch})
    sheet = pd.concat([sheet] * _STUDIES_IN_CALL, ignore_index=True)
    sheet["study"] = sheet.index // n + seed * _STUDIES_IN_CALL
    responses = pd.DataFrame(counts).add_prefix("count"), pd.DataFrame(medians).add_prefix("median")
    return tests, pd.concat([sheet, *responses], axis=1)


def measure(study: Study, has_changes: bool) -> dict[str, Any]:
    """Return the figures of each method, for abundances and for markers."""
    with warnings.catch_warnings(action="ignore"):
        found = [analysed(study, has_changes, seed) for seed in range(STUDIES // _STUDIES_IN_CALL)]
    _, lower, upper, ours, _ = np.concatenate([tests for tests, _ in found]).transpose(2, 0, 1)
    given = pd.concat([table for _, table in found]).to_csv(index=False)
    printed = subprocess.run(
        ["Rscript", "-e", _SCRIPT], input=given, capture_output=True, text=True, check=True
    ).stdout
    theirs = np.split(np.genfromtxt(io.StringIO(printed)), [27], 1)
    parts = np.s_[:, :9], np.s_[:, 9:]
    record = {}
    for kind, part, truth, peers in zip(
        PEERS, parts, (np.log2(FOLDS), SHIFTS.ravel()), theirs, strict=True
    ):
        p_values = np.nan_to_num([ours[part], *np.split(peers, 3, 1)], nan=1)
        if has_changes:
            called = false_discovery_control(p_values, axis=-1) < 0.05
            false = called[..., truth == 0].sum(-1) / np.maximum(called.sum(-1), 1)
            covers = (lower[part] < truth) & (truth < upper[part])
            record[kind] = {
                "coverage": covers[~np.isnan(ours[part])].mean(),
                "false": false.mean(1),
                "power": called[..., truth != 0].mean((1, 2)),
            }
        else:
            by_cluster = p_values.reshape(*p_values.shape[:2], 9, -1)
            counted = by_cluster if study.factor is None else by_cluster[:, :, [ODD]]
            record[kind] = np.mean(counted < 0.05, (1, 2, 3))
    return record


def tables(records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places."""
    places = {}
    for kind, peers in PEERS.items():
        rows = []
        for design in WITH_CHANGES:
            found = records[design][kind]
            cells = map("{:.0%} ({:.1%})".format, found["power"], found["false"])
            rows.append([design, f"{found['coverage']:.0%}", *cells])
        header = [kind, "our coverage", "power (false discoveries): ours", *peers]
        places[f"power for {kind}"] = markdown(header, rows)
    rows = [
        [design, *(", ".join(map("{:.0%}".format, rates)) for rates in records[design].values())]
        for design in WITHOUT_CHANGES
    ]
    header = ["design", *(f"{kind}: ours, and the three peers'" for kind in PEERS)]
    return places | {"level of comparisons": markdown(header, rows)}


if __name__ == "__main__":
    results = Records(RESULTS / "comparisons.jsonl")
    for name, one in (WITH_CHANGES | WITHOUT_CHANGES).items():
        results.ensure(name, measure, one, name in WITH_CHANGES)
    rewrite_manual(tables(results))
