"""Fit one table and say where the time went: `python -m benchmarks.stopwatch CSV G FAMILY SEED`.

The file's last column is left out, and a G of 0 is chosen by `fit`. The output is JSON.
"""

import json
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import pandas as pd

import msal_numpyro as msal
from msal_numpyro.runtime.driver import Driver
from msal_numpyro.runtime.progress import Progress


def timed_fit(table: pd.DataFrame, n_components: int | None, **options: Any) -> dict[str, Any]:
    """Return a fit's outcome, and the seconds of each part of it.

    "compiling" is the wait for a program, from the compiler or the cache. "search" and "sampling"
    are spent in that program; the first includes screening, and the second the warm-up. "Python"
    is all the rest.
    """
    seconds: Counter[str] = Counter(compiling=0, search=0, sampling=0)

    def timed(method: Callable, part_of: Callable[[Any], str]) -> Callable:
        def run(owner: Any, *arguments: Any) -> Any:
            began = time.perf_counter() - seconds.total()
            output = method(owner, *arguments)
            # The time that inner calls have counted meanwhile must not count twice.
            seconds[part_of(owner)] += time.perf_counter() - seconds.total() - began
            return output

        return run

    def stage_of(driver: Driver) -> str:
        is_search = driver.session.progress._stage.endswith(("screening", "searching"))
        return "search" if is_search else "sampling"

    with (
        mock.patch.object(
            Progress, "waiting_for", timed(Progress.waiting_for, lambda _: "compiling")
        ),
        mock.patch.object(Driver, "_segments", timed(Driver._segments, stage_of)),
        warnings.catch_warnings(action="ignore"),
    ):
        began = time.perf_counter()
        result = msal.fit(table, n_components, **options)
        labels = result.labels
        seconds["Python"] = time.perf_counter() - began - seconds.total()
    found = result.diagnostics
    return {
        "G": result.n_components,
        "labels": labels.tolist(),
        "converged": result.converged,
        "cause": found.cause,
        "sweeps": found.num_samples * found.sweeps_per_draw,
        "min_ess": found.min_ess,
        "parts": seconds,
    }


if __name__ == "__main__":
    path, given, family, seed = sys.argv[1:]
    columns = pd.read_csv(path).iloc[:, :-1]
    print(json.dumps(timed_fit(columns, int(given) or None, family=family, seed=int(seed))))
