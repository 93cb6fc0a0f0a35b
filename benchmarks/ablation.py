"""Switch each heuristic of `fit` off in turn: `python -m benchmarks.ablation FOLDER`.

The folder is that of `benchmarks.tables`. The study resumes from benchmarks/results/ablation.jsonl,
and rewrites its tables in docs/method.md.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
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
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.runtime import chains
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.moves.marginal import default_steps

# Two fits whose log-likelihoods differ by more than this are taken to be in different modes.
OTHER_MODE = 5.0

Switch = Callable[[], AbstractContextManager]


def with_settings(**values: float) -> Switch:
    return partial(mock.patch.dict, vars(SETTINGS), values)


def with_steps(**counts: int) -> Switch:
    def steps(*arguments: Any) -> Any:
        return default_steps(*arguments)._replace(**counts)

    return partial(mock.patch.object, chains, "default_steps", steps)


def with_few_starts() -> AbstractContextManager:
    few = partial(starts.varied_partitions, few=True)
    return mock.patch.object(starts, "varied_partitions", few)


# The second row of each table shows how much the figures differ by chance.
DEFAULT = "nothing"
OTHER_SEED = "nothing, with another seed"
SWITCHES: dict[str, dict[str, Switch]] = {
    "given": {
        DEFAULT: nullcontext,
        OTHER_SEED: nullcontext,
        "all but four of the starts": with_few_starts,
        "splitting and merging": with_settings(split_merge_rounds=0),
        "longer runs of the best modes": with_settings(shortlist=1),
        "restarts of stuck chains": with_settings(min_sweeps_to_compare=10**9),
        "extension": with_settings(budget_seconds=0, min_budget_sweeps=0),
    },
    "moves": {
        DEFAULT: nullcontext,
        OTHER_SEED: nullcontext,
        "joint steps": with_steps(joint=0),
        "location steps": with_steps(location=0),
        "slow directions": with_steps(line=0),
        "all three": with_steps(joint=0, location=0, line=0),
    },
}


def measure(path: Path, mode: str, name: str) -> dict[str, Any]:
    """Fit one table with one heuristic off."""
    table = pd.read_csv(path)
    classes = table.pop(table.columns[-1])
    with warnings.catch_warnings(action="ignore"), SWITCHES[mode][name]():
        result = msal.fit(table, classes.nunique(), seed=int(name == OTHER_SEED))
    found = result.diagnostics
    return {
        "G": result.n_components,
        "ari": adjusted_rand_score(classes, result.labels),
        "converged": result.converged,
        "log_likelihood": result.log_likelihood,
        "min_ess": found.min_ess,
        "sweeps": found.num_samples * found.sweeps_per_draw,
    }


def efficiency(fits: pd.DataFrame) -> pd.Series:
    return fits["min_ess"] / fits["sweeps"]


def compared(fits: dict[str, pd.DataFrame]) -> str:
    """Return a row for each switch, beside the default fits of the same tables."""
    default = fits[DEFAULT]
    rows = []
    for name, found in fits.items():
        gain = found["log_likelihood"] - default["log_likelihood"]
        rows.append(
            [
                name,
                f"{found['ari'].mean():.3f}",
                found["converged"].sum(),
                f"{np.sum(gain < -OTHER_MODE)} / {np.sum(gain > OTHER_MODE)}",
                f"{abs(gain.clip(upper=0).min()):.0f}",
                f"{np.exp(np.log(efficiency(found) / efficiency(default)).mean()):.2f}",
            ]
        )
    header = ["switched off", "mean ARI", f"converged, of {len(default)}"]
    header += ["log-likelihood lower / higher", "its largest loss", "ESS a sweep"]
    return markdown(header, rows)


def tables(records: Records, modes: Collection[str] = tuple(SWITCHES)) -> dict[str, str]:
    """Return the manual's tables for these modes, by the names of their places in it."""
    fits: dict[str, dict[str, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
    for key, record in records.items():
        case, _, name = key.partition(": ")
        mode, _, table = case.partition(" ")
        fits[mode][name][table] = record
    return {
        f"ablation {mode}": compared(
            {name: pd.DataFrame.from_dict(found[name], orient="index") for name in SWITCHES[mode]}
        )
        for mode, found in fits.items()
        if mode in modes
    }


def main(folder: Path, modes: list[str]) -> None:
    records = Records(RESULTS / "ablation.jsonl")
    every = sorted(folder.glob("*.csv"))
    # A SAL fit takes the moves only on a table of up to four columns, besides that of classes.
    narrow = [path for path in every if pd.read_csv(path, nrows=1).shape[1] <= 5]
    for mode in modes:
        for name, path in product(SWITCHES[mode], narrow if mode == "moves" else every):
            records.ensure(f"{mode} {path.stem}: {name}", measure, path, mode, name)
    rewrite_manual(tables(records, modes))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(SWITCHES))
