"""Fit a folder of labelled tables beside mclust: `python -m benchmarks.tables FOLDER`.

Each CSV file has numeric columns and a last one of classes. Every fit is made in a new process,
and the first starts with an empty cache of programs, as a new user's would.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks import mclust
from benchmarks.records import RESULTS, Records, machine, markdown, rewrite_manual
from benchmarks.waiting import PARTS, seconds_of_imports, timed_process

# A smaller difference in the adjusted Rand index counts as a tie. Seeds differ by about as much.
TIE = 0.03
# The number of components is either chosen by the fit, or given as the number of classes.
MODES = ("chosen", "given")


def wins_losses_and_ties(differences: np.ndarray) -> tuple[int, int, int]:
    """Count the tables by the difference between our adjusted Rand index and the peer's."""
    wins = int(np.sum(differences >= TIE))
    losses = int(np.sum(differences <= -TIE))
    return wins, losses, len(differences) - wins - losses


def measure(
    path: Path, given: bool, cache: Path, family: str = "sal", seed: int = 0, alone: bool = False
) -> dict[str, Any]:
    """Fit one table with the number of components given or chosen, by mclust too unless `alone`."""
    table = pd.read_csv(path)
    classes = table.pop(table.columns[-1])
    n_components = classes.nunique() if given else None
    programs = set(cache.glob("*"))
    arguments = path, n_components or 0, family, seed
    seconds, printed = timed_process("-m", "benchmarks.stopwatch", *arguments, cache=cache)
    record = json.loads(printed)
    record["ari"] = adjusted_rand_score(classes, record.pop("labels"))
    record |= {
        "shape": table.shape,
        "classes": classes.nunique(),
        "seconds": seconds,
        "imports": seconds_of_imports(),
        "compiled": set(cache.glob("*")) != programs,
    }
    if not alone and (peer := mclust.fit(path, len(table), n_components)):
        labels, peer_seconds = peer
        ari = adjusted_rand_score(classes, labels)
        record["mclust"] = {"G": len(set(labels)), "ari": ari, "seconds": peer_seconds}
    return record


def accuracy(records: dict[str, Any]) -> str:
    """Return a row for each table, and the means."""
    rows = []
    for name, record in records.items():
        star = "" if record["converged"] else "*"
        ours = [f"{record['G']}{star}", f"{record['ari']:.2f}", f"{record['seconds']:.1f}"]
        theirs = ["", "no answer", ""]
        if peer := record.get("mclust"):
            theirs = [peer["G"], f"{peer['ari']:.2f}", f"{peer['seconds']:.1f}"]
        rows.append([name, "{:,} x {}".format(*record["shape"]), record["classes"], *ours, *theirs])
    header = ["table", "rows x columns", "classes", "G", "ARI", "seconds"]
    header += ["mclust's G", "ARI", "seconds"]
    return f"{markdown(header, rows)}\n\n{outcome(list(records.values()))}"


def outcome(records: list[dict[str, Any]]) -> str:
    """Return the means, with the wins, losses and ties."""
    mean = np.mean([record["ari"] for record in records])
    converged = sum(record["converged"] for record in records)
    text = f"Our mean ARI is {mean:.3f}, and {converged} of the {len(records)} fits converge."
    both = [record for record in records if "mclust" in record]
    if not both:
        return text
    ours = np.array([record["ari"] for record in both])
    theirs = np.array([record["mclust"]["ari"] for record in both])
    wins, losses, ties = wins_losses_and_ties(ours - theirs)
    ratio = np.median([record["seconds"] / record["mclust"]["seconds"] for record in both])
    return (
        f"{text} On the {len(both)} tables where mclust answers, it is {ours.mean():.3f} against "
        f"mclust's {theirs.mean():.3f}: wins {wins}, losses {losses}, ties {ties}. "
        f"The median ratio of our time to mclust's is {ratio:.1f}."
    )


def waits(records: dict[str, Any]) -> str:
    """Return what a user waits for, and where that time goes."""
    imports = np.median([record["imports"] for record in records.values()])
    times = pd.DataFrame({name: record["parts"] for name, record in records.items()}).T[PARTS]
    whole = pd.Series({name: record["seconds"] for name, record in records.items()})
    times.insert(0, "start and exit", whole - times.sum(axis=1))
    times.insert(0, f"over the imports' {imports:.1f} s", whole / imports)
    times.insert(0, "seconds", whole)
    cases = {
        "the median, of each column": times.median(),
        "the mean": times.mean(),
        f"the slowest, {whole.idxmax()}": times.loc[whole.idxmax()],
    }
    rows = [[case, *(f"{value:.1f}" for value in row)] for case, row in cases.items()]
    compiled = sum(record["compiled"] for record in records.values())
    table = markdown(["table", *times.columns], rows)
    return f"{table}\n\nOf the {len(records)} tables, {compiled} compiled a program."


def in_mode(records: Records, mode: str) -> dict[str, Any]:
    """Return the record of each table that was fitted in this mode."""
    return {key.removeprefix(f"{mode} "): x for key, x in records.items() if key.startswith(mode)}


def tables_of(name: str, records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places in it."""
    lines = [
        f"- With the number {mode}: {outcome(list(found.values()))}"
        for mode in MODES
        if (found := in_mode(records, mode))
    ]
    tables = {f"{name} outcome": "\n".join(lines)}
    return tables | (
        {"published waits": waits(in_mode(records, "chosen"))} if name == "published" else {}
    )


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=MODES, help="default: G chosen, then given")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--family", default="sal")
    parser.add_argument("--names", type=lambda text: text.split(","), help="only these tables")
    parser.add_argument("--alone", action="store_true", help="do not run mclust")
    parser.add_argument(
        "--record",
        choices=("published", "packaged"),
        help="resume this file of benchmarks/results, and rewrite its tables in the manual",
    )
    options = parser.parse_args()
    paths = sorted(options.folder.glob("*.csv"))
    options.paths = [path for path in paths if path.stem in (options.names or [path.stem])]
    if not options.paths:
        parser.error(f"{options.folder} holds no CSV file to fit.")
    if not options.alone and not mclust.is_installed():
        parser.error("Install R and mclust (Debian: r-cran-mclust), or pass --alone.")
    return options


def main(scratch: Path) -> None:
    options = parsed()
    records = Records((RESULTS if options.record else scratch) / f"{options.record}.jsonl")
    records.ensure("machine", machine)
    for mode in [options.only] if options.only else MODES:
        for path in options.paths:
            arguments = path, mode == "given", scratch / "programs"
            settings = options.family, options.seed, options.alone
            record = records.ensure(f"{mode} {path.stem}", measure, *arguments, *settings)
            print(record, file=sys.stderr, flush=True)
        print(accuracy(in_mode(records, mode)), waits(in_mode(records, mode)), sep="\n\n")
    if options.record:
        rewrite_manual(tables_of(options.record, records))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
