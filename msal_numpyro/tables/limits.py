"""The largest problems that are accepted, and the memory and cores that are available.

Detection limits are another matter, and are in `censoring.py`.
"""

import math
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from msal_numpyro.errors import InputError
from msal_numpyro.messages import Message, Option
from msal_numpyro.problems import CLUSTER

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
    """Return how many cores this process may use, by its affinity and its control groups."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [cores or 1]
    for group in _control_groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                counts.append(math.ceil(quota / period))
    return min(counts)


def available_bytes() -> int:
    """Return the machine's free memory, or this process's quota if that is smaller."""
    limits = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        limits += _numbers(group, "memory.max", "memory.limit_in_bytes")
    return min(limits)


def _control_groups(controller: str) -> set[Path]:
    """Return the folders of this process's groups and their ancestors, whose quotas all apply."""
    groups = {_CGROUPS, _CGROUPS / controller}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            # Version 1 has a tree for each controller. Version 2 has one tree, and names none.
            if not controllers or controller in controllers.split(","):
                root = _CGROUPS / controller if controllers else _CGROUPS
                group = PurePosixPath(name.lstrip("/"))
                groups.update(root / path for path in (group, *group.parents))
    return groups


def _numbers(group: Path, *files: str) -> list[int]:
    """Return the numbers in these files, leaving out "max" and -1, which mean no quota."""
    words = []
    for name in files:
        with suppress(OSError):
            words += (group / name).read_text().split()
    return [int(word) for word in words if word.isdecimal()]
