"""`--gate`: leave rows out before the clustering, and find stretches of time that should be."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.channels import BOOKKEEPING
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Message, Option
from msal_numpyro.io.table_file import TableFile

# A cluster is confined to a stretch of time that holds this fraction of its events,
_CONFINED = 0.9
# if the stretch holds no more than this fraction of all the file's events.
_SHORT = 0.3
# With fewer events than this, that could happen by chance in one of a study's many clusters.
_MIN_EVENTS = 20


class Gate(NamedTuple):
    """An interval of one column, in one sample or, if that is None, in all."""

    sample: str | None
    column: str
    low: float
    high: float

    @property
    def holds_for_new_files(self) -> bool:
        """Whether it says which cells to keep, and not which part of an acquisition."""
        return self.sample is None and not BOOKKEEPING.fullmatch(self.column)


def read_gate(text: str, files: Sequence[TableFile], samples: Sequence[str] = ()) -> Gate:
    """Parse `NAME=LOW:HIGH` or `SAMPLE/NAME=LOW:HIGH`. A marker's own name may hold a slash."""
    name, _, ends = text.rpartition("=")
    try:
        low, high = ends.split(":")
        interval = float(low.strip() or "-inf"), float(high.strip() or "inf")
    except ValueError:
        interval = np.nan, np.nan
    if not (name and interval[0] <= interval[1]):
        raise InputError(
            "--gate must be NAME=LOW:HIGH with LOW up to HIGH, and either may be left out, as in "
            f"FSC-A=20000:200000 or Viability=:1.5; got {text!r}."
        )
    name = name.strip()
    sample = next((one for one in samples if name.startswith(f"{one}/")), None)
    if sample is None or name in files[0].grid.columns:
        return Gate(None, name, *interval)
    return Gate(sample, name.removeprefix(f"{sample}/"), *interval)


def passed(file: TableFile, gates: Sequence[Gate], is_kept: np.ndarray) -> np.ndarray:
    """Return whether each row `is_kept` so far, and lies in an interval of every gated column.

    A sample's own intervals and those of all samples must both be met. A missing cell meets none.
    """
    is_inside: dict[tuple, np.ndarray] = {}
    for sample, column, low, high in gates:
        if column not in file.grid.columns:
            raise InputError(
                f"--gate names {column!r}, but {file.request.name} has the columns "
                f"{list(file.grid.columns)!s:.600}."
            )
        frame, sides = file.frame([column])
        values = frame[column]
        if values.dtype.kind not in "fi":
            raise InputError(f"--gate needs a column of numbers, and {column!r} holds text.")
        # A cell such as <0.5 lies beyond its value, and so outside a gate that ends there.
        side = sides.get(column, 0)
        is_beyond = ((side < 0) & (values == low)) | ((side > 0) & (values == high))
        is_between = (values.between(low, high) & ~is_beyond).to_numpy()
        is_inside[sample, column] = is_inside.get((sample, column), False) | is_between
    is_kept = np.all([is_kept, *is_inside.values()], 0)
    if not is_kept.any():
        raise InputError(
            f"No row of {file.request.name} passes the gates. They take the values as they are "
            "after any --compensate and --arcsinh."
        )
    return is_kept


def disturbances(
    file: TableFile, is_kept: np.ndarray, labels: np.ndarray, sample: str | None
) -> Message | None:
    """Return a warning of any clusters that lie in a short stretch of the file's time.

    Args:
        is_kept, labels: whether each of its rows passed the gates, and the labels of those.
        sample: its name, if the study has other files too.
    """
    clocks = (name for name in file.grid.omitted if BOOKKEEPING.fullmatch(name))
    if (clock := next((name for name in clocks if re.search("(?i)time", name)), None)) is None:
        return None
    time = file.frame([clock])[0][clock].to_numpy(float)[is_kept]
    order = np.argsort(time, kind="stable")
    time = time[order]
    is_disturbed = np.zeros(len(time), bool)
    confined = []
    for name in np.unique(labels).tolist():
        places = np.flatnonzero(labels[order] == name)
        count = int(np.ceil(_CONFINED * len(places)))
        widths = places[count - 1 :] - places[: len(places) - count + 1]
        first, last = places[widths.argmin() + np.array([0, count - 1])]
        if len(places) >= _MIN_EVENTS and last - first < _SHORT * len(time) and np.ptp(time):
            # The stretch is widened to hold the rest of the cluster too.
            margin = (last - first) // 5 + 1
            is_disturbed[max(first - margin, 0) : last + margin] = True
            confined.append(name)
    if not confined or is_disturbed.all():
        return None
    edges = np.flatnonzero(np.diff(np.r_[True, is_disturbed, True])).reshape(-1, 2)
    name = clock if sample is None else f"{sample}/{clock}"
    gates: list[object] = []
    for start, end in edges:
        low = f"{time[start]:.7g}" if start else ""
        high = f"{time[end - 1]:.7g}" if end < len(time) else ""
        gates += [" ", Option("gate", f"{name}={low}:{high}")]
    return Message(
        f"In {file.request.name}, the cluster(s) {confined} lie in a short stretch of time, which "
        f"holds {is_disturbed.mean():.0%} of the events. The flow was probably disturbed. To leave "
        "that stretch out, pass",
        *gates,
        ".",
    )
