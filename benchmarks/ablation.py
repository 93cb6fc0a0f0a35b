"""Switch heuristics of `fit` off, singly and together: `python -m benchmarks.ablation FOLDER`.

The folder is that of `benchmarks.tables`. The study resumes from benchmarks/results/ablation.jsonl,
and rewrites its tables in docs/method.md.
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
from benchmarks.records import RESULTS, Records, markdown, rewrite_manual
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
    keys = [key.split(": ") for key in records]
    index = pd.MultiIndex.from_tuples(keys, names=["part", "switch", "table", "seed"])
    fits = pd.DataFrame(records.values(), index)
    return {f"ablation {part}": compared(fits.loc[part]) for part in index.unique("part")}


def main(folder: Path, parts: list[str]) -> None:
    records = Records(RESULTS / "ablation.jsonl")
    every = sorted(folder.glob("*.csv"))
    # A SAL fit takes the moves only on a table of up to four columns, besides that of classes.
    narrow = [path for path in every if pd.read_csv(path, nrows=1).shape[1] <= 5]
    for part in parts:
        paths = narrow if part == "moves" else every
        for seed, (name, switches), path in product(SEEDS[part], SWITCHES[part].items(), paths):
            records.ensure(f"{part}: {name}: {path.stem}: {seed}", measure, path, switches, seed)
    rewrite_manual(tables(records))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(SWITCHES))
