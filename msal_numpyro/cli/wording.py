"""Show the library's messages in the command's terms: its options, and the lines of its file."""

import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Protocol

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option, RowNumber, Spelling, spelled
from msal_numpyro.errors.problems import CLUSTER, EXTEND, EXTEND_CLUSTERS


class Lines(Protocol):
    """What was read from one file or several."""

    def place(self, row: int) -> str:
        """Say where a row is."""


# These are the library's arguments that the command offers. Any other keeps its name in a message.
FLAGS = {
    "n_components": "--components",
    "n_clusters": "--clusters",
    "set_aside": "--keep-strays",
    "max_rows": "--max-rows",
    "num_chains": "--chains",
    "num_samples": "--samples",
    "num_warmup": "--warmup",
    "variables": "--columns",
    "text_columns": "--exclude",
    "keep_lines": "--keep-lines",
} | {
    name: f"--{name}"
    for name in (
        *("arcsinh", "checkpoint", "compensate", "contaminated", "counts", "covariance"),
        *("criterion", "decimal", "encoding", "family", "header", "labels", "limits", "method"),
        *("missing", "rounding", "seed", "separator", "sheet", "transform", "regularisation"),
        *("groups", "pairs", "predictors", "reference", "runs", "standardise", "reduce"),
        *("contrast", "statistic", "spillover", "trend", "within", "batches", "gate"),
        *("categorical", "regressors"),
    )
}
# The command cannot go on from a saved fit, so the forecast holds only for the library.
_EXTEND = "msal.load(FIT).extend() in Python, in place of a new run with a larger --samples,"
_CALLS = {EXTEND.name: _EXTEND, EXTEND_CLUSTERS.name: _EXTEND, CLUSTER.name: "msal cluster"}


def for_command(part: Option | RowNumber, grid: Lines | None = None, prefix: str = "--") -> str:
    """Spell an option as it is typed in a shell, and a row as its line in the file of `grid`.

    The options for reading a further sheet start with a `prefix` of their own.
    """
    if isinstance(part, RowNumber):
        if grid is None:
            return str(part)
        place = grid.place(part.position)
        return f"on {place}" if part.within else place
    if part.name not in FLAGS:
        return _CALLS.get(part.name, str(part))
    flag = prefix + FLAGS[part.name].removeprefix("--")
    match part.name, part.value:
        case "header" | "reduce" | "standardise", bool(present):
            return f"{flag} {'yes' if present else 'no'}"
        case ("batches", None) | ("categorical" | "predictors", False):
            return f"{flag} none"
        case _, value if value is ... or value is True:
            return flag
        case "limits", dict(pairs):
            return " ".join(f"{flag} {_limit(name, *ends)}" for name, ends in pairs.items())
        case "transform", dict(functions):
            return " ".join(f"{flag} {_quoted(f'{name}={one}')}" for name, one in functions.items())
        case "keep_lines", list(lines):
            return f"{flag} {','.join(_ranges(lines))}"
        case "missing", [mark]:  # Without the equals sign, -999 would be taken for an option.
            return f"{flag}={_quoted(mark)}"
        case _, list(names):
            return f"{flag} {_quoted(','.join(names))}"
    return f"{flag} {_quoted(part.value)}"


def report(*parts: object, spelling: Spelling = for_command) -> None:
    """Print a line on standard error. Its parts may be messages, errors or warnings."""
    print("msal:", *(spelled(part, spelling) for part in parts), file=sys.stderr)


@contextmanager
def showing_warnings(grid: Lines | None = None, prefix: str = "--") -> Iterator[None]:
    """Within the block, print warnings. They and any `InputError` are spelled by `for_command`."""
    spelling = partial(for_command, grid=grid, prefix=prefix)
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: report("warning:", text, spelling=spelling)
        try:
            yield
        except InputError as error:
            raise InputError(spelled(error, spelling)) from error


def _quoted(value: object) -> str:
    """Quote all but a plain word, since a bare comma or point would be lost in a sentence."""
    text = str(value)
    if text.isalnum():
        return text
    return shlex.quote(text) if "'" in text else f"'{text}'"


def _limit(name: str, *ends: object) -> str:
    return _quoted(f"{name}={':'.join('' if end is None else str(end) for end in ends)}")


def _ranges(lines: list[int]) -> Iterator[str]:
    """Write runs of consecutive numbers as ranges, such as 40-45."""
    # Within a run, each line exceeds its position in the list by the same amount.
    for _, group in groupby(enumerate(lines), lambda pair: pair[1] - pair[0]):
        run = [line for _, line in group]
        yield f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0])
