"""`cluster` beside its peers: `python -m benchmarks.clusters SET FILE...`.

Each CSV file has numeric columns, a column `class`, and perhaps a column `sample` of groups.
Columns `batch` and `donor` are ignored. Every call is made in a new process. The study resumes from
benchmarks/results/clusters.jsonl, and rewrites its tables in the manual. The figures of mclust, and
of `fit` on the same tables, are those of `benchmarks.tables`. Any that are absent are measured,
and those tables must have `class` as their last column and no other that is not numeric.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks import flowsom
from benchmarks.records import RESULTS, Records, machine, markdown, rewrite_manual
from benchmarks.tables import MODES, measure, tables_of, wins_losses_and_ties
from benchmarks.waiting import timed_process

# Each set of tables has its peer.
SETS = {"published": "mclust", "packaged": "mclust", "cytometry": "FlowSOM", "many": "FlowSOM"}

_SCRIPT = """
import json, sys, warnings
import pandas as pd
import msal_numpyro as msal

call, path, given = sys.argv[1:]
table = pd.read_csv(path).drop(columns=["class", "batch", "donor"], errors="ignore")
warnings.simplefilter("ignore")
groups = "sample" if "sample" in table else None
result = getattr(msal, call)(table, int(given) or None, groups=groups)
found = {"G": len(result.classes), "converged": result.converged, "labels": result.labels.tolist()}
print(json.dumps(found | {"components": getattr(result, "result", result).n_components}))
"""


def ours(call: str, path: Path, given: bool, cache: Path) -> dict[str, Any]:
    """Run `cluster` or `fit` on one table."""
    table = pd.read_csv(path).drop(columns=["sample", "batch", "donor"], errors="ignore")
    classes = table.pop("class")
    seconds, printed = timed_process(
        "-c", _SCRIPT, call, path, given * classes.nunique(), cache=cache
    )
    record = json.loads(printed)
    record["ari"] = adjusted_rand_score(classes, record.pop("labels"))
    return record | {"seconds": seconds, "shape": table.shape, "classes": classes.nunique()}


def by_flowsom(python: str, paths: list[Path], modes: tuple[str, ...]) -> dict[str, Any]:
    """FlowSOM cannot choose, so with nothing given it takes 10 clusters, or 40 in many columns."""
    jobs = []
    for path in paths:
        table = pd.read_csv(path)
        numbers = {"given": table["class"].nunique(), "chosen": 10 if table.shape[1] < 20 else 40}
        jobs += [(f"{mode} {path.stem}", str(path), numbers[mode]) for mode in modes]
    return flowsom.fit_all(python, jobs)


def runs(records: Records, name: str, mode: str) -> pd.DataFrame:
    """Return a row for each table of a set, with the peer's figures and those of `fit` beside."""
    rows = {}
    prefix = f"cluster {name} {mode} "
    fits = Records(RESULTS / f"{name}.jsonl") if SETS[name] == "mclust" else {}
    for table in (key.removeprefix(prefix) for key in records if key.startswith(prefix)):
        if SETS[name] == "mclust":
            fit = fits[f"{mode} {table}"]
            peer = fit.get("mclust", {})
        else:
            fit = records.get(f"fit {name} {mode} {table}", {})
            peer = records[f"FlowSOM {name}"][f"{mode} {table}"]
        rows[table] = records[prefix + table] | {
            "peer": peer.get("ari", np.nan),
            "peer_seconds": peer.get("seconds", np.nan),
            "fit_seconds": fit.get("seconds", np.nan),
        }
    return pd.DataFrame(rows).T.infer_objects()


def beside_peer(found: pd.DataFrame) -> str:
    """Return the two means, and the wins, losses and ties. No answer counts as an ARI of 0."""
    ours = found["ari"].to_numpy()
    theirs = found["peer"].fillna(0).to_numpy()
    wins, losses, ties = wins_losses_and_ties(ours - theirs)
    return f"{ours.mean():.2f} / {theirs.mean():.2f} ({wins}, {losses}, {ties})"


def accuracy(found: pd.DataFrame, peer: str) -> str:
    """Return a row for each table, and a paragraph on them all."""
    rows = [
        [
            *(name, "{:,} x {}".format(*run["shape"]), run["classes"]),
            f"{run['G']}{'' if run['converged'] else '*'} ({run['components']})",
            *(f"{run['ari']:.2f}", f"{run['seconds']:.0f}"),
            "no answer" if np.isnan(run["peer"]) else f"{run['peer']:.2f}",
            "" if np.isnan(run["peer"]) else f"{run['peer_seconds']:.1f}",
        ]
        for name, run in found.iterrows()
    ]
    header = ["table", "rows x columns", "classes", "clusters (components)", "ARI", "seconds"]
    text = (
        f"Mean ARI, ours / {peer}'s, with wins, losses and ties: {beside_peer(found)}. "
        f"Of our {len(found)} runs, {found['converged'].sum()} converge."
    )
    if len(answered := found.dropna(subset="peer")) < len(found):
        text += f" On the {len(answered)} where {peer} answers: {beside_peer(answered)}."
    text += f" The median time is {found['seconds'].median():.0f} s"
    text += f", {(found['seconds'] / found['peer_seconds']).median():.0f} times {peer}'s"
    if (ratios := found["seconds"] / found["fit_seconds"]).notna().all():
        text += f" and {ratios.median():.2f} times that of `fit(x)` (at most {ratios.max():.1f})"
    return markdown([*header, f"{peer}'s ARI", "seconds"], rows) + f"\n\n{text}."


def tables(records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places in it."""
    found = {(name, mode): runs(records, name, mode) for name in SETS for mode in MODES}
    found = {key: frame for key, frame in found.items() if len(frame)}
    places = {f"cluster {n} {mode}": accuracy(frame, SETS[n]) for (n, mode), frame in found.items()}
    titles = {
        "packaged": "tables that packages ship",
        "published": "published tables, used in development",
        "cytometry": "gated cytometry samples, used in development",
    }
    rows = [
        [
            f"{len(chosen)} {title}",
            SETS[name],
            *(beside_peer(one) for one in (given, chosen)),
            f"{given['converged'].sum() + chosen['converged'].sum()} of {2 * len(chosen)}",
            f"{chosen['seconds'].median():.0f} / {chosen['peer_seconds'].median():.1f}",
        ]
        for name, title in titles.items()
        if (given := found.get((name, "given"))) is not None
        and (chosen := found.get((name, "chosen"))) is not None
    ]
    header = ["data", "peer", "number given: ARI, ours / peer's (wins, losses, ties)"]
    header += ["nothing given", "converged", "median seconds, ours / peer's"]
    return places | {"cluster headline": markdown(header, rows)}


def main(cache: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--flowsom", default=".cache/flowsom/bin/python", help="its Python")
    parser.add_argument("--cache", type=Path, default=cache, help="of programs; default: empty")
    options = parser.parse_args()
    name = options.set
    modes = ("given",) if name == "many" else MODES
    records = Records(RESULTS / "clusters.jsonl")
    records.ensure("machine", machine)
    fits = Records(RESULTS / f"{name}.jsonl") if SETS[name] == "mclust" else None
    for path in options.files:
        for mode in modes:
            key = f"{name} {mode} {path.stem}"
            records.ensure(f"cluster {key}", ours, "cluster", path, mode == "given", options.cache)
            if fits is not None:
                fits.ensure(f"{mode} {path.stem}", measure, path, mode == "given", options.cache)
            elif mode == "chosen":
                records.ensure(f"fit {key}", ours, "fit", path, False, options.cache)
    if fits is not None:
        rewrite_manual(tables_of(name, fits))
    else:
        records.ensure(f"FlowSOM {name}", by_flowsom, options.flowsom, options.files, modes)
    rewrite_manual(tables(records))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
