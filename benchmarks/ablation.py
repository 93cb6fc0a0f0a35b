"""Switch heuristics of `fit` and `cluster` off: `python -m benchmarks.ablation PART FILE...`.

The part is `moves`, `search` or `cluster`, and each CSV file ends in a column of classes. The study
resumes from benchmarks/results/ablation.jsonl, and rewrites its tables in docs/accuracy.md.
"""

import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from benchmarks.planted import planted_table
from benchmarks.records import RESULTS, Records, markdown, rewrite_manual
from msal_numpyro.clustering import merging, short_run, splitting, subsampling, valleys
from msal_numpyro.fitting import search
from msal_numpyro.runtime import mixture_kernel
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.moves.marginal import default_steps

# Two fits whose log-likelihoods differ by more than this are taken to be in different modes.
OTHER_MODE = 5.0
# The moves are tried on few tables, and so with more seeds.
SEEDS = {"moves": (0, 1, 2), "search": (0, 1)}

Switch = Callable[[], AbstractContextManager]


def with_steps(**counts: int) -> Switch:
    def steps(*arguments: Any) -> Any:
        return default_steps(*arguments)._replace(**counts)

    return partial(mock.patch.object, mixture_kernel, "default_steps", steps)


FEW_STARTS = partial(
    mock.patch.object, starts, "varied_partitions", partial(starts.varied_partitions, few=True)
)
NO_SPLITS = partial(mock.patch.object, search, "SPLIT_MERGE_ROUNDS", 0)
NO_SHORT = partial(mock.patch.object, search, "SHORTLIST", 1)
DEFAULT = "nothing"
SWITCHES: dict[str, dict[str, list[Switch]]] = {
    "moves": {
        DEFAULT: [],
        "joint steps": [with_steps(joint=0)],
        "location steps": [with_steps(location=0)],
        "slow directions": [with_steps(line=0)],
        "all": [with_steps(joint=0, location=0, line=0)],
    },
    "search": {
        DEFAULT: [],
        "the shortlist": [NO_SHORT],
        "shortlist and most starts": [NO_SHORT, FEW_STARTS],
        "shortlist and splitting": [NO_SHORT, NO_SPLITS],
        "all three": [NO_SHORT, FEW_STARTS, NO_SPLITS],
    },
}


def patched(module: object, name: str, value: object) -> Switch:
    return partial(mock.patch.object, module, name, value)


def in_one_stratum(x: np.ndarray) -> np.ndarray:
    return np.zeros(len(x), int)


OF_CLUSTER: dict[str, Switch] = {
    DEFAULT: ExitStack,
    "favouring sparse regions": patched(subsampling, "strata", in_one_stratum),
    "splitting at gaps": patched(splitting, "clear_gap", lambda _: None),
    "the start on whitened rows": patched(short_run, "_QUICK_SWEEP_SECONDS", 0),
    "pruning": patched(short_run.ShortRun, "_next_size", lambda _: 0),
    "shoulders as valleys": patched(valleys, "_CONVEX_POWER", -8),
    "clusters apart by overlap": patched(merging, "_MIN_OVERLAP", 0),
    "refusing unbalanced sizes": patched(short_run, "_MIN_ENTROPY", 0),
    "joining small pieces sooner": patched(merging, "_SIZE_POWER", 0),
    "keeping components in long tables": patched(short_run.ShortRun, "_least_size", lambda _: 1),
}
# Each switch of `cluster` is also tried on this many planted tables, which the benchmark lacks.
_PLANTED = range(100, 105)
# Tables are reported apart if they have more rows than this, and so more than a run takes.
_LONG = 3000


def measure_cluster(table: Path | int, switch: Switch) -> list[float]:
    """Return the ARI with the number given, and without; or whether planted clusters were found."""
    groups = None
    if isinstance(table, int):
        planted = planted_table(table)
        x, n_clusters, score = planted.x, len(planted.shapes), planted.is_found_by
    else:
        x = pd.read_csv(table).drop(columns=["batch", "donor"], errors="ignore")
        classes = x.pop(x.columns[-1])
        groups = x.pop("sample") if "sample" in x else None
        n_clusters, score = classes.nunique(), partial(adjusted_rand_score, classes)
    with warnings.catch_warnings(action="ignore"), switch():
        return [score(msal.cluster(x, k, groups=groups, runs=4).labels) for k in (n_clusters, None)]


def measure(path: Path, switches: list[Switch], seed: int) -> dict[str, Any]:
    """Fit one table with some heuristics off."""
    table = pd.read_csv(path)
    classes = table.pop(table.columns[-1])
    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        for switch in switches:
            stack.enter_context(switch())
        result = msal.fit(table, classes.nunique(), seed=seed)
    found = result.diagnostics
    return {
        "ari": adjusted_rand_score(classes, result.labels),
        "converged": result.converged,
        "log_likelihood": result.log_likelihood,
        "ess_a_sweep": found.min_ess / (found.num_samples * found.sweeps_per_draw),
    }


def compared(fits: pd.DataFrame) -> str:
    """Return a row for each switch. `fits` is indexed by switch, table and seed."""
    log_likelihood = fits["log_likelihood"]
    loss = log_likelihood.groupby("table").transform("max") - log_likelihood
    log_ess = np.log(fits["ess_a_sweep"])
    rows = [
        [
            name,
            f"{found['ari'].mean():.3f}",
            found["converged"].sum(),
            np.sum(loss[name] > OTHER_MODE),
            f"{loss[name].mean():.1f}",
            f"{np.exp(np.mean(log_ess[name] - log_ess[DEFAULT])):.2f}",
        ]
        for name, found in fits.groupby("switch", sort=False)
    ]
    header = ["switched off", "mean ARI", f"converged, of {len(loss[DEFAULT])}"]
    return markdown([*header, "in a lower mode", "mean shortfall", "ESS a sweep"], rows)


def tables(records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places in it."""
    of_fit = {key: one for key, one in records.items() if not key.startswith("cluster")}
    keys = [key.split(": ") for key in of_fit]
    index = pd.MultiIndex.from_tuples(keys, names=["part", "switch", "table", "seed"])
    fits = pd.DataFrame(of_fit.values(), index)
    places = {f"ablation {part}": compared(fits.loc[part]) for part in index.unique("part")}
    if len(of_fit) == len(records):
        return places
    rows = []
    for name in OF_CLUSTER:
        short, long, planted = (
            [one for key, one in records.items() if key.startswith(f"cluster: {name}: {kind}")]
            for kind in ("short", "long", "planted")
        )
        means = ("{:.3f}; {:.3f}".format(*np.mean(kind, 0)) for kind in (short, long))
        rows.append([name, *means, "{}; {}".format(*np.sum(planted, 0))])
    header = ["switched off", f"{len(short)} short tables: ARI given; not", f"{len(long)} long"]
    header += [f"planted tables found, of {len(planted)}"]
    return places | {"ablation cluster": markdown(header, rows)}


def main(part: str, paths: list[Path]) -> None:
    records = Records(RESULTS / "ablation.jsonl")
    shapes = {path: pd.read_csv(path).shape for path in paths}
    if part == "cluster":
        named: dict[str, Path | int] = {
            f"{'long' if n_rows > _LONG else 'short'} {path.stem}": path
            for path, (n_rows, _) in shapes.items()
        }
        named |= {f"planted {seed}": seed for seed in _PLANTED}
        for (title, table), (name, switch) in product(named.items(), OF_CLUSTER.items()):
            records.ensure(f"cluster: {name}: {title}", measure_cluster, table, switch)
    else:
        # A SAL fit takes the moves only on a table of up to four columns, besides that of classes.
        paths = [path for path in paths if part == "search" or shapes[path][1] <= 5]
        for seed, (name, switches), path in product(SEEDS[part], SWITCHES[part].items(), paths):
            records.ensure(f"{part}: {name}: {path.stem}: {seed}", measure, path, switches, seed)
    rewrite_manual(tables(records))


if __name__ == "__main__":
    main(sys.argv[1], list(map(Path, sys.argv[2:])))
