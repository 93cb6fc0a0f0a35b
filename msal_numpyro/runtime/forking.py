"""Refuse to run JAX in a process that was forked after JAX had started.

A fork copies JAX's thread pools without their threads, so the first computation waits for ever.
A fork before JAX's first computation is harmless, and so is any work that needs only NumPy: EM,
loading a fit, and predicting from one. Nothing here imports JAX or installs a hook.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

from msal_numpyro.errors import FitError

# Linux sets this flag, PF_FORKNOEXEC, on a process that was forked and has run no new program.
_FORKED_FLAG = 0x40
# The processes in which this package has run JAX. A forked child inherits its parent's entry.
_processes: set[int] = set()


def note_jax_use() -> None:
    """Record that JAX has started in this process."""
    _processes.add(os.getpid())


def check_not_forked() -> None:
    """Raise a `FitError` if a JAX computation would hang in this process."""
    if _processes - {os.getpid()} or _has_lost_jax_threads():
        raise FitError(
            "This process was forked after JAX had started in its parent, so a fit would hang. "
            'Start workers with the "spawn" method, as in '
            'multiprocessing.get_context("spawn").Pool(), or use threads.'
        )


def _has_lost_jax_threads() -> bool:
    """Detect, on Linux, a fork after the user's own code started JAX."""
    if not getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        return False
    with suppress(OSError):
        # The flags are the seventh field after the program's name, which is in parentheses.
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if flags & _FORKED_FLAG:
            return not any(map(_is_xla_thread, Path("/proc/self/task").iterdir()))
    return False


def _is_xla_thread(task: Path) -> bool:
    with suppress(OSError):  # The thread may have ended since it was listed.
        return b"XLA" in (task / "comm").read_bytes()
    return False
