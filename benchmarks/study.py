"""Analyse the BCR-XL study with one command: `python -m benchmarks.study FOLDER`.

The folder holds the 16 FCS files of Bodenmiller et al. (2012), and the two sheets of Nowicka et al.
(2017). The study resumes from benchmarks/results/study.jsonl, and rewrites its table in the manual.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks import flowsom
from benchmarks.records import RESULTS, Records, markdown, rewrite_manual
from benchmarks.waiting import seconds_of_imports, timed_process

# These rough gates, on the arcsinh scale, are model-labelled. A cell takes the first that it meets,
# and the 40% of the cells that meet none are not scored.
GATES = {
    "CD4 T": "CD3 > 2 and CD4 > 2.5 and CD33 < 1.5 and `HLA-DR` < 2.5",
    "CD8 T": "CD3 > 2 and CD4 < 1 and CD20 < 3 and CD33 < 1.5",
    "NK": "CD3 < 1 and CD7 > 2.5 and CD4 < 1.5",
    "B": "CD20 > 3 and CD3 < 1.5 and CD7 < 1.5 and CD33 < 1.5",
    "monocytes": "CD33 > 1.5 and `HLA-DR` > 1.5 and CD7 < 1.5 and CD20 < 3",
}
CLUSTERED = ["CD3", "CD45", "CD4", "CD20", "CD33", "CD123", "CD14", "IgM", "HLA-DR", "CD7"]
_SCRIPT = """
import resource, sys
from msal_numpyro.cli import main

print(main(sys.argv[1:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def cells_of(results: Path) -> pd.DataFrame:
    """Return the labelled cells that the command wrote, with their gates."""
    paths = sorted(results.glob("labels_*.csv"))
    cells = pd.concat(pd.read_csv(path, usecols=[*CLUSTERED, "label"]) for path in paths)
    return cells.assign(
        gate=np.select([cells.eval(rule) for rule in GATES.values()], list(GATES), "")
    )


def measure(folder: Path, n_clusters: int | None, seed: int, scratch: Path) -> dict[str, Any]:
    """Run the command, and read what it says of the cluster that holds most B cells."""
    out = scratch / "results"
    words = [*sorted(folder.glob("*.fcs")), "--arcsinh", 5, "--seed", seed, "--quiet"]
    words += ["--conditions", *folder.glob("*metadata.xlsx"), "--panel", *folder.glob("*panel*")]
    words += ["--pairs", "patient_id", "--reference", "Ref", "--out", out, "--overwrite"]
    words += ["--clusters", n_clusters] if n_clusters else []
    seconds, printed = timed_process("-c", _SCRIPT, "cluster", *words, cache=scratch / "programs")
    code, gigabytes = map(float, printed.split())
    cells = cells_of(out)
    gated = cells[cells["gate"] != ""]
    of_b = gated["label"][gated["gate"] == "B"].mode()[0]
    shown = ["estimate", "lower", "upper"]
    return {
        "clusters": cells["label"].nunique(),
        "converged": code == 0,
        "ari": adjusted_rand_score(gated["gate"], gated["label"]),
        "B": pd.read_csv(out / "comparison.csv", index_col=0).loc[of_b, shown].tolist(),
        "pS6": pd.read_csv(out / "markers.csv", index_col=[0, 1])
        .loc[(of_b, "pS6"), shown]
        .tolist(),
        "waits": seconds / np.median([seconds_of_imports() for _ in range(3)]),
        "gigabytes": gigabytes,
    }


def by_flowsom(folder: Path, scratch: Path) -> list[float]:
    """Return the mean ARI of two seeds with 8 clusters, and with 10."""
    # This call also leaves the programs in the cache.
    measure(folder, 8, 0, scratch)
    cells = cells_of(scratch / "results")
    cells[CLUSTERED].to_csv(scratch / "cells.csv", index=False)
    is_gated = (cells["gate"] != "").to_numpy()
    labels = np.array(flowsom.fit(scratch / "cells.csv", 8, 10)[0])[:, is_gated]
    scores = [adjusted_rand_score(cells["gate"][is_gated], one) for one in labels]
    return np.reshape(scores, (2, 2)).mean(1).tolist()


def tables(records: Records) -> dict[str, str]:
    """Return the manual's table, by the name of its place."""
    rows = [
        [
            *(case, f"{run['clusters']}{'' if run['converged'] else '*'}", f"{run['ari']:.2f}"),
            *("{:+.2f} ({:+.2f} to {:+.2f})".format(*run[name]) for name in ("B", "pS6")),
            *(f"{run['waits']:.0f}", f"{run['gigabytes']:.1f} GB"),
        ]
        for case, run in records.items()
        if case != "FlowSOM"
    ]
    header = ["call", "clusters", "ARI", "B cells, log2 change", "their pS6"]
    table = markdown([*header, "time / the imports'", "memory"], rows)
    peer = "FlowSOM's mean ARI over two seeds is {:.2f} with 8 clusters, and {:.2f} with 10."
    return {"study": f"{table}\n\n{peer.format(*records['FlowSOM'])}"}


def main(folder: Path, scratch: Path) -> None:
    records = Records(RESULTS / "study.jsonl")
    records.ensure("FlowSOM", by_flowsom, folder, scratch)
    for n_clusters in (8, None):
        for seed in range(3):
            case = f"{n_clusters or 'nothing'} given, seed {seed}"
            records.ensure(case, measure, folder, n_clusters, seed, scratch)
    rewrite_manual(tables(records))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), Path(temporary))
