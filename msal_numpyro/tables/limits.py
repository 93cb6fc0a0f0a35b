"""The largest problems that are taken on, and the memory and cores that there are for them."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from msal_numpyro.errors import InputError

MOST_ROWS = 500_000_000  # in one process
MOST_COLUMNS = 500
MOST_COMPONENTS = 100

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
    needed, available = 8 * numbers, _available_bytes()
    if needed > available:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} "
            f"GB is available. {remedy}"
        )


def count_cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _available_bytes() -> int:
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
