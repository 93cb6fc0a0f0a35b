"""The largest problems that are taken on, and the memory and cores that there are for them."""

import math
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from msal_numpyro.errors import InputError

MOST_ROWS = 500_000_000  # in one process
MOST_COLUMNS = 500
MOST_COMPONENTS = 100

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check_limits(rows: int, columns: int, components: int) -> None:
    """Refuse a problem beyond the stated limits."""
    for name, count, most, remedy in (
        ("rows", rows, MOST_ROWS, "Share them among processes with mesh=."),
        ("columns", columns, MOST_COLUMNS, "Reduce them first, or check for a transposed table."),
        ("components", components, MOST_COMPONENTS, "Lower n_components."),
    ):
        if count > most:
            raise InputError(f"{count:,} {name} are more than the limit of {most:,}. {remedy}")


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to allocate this many float64 numbers if they cannot fit."""
    needed, available = 8 * numbers, available_bytes()
    if needed > available:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} "
            f"GB is available. {remedy}"
        )


def count_cores() -> int:
    """Those that this process may use, by its affinity and by its control groups' quotas."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [cores or 1]
    for group in _control_groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                counts.append(math.ceil(quota / period))
    return min(counts)


def available_bytes() -> int:
    """The machine's free memory, or the least limit of this process's control groups."""
    limits = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        limits += _numbers(group, "memory.max", "memory.limit_in_bytes")
    return min(limits)


def _control_groups(controller: str) -> set[Path]:
    """This process's groups and all above them, since a limit on any of them binds."""
    groups = {_CGROUPS, _CGROUPS / controller}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2, or 1
                root, own = _CGROUPS / (controllers and controller), PurePosixPath(name.lstrip("/"))
                groups.update(root / path for path in (own, *own.parents))
    return groups


def _numbers(group: Path, *files: str) -> list[int]:
    """Those in the files that exist. No limit is written as "max" or as -1."""
    words = []
    for name in files:
        with suppress(OSError):
            words += (group / name).read_text().split()
    return [int(word) for word in words if word.isdecimal()]
