"""`read_table` beside `pandas.read_csv` on a million rows: `python -m benchmarks.reading`."""

import csv
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.records import machine, markdown, rewrite_manual
from msal_numpyro.tables.reading import read_table

ROWS, REPEATS = 1_000_000, 7


def cases() -> dict[str, tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]]:
    """Each table, with the arguments that write it and those that tell pandas how to read it."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(50, 10, (ROWS, 5)).round(4), columns=list("abcde"))
    named = numbers.assign(site=rng.choice(["north", "south", "east"], ROWS))
    german = {"sep": ";", "decimal": ","}
    return {
        "Five columns of decimals": (numbers, {}, {}),
        "Whole numbers": ((numbers * 100).astype(int), {}, {}),
        "With text, and 5% NA": (named.mask(rng.random(named.shape) < 0.05), {"na_rep": "NA"}, {}),
        "With quoted text": (named, {"quoting": csv.QUOTE_NONNUMERIC}, {}),
        "Semicolons and decimal commas": (numbers, german, german),
        "Separated by spaces": (numbers, {"sep": " "}, {"sep": r"\s+"}),
    }


def processor_seconds(read: Callable[[], pd.DataFrame]) -> float:
    """Of all threads together, so that neither more cores nor other work sways the ratio."""
    began = time.process_time()
    assert len(read()) == ROWS
    return time.process_time() - began


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as directory, warnings.catch_warnings(action="error"):
        path = Path(directory) / "table.csv"
        for name, (table, writing, reading) in cases().items():
            table.to_csv(path, index=False, **writing)
            readers = partial(read_table, path), partial(pd.read_csv, path, **reading)
            times = [[processor_seconds(read) for read in readers] for _ in range(REPEATS)]
            ours, theirs = np.min(times, 0)
            rows.append([name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}"])
    table = markdown(["a million rows", "`read_table`", "`pandas.read_csv`", "ratio"], rows)
    print(text := f"{table}\n\nMeasured on {machine()}, pandas {pd.__version__}.")
    rewrite_manual({"reading": text})


if __name__ == "__main__":
    main()
