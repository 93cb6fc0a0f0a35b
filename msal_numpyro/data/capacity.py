"""The largest problems that are accepted, and the memory and cores that are available.

Detection limits are another matter, and are in `detection_limits.py`.
"""

from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Message, Option
from msal_numpyro.errors.problems import CLUSTER

# One process takes this many rows, which keeps row numbers well within 32-bit integers.
MAX_ROWS = 500_000_000
# The work on each scale matrix grows as the cube of the columns, and more would take days.
MAX_COLUMNS = 500
# `cluster` takes this many columns, which is enough for all the genes of a cell.
MAX_WIDE_COLUMNS = 50_000
# It clusters the principal components of over this many. A mass cytometry panel has fewer.
MAX_UNREDUCED_COLUMNS = 48
# Relabelling and the search for a start compare all pairs of components, so more are impractical.
MAX_COMPONENTS = 100
# A consensus compares all pairs of its runs, and has long settled by this number.
MAX_RUNS = 200

# Linux enforces a container's quotas through control groups. The first file lists the groups of
# this process, and the folder holds each group's quotas.
_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_QUOTAS = ("memory.max", "memory.limit_in_bytes")


def check_limits(rows: int, columns: int, components: int, max_columns: int = MAX_COLUMNS) -> None:
    """Refuse a problem with too many rows, columns or components."""
    of_columns = Message(
        "Check for a transposed table, or choose some with ", Option("variables"), "."
    )
    if max_columns < columns <= MAX_WIDE_COLUMNS:
        of_columns = Message(of_columns, " By default, ", CLUSTER, " reduces such a table.")
    for name, count, maximum, remedy in (
        ("rows", rows, MAX_ROWS, "Share them among processes with mesh=."),
        ("columns", columns, max_columns, of_columns),
        ("components", components, MAX_COMPONENTS, Message("Lower ", Option("n_components"), ".")),
    ):
        if count > maximum:
            raise InputError(f"{count:,} {name} are more than the limit of {maximum:,}. ", remedy)


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to go on if this many float64 numbers cannot fit, saying `what` needs them."""
    needed = 8 * numbers
    available = available_bytes()
    if needed > available:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} "
            f"GB is available. ",
            remedy,
        )


def count_cores() -> int:
    """Return how many cores this process may use, by its affinity and any quota."""
    from joblib import cpu_count  # Only a fit needs this, and not the reader.

    return cpu_count()


def available_bytes() -> int:
    """Return the machine's free memory, or this process's quota if that is smaller.

    Neither psutil nor joblib knows the quota of memory that a container or a cluster's job has.
    """
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = PurePosixPath(name.lstrip("/"))
            # The quotas of a group's ancestors apply too. "max" means that there is none.
            for folder in (group, *group.parents) if controllers in ("", "memory") else ():
                for path in (_CGROUPS / controllers / folder / file for file in _QUOTAS):
                    words = path.read_text().split() if path.exists() else []
                    limits += [int(word) for word in words if word.isdecimal()]
    return min(limits)
