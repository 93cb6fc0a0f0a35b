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

from benchmarks.records import RESULTS, Records, machine, markdown, rewrite_manual
from msal_numpyro.io.table_file import read_table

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


def measure(table: pd.DataFrame, writing: dict[str, Any], reading: dict[str, Any]) -> np.ndarray:
    """Return the least seconds of our reader and of pandas', which take turns."""
    with tempfile.TemporaryDirectory() as directory, warnings.catch_warnings(action="error"):
        path = Path(directory) / "table.csv"
        table.to_csv(path, index=False, **writing)
        readers = partial(read_table, path), partial(pd.read_csv, path, **reading)
        return np.min([[processor_seconds(read) for read in readers] for _ in range(REPEATS)], 0)


def tables(records: Records) -> dict[str, str]:
    """Return the manual's table, by the name of its place."""
    times = {name: pair for name, pair in records.items() if name != "machine"}
    rows = [
        [name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}"]
        for name, (ours, theirs) in times.items()
    ]
    table = markdown(["a million rows", "`read_table`", "`pandas.read_csv`", "ratio"], rows)
    return {"reading": f"{table}\n\nMeasured on {records['machine']}."}


if __name__ == "__main__":
    found = Records(RESULTS / "reading.jsonl")
    found.ensure("machine", lambda: f"{machine()}, pandas {pd.__version__}")
    for title, case in cases().items():
        found.ensure(title, measure, *case)
    rewrite_manual(tables(found))
