"""Tables with categorical columns, beside StepMix: `python -m benchmarks.mixed FILE...`.

Each CSV file has a column `class`, and its other columns of text are categories. StepMix must be
installed. The study resumes from benchmarks/results/mixed.jsonl, and rewrites its table in the
manual.
"""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks.records import RESULTS, Records, markdown, rewrite_manual
from benchmarks.tables import wins_losses_and_ties
from benchmarks.waiting import timed_process

_READ = """
import json, sys, warnings
import pandas as pd

warnings.simplefilter("ignore")
table = pd.read_csv(sys.argv[1]).drop(columns="class")
text = list(table.select_dtypes(exclude="number"))
k, seed = map(int, sys.argv[2:])
"""
_OURS = """
import msal_numpyro as msal

print(json.dumps(msal.cluster(table, k or None, categorical=text, seed=seed).labels.tolist()))
"""
# StepMix gets the same categorical columns and ten starts. With nothing given, its BIC chooses,
# among the numbers of classes up to 8 that it has begun within a minute.
_STEPMIX = """
import time
from stepmix.stepmix import StepMix
from stepmix.utils import get_mixed_descriptor

text += [name for name in table if name not in text and table[name].nunique() == 2]
numbers = [name for name in table if name not in text]
table[text] = table[text].apply(lambda one: pd.Series(pd.factorize(one)[0]).where(one.notna()))
table[numbers] = (table[numbers] - table[numbers].mean()) / table[numbers].std()
data, model = get_mixed_descriptor(table, continuous_nan=numbers, categorical_nan=text)
fits = []
began = time.perf_counter()
for size in [k] if k else range(1, 9):
    if time.perf_counter() < began + 60:
        options = {"n_init": 10, "random_state": seed, "progress_bar": 0}
        fits.append(StepMix(size, measurement=model, **options).fit(data))
print(json.dumps(min(fits, key=lambda fit: fit.bic(data)).predict(data).tolist()))
"""


def measure(script: str, path: Path, is_given: bool, cache: Path) -> dict[str, Any]:
    """Return the mean ARI of two seeds, and the time of the second, each in a new process."""
    classes = pd.read_csv(path)["class"]
    k = is_given * classes.nunique()
    runs = [timed_process("-c", _READ + script, path, k, seed, cache=cache) for seed in range(2)]
    labels = [json.loads(printed) for _, printed in runs]
    return {
        "ari": np.mean([adjusted_rand_score(classes, one) for one in labels]),
        "clusters": len(set(labels[1])),
        "seconds": runs[1][0],
    }


def tables(records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places in it."""
    names = sorted({key.split()[0] for key in records})
    cells = [("ari", "given", ".2f"), ("seconds", "given", ".0f"), ("ari", "chosen", ".2f")]
    cells += [("clusters", "chosen", ".0f"), ("seconds", "chosen", ".0f")]

    def cell(of_tables: list[str], what: str, mode: str, form: str) -> str:
        means = (
            np.mean([records[f"{name} {mode} {method}"][what] for name in of_tables])
            for method in ("ours", "peer")
        )
        return " / ".join(format(mean, form) for mean in means)

    def gain(name: str) -> float:
        return records[f"{name} given ours"]["ari"] - records[f"{name} given peer"]["ari"]

    parts = {name: [name] for name in names} | {"mean": names}
    rows = [[title, *(cell(part, *one) for one in cells)] for title, part in parts.items()]
    header = ["table", "given: ARI, ours / StepMix's", "seconds", "nothing given: ARI"]
    headline = (
        f"On {len(rows) - 1} [tables with categories](docs/accuracy.md#tables-with-categories), "
        f"the mean ARI of `cluster` is {rows[-1][1]} with the number given, and {rows[-1][3]} "
        "without. With the number, it wins on {}, loses on {} and ties on {}."
    ).format(*wins_losses_and_ties(pd.Series(list(map(gain, names)))))
    headline = headline.replace(" / ", " against StepMix's ")
    return {"mixed": markdown([*header, "clusters", "seconds"], rows), "mixed headline": headline}


def main(paths: list[Path], cache: Path) -> None:
    records = Records(RESULTS / "mixed.jsonl")
    for path in paths:
        for mode in ("given", "chosen"):
            for name, script in (("ours", _OURS), ("peer", _STEPMIX)):
                key = f"{path.stem} {mode} {name}"
                records.ensure(key, measure, script, path, mode == "given", cache)
    rewrite_manual(tables(records))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(list(map(Path, sys.argv[1:])), Path(os.environ.get("MSAL_CACHE_DIR", temporary)))
