"""`cluster` beside its peers: `python -m benchmarks.clusters SET FILE...`.

Each CSV file has numeric columns, a column `class`, and perhaps a column `sample` of groups.
Columns `batch` and `donor` are ignored. Every timed call is made in a new process, after a call
with another seed has left the programs in the cache. The study resumes from
benchmarks/results/clusters.jsonl, and rewrites its tables in the manual. Two sets are not timed:
`long` clusters each table at two sizes, and `populations` gives the F1 of gated samples.
"""

import argparse
import json
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import msal_numpyro as msal
from benchmarks import flowsom, mclust
from benchmarks.records import RESULTS, Records, machine, markdown, rewrite_manual
from benchmarks.studies import random_truth, simulate, with_tails
from benchmarks.tables import MODES, wins_losses_and_ties
from benchmarks.waiting import seconds_of_imports, timed_process

# Each set of tables has its title and its peer.
SETS = {
    "packaged": ("tables that packages ship", "mclust"),
    "published": ("published tables", "mclust"),
    "further": ("further published tables", "mclust"),
    "wide": ("wide tables", "mclust"),
    "cytometry": ("gated cytometry samples", "FlowSOM"),
    "further cytometry": ("sample with 28 gates", "FlowSOM"),
    "many": ("studies of many samples", "FlowSOM"),
    "batches": ("studies with large batch effects", "Harmony with FlowSOM"),
}
# Cytometrists ask for about this many clusters, and then name and join them.
_SURPLUS = 30
# A long table is also clustered on this many of its rows, which should give the same clusters.
_FEWER_ROWS = 1900
_OTHER_COLUMNS = ["class", "batch", "donor"]
_SCRIPT = f"""
import json, sys, warnings
import pandas as pd
import msal_numpyro as msal

table = pd.read_csv(sys.argv[1]).drop(columns={_OTHER_COLUMNS}, errors="ignore")
warnings.simplefilter("ignore")
groups = "sample" if "sample" in table else None
found = msal.cluster(table, int(sys.argv[2]) or None, groups=groups)
figures = found.stability, found.converged, found.uncertainty.mean()
print(json.dumps([found.labels.tolist(), *figures]))
"""


def ari_with(classes: pd.Series, labels: Any) -> float:
    """Return the ARI of the rows that have a class."""
    return adjusted_rand_score(classes.dropna(), np.asarray(labels)[classes.notna()])


def moved(labels: np.ndarray, other: np.ndarray) -> float:
    """Return the fraction of rows that change cluster, under the best matching of clusters."""
    counts = pd.crosstab(labels, other).to_numpy()
    return 1 - counts[linear_sum_assignment(-counts)].sum() / len(labels)


def mean_f1(classes: pd.Series, labels: np.ndarray) -> float:
    """Return the classes' mean F1, each matched with one cluster (Weber and Robinson, 2016)."""
    counts = pd.crosstab(classes, np.asarray(labels)).to_numpy()
    f1 = 2 * counts / (counts.sum(0) + counts.sum(1, keepdims=True))
    return f1[linear_sum_assignment(-f1)].sum() / len(f1)


def populations(path: Path) -> dict[str, Any]:
    """Return the mean F1 of two seeds, with the number of classes given and with a surplus."""
    table = pd.read_csv(path)
    classes = table.pop("class")
    numbers = classes.nunique(), _SURPLUS
    with warnings.catch_warnings(action="ignore"):
        labels = [msal.cluster(table, k, seed=seed).labels for k in numbers for seed in range(2)]
    found = {"ours": labels, "peer": flowsom.fit(path, *numbers)[0]}
    return {
        name: np.reshape([mean_f1(classes, one) for one in of_calls], (2, 2)).mean(1)
        for name, of_calls in found.items()
    }


def at_two_sizes(path: Path) -> list[float]:
    """Return the mean ARI of two seeds: given and not, on all rows and then on some of them."""
    whole = pd.read_csv(path)
    found = []
    for seed in range(2):
        for table in (whole, whole.sample(min(_FEWER_ROWS, len(whole)), random_state=seed)):
            x, classes = table.drop(columns="class"), table["class"]
            with warnings.catch_warnings(action="ignore"):
                calls = [msal.cluster(x, k, seed=seed) for k in (classes.nunique(), None)]
            found.append([adjusted_rand_score(classes, one.labels) for one in calls])
    return [len(whole), *np.reshape(found, (2, 4)).mean(0)]


def ours(path: Path, given: bool, cache: Path) -> dict[str, Any]:
    """Cluster one table with the seed 1 here, and then with the seed 0 in a new process."""
    table = pd.read_csv(path)
    classes = table["class"]
    table = table.drop(columns=_OTHER_COLUMNS, errors="ignore")
    n_clusters = given * classes.nunique()
    with warnings.catch_warnings(action="ignore"):
        groups = "sample" if "sample" in table else None
        other = msal.cluster(table, n_clusters or None, groups=groups, seed=1)
    seconds, printed = timed_process("-c", _SCRIPT, path, n_clusters, cache=cache)
    labels, stability, converged, uncertainty = json.loads(printed)
    return {
        "shape": table.drop(columns="sample", errors="ignore").shape,
        "classes": classes.nunique(),
        "clusters": [len(set(labels)), other.n_clusters],
        "ari": np.mean([ari_with(classes, one) for one in (labels, other.labels)]),
        "agreement": adjusted_rand_score(labels, other.labels),
        "stability": [stability, other.stability],
        "converged": [converged, other.converged],
        "moved": moved(np.array(labels), other.labels),
        "uncertainty": (uncertainty + other.uncertainty.mean()) / 2,
        "seconds": seconds,
    }


def peers(name: str, path: Path, scratch: Path) -> dict[str, Any]:
    """Return the peer's figures in each mode, and the ARI of k-means."""
    table = pd.read_csv(path).drop(columns=["sample", "batch", "donor"], errors="ignore")
    classes = table.pop("class")
    k = classes.nunique()
    found: dict[str, Any] = {}
    if "FlowSOM" in SETS[name][1]:
        # FlowSOM cannot choose, so with nothing given it takes 10 clusters, or 40 in many columns.
        labels, seconds = flowsom.fit(
            path,
            10 if table.shape[1] < 20 else 40,
            k,
            aligner="harmony" if name == "batches" else "none",
        )
        for mode, pair in zip(MODES, (labels[:2], labels[2:]), strict=True):
            ari = np.mean([ari_with(classes, one) for one in pair])
            found[mode] = {"ari": ari, "agreement": adjusted_rand_score(*pair), "seconds": seconds}
        return found

    # Neither peer takes missing cells or constant columns.
    table = table.fillna(table.median()).loc[:, table.nunique() > 1]
    found["k-means"] = adjusted_rand_score(
        classes, KMeans(k, n_init=10, random_state=0).fit_predict(scale(table))
    )
    table.assign(classes=classes).to_csv(scratch / "table.csv", index=False)
    for mode in MODES:
        if answer := mclust.fit(scratch / "table.csv", len(table), k * (mode == "given")):
            found[mode] = {"ari": adjusted_rand_score(classes, answer[0]), "seconds": answer[1]}
    return found


def first_use(n_rows: int, p: int, scratch: Path) -> dict[str, Any]:
    """Time a process with an empty cache, on four simulated clusters, and then a second one."""
    path = scratch / "table.csv"
    pd.DataFrame(simulate(with_tails(random_truth(4, p, 0), 4), n_rows, 0)[0]).to_csv(
        path, index=False
    )
    rounds = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as cache:
            times = [timed_process("-c", _SCRIPT, path, 0, cache=cache)[0] for _ in range(2)]
        rounds.append([*times, seconds_of_imports()])
    return dict(zip(("first", "later", "imports"), np.mean(rounds, 0), strict=True))


def runs(records: Records, name: str, mode: str) -> pd.DataFrame:
    """Return a row for each table of a set, with the peer's figures beside."""
    rows = {}
    prefix = f"cluster {name} {mode} "
    for table in (key.removeprefix(prefix) for key in records if key.startswith(prefix)):
        others = records[f"peers {name} {table}"]
        peer = dict.fromkeys(("ari", "agreement", "seconds"), np.nan) | others.get(mode, {})
        rows[table] = records[prefix + table] | {f"peer_{key}": x for key, x in peer.items()}
        rows[table]["imports"] = records[f"imports {name} {table}"]
        rows[table]["k-means"] = others.get("k-means")
    found = pd.DataFrame(rows).T.infer_objects()
    return found.assign(waits=found["seconds"] / found["imports"].median()) if rows else found


def beside_peer(found: pd.DataFrame) -> str:
    """Return the two means, and the wins, losses and ties. No answer counts as an ARI of 0."""
    theirs = found["peer_ari"].fillna(0)
    wins, losses, ties = wins_losses_and_ties(found["ari"] - theirs)
    return f"{found['ari'].mean():.2f} / {theirs.mean():.2f} ({wins}, {losses}, {ties})"


def accuracy(given: pd.DataFrame, chosen: pd.DataFrame, peer: str) -> str:
    """Return a row for each table, and a paragraph on them all."""

    def cells(run: pd.Series) -> list[str]:
        theirs = "none" if np.isnan(run["peer_ari"]) else f"{run['peer_ari']:.2f}"
        star = "" if all(run["converged"]) else "*"
        return [f"{run['ari']:.2f} / {theirs}", f"{run['agreement']:.2f}{star}"]

    rows = [
        [
            *(name, "{:,} x {}".format(*run["shape"]), run["classes"]),
            *(*cells(given.loc[name]), *cells(run)),
            *(" or ".join(map(str, sorted(set(run["clusters"])))), f"{run['seconds']:.0f}"),
        ]
        for name, run in chosen.iterrows()
    ]
    header = ["table", "rows x columns", "classes", f"given: ARI / {peer}'s", "agreement"]
    header += ["nothing given", "agreement", "clusters", "seconds"]
    both = pd.concat([given, chosen])
    text = (
        f"A process takes a median of {given['waits'].median():.1f} times the imports with the "
        f"number given, and {chosen['waits'].median():.1f} without; the slowest takes "
        f"{both['waits'].max():.1f}."
    )
    if "FlowSOM" in peer:
        agreements = (one["peer_agreement"].mean() for one in (given, chosen))
        text += " FlowSOM's seeds agree at {:.2f} and {:.2f}.".format(*agreements)
    else:
        answered = given.dropna(subset="peer_ari")
        text += f" With the number given, k-means has a mean ARI of {given['k-means'].mean():.2f}."
        if len(answered) < len(given):
            text += f" On the {len(answered)} that mclust answers: {beside_peer(answered)}."
    return f"{markdown(header, rows)}\n\n{text}"


def honesty(found: pd.DataFrame) -> str:
    """Compare what the results say of another seed with what that seed gave."""
    rows = []
    for title, is_in in {
        "under 0.8": found["agreement"] < 0.8,
        "0.8 to 0.95": found["agreement"].between(0.8, 0.95),
        "over 0.95": found["agreement"] > 0.95,
        "any": found["agreement"].notna(),
    }.items():
        part = found[is_in]
        verdicts = np.array(part["converged"].tolist())
        figures = part["agreement"].mean(), np.mean(part["stability"].tolist())
        shares = part["moved"].mean(), part["uncertainty"].mean()
        rows.append(
            [
                title,
                *map("{:.2f}".format, figures),
                f"{verdicts.sum()} of {verdicts.size}",
                *map("{:.1%}".format, shares),
            ]
        )
    header = ["the seeds agree at", "mean agreement", "mean `stability`", "calls that `converged`"]
    return markdown([*header, "rows that move", "mean `uncertainty`"], rows)


def tables(records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places in it."""
    places = {}
    headline = []
    of_tables = []
    for name, (title, peer) in SETS.items():
        chosen, given = (runs(records, name, mode) for mode in MODES)
        if not len(given):
            continue
        places[f"cluster {name}"] = accuracy(given, chosen, peer)
        of_tables += [given, chosen] * (name in ("published", "further"))
        headline.append(
            [
                *(f"{len(chosen)} {title}", peer, beside_peer(given), beside_peer(chosen)),
                f"{given['agreement'].mean():.2f}, {chosen['agreement'].mean():.2f}",
                f"{chosen['seconds'].median():.0f} / {chosen['peer_seconds'].median():.1f}",
            ]
        )
    header = ["data", "peer", "number given: ARI, ours / peer's (wins, losses, ties)"]
    header += ["nothing given", "seeds' agreement: given, not", "median seconds, ours / peer's"]
    places["cluster headline"] = markdown(header, headline)
    if of_tables:
        places["cluster honesty"] = honesty(pd.concat(of_tables))
    of_samples = {
        key.removeprefix("populations "): np.transpose([one["ours"], one["peer"]])
        for key, one in records.items()
        if key.startswith("populations")
    }
    if of_samples:
        of_samples["mean"] = np.mean(list(of_samples.values()), 0)
        places["cluster populations"] = markdown(
            ["sample", "number given: F1, ours / FlowSOM's", f"{_SURPLUS} clusters"],
            [
                [name, *("{:.2f} / {:.2f}".format(*x) for x in f1)]
                for name, f1 in of_samples.items()
            ],
        )
    if long := {key: one for key, one in records.items() if key.startswith("long ")}:
        places["cluster long"] = markdown(
            ["table", "rows", "ARI: given", "nothing given", f"on {_FEWER_ROWS:,}: given", "not"],
            [
                [key.removeprefix("long "), f"{one[0]:,}", *map("{:.2f}".format, one[1:])]
                for key, one in long.items()
            ],
        )
    firsts = [
        [
            key.removeprefix("first use "),
            *(f"{x[one]:.1f} s ({x[one] / x['imports']:.1f})" for one in ("first", "later")),
        ]
        for key, x in records.items()
        if key.startswith("first use")
    ]
    return places | {
        "cluster first use": markdown(
            ["rows x columns", "first use ever (over the imports)", "a later process"], firsts
        )
    }


def main(scratch: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=[*SETS, "long", "populations"])
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--cache", type=Path, default=scratch, help="of programs; default: empty")
    options = parser.parse_args()
    os.environ["MSAL_CACHE_DIR"] = str(options.cache)
    records = Records(RESULTS / "clusters.jsonl")
    records.ensure("machine", machine)
    for n_rows, p in ((400, 7), (20_000, 10)):
        records.ensure(f"first use {n_rows:,} x {p}", first_use, n_rows, p, scratch)
    for path in options.files:
        if options.set not in SETS:
            measure = at_two_sizes if options.set == "long" else populations
            records.ensure(f"{options.set} {path.stem}", measure, path)
            continue
        records.ensure(f"peers {options.set} {path.stem}", peers, options.set, path, scratch)
        records.ensure(f"imports {options.set} {path.stem}", seconds_of_imports)
        for mode in MODES:
            key = f"cluster {options.set} {mode} {path.stem}"
            records.ensure(key, ours, path, mode == "given", options.cache)
    rewrite_manual(tables(records))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
