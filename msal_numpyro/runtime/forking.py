"""Refuse to run JAX in a process that was forked after JAX had started.

A fork copies JAX's thread pools without their threads, so the first computation waits for ever.
A fork before JAX's first computation is harmless, and so is any work that needs only NumPy: EM,
loading a fit, and predicting from one. JAX itself warns of a fork after a user's own JAX code.
"""

import os

from msal_numpyro.errors import FitError

# The processes in which this package has run JAX. A forked child inherits its parent's entry.
_processes: set[int] = set()


def note_jax_use() -> None:
    """Record that JAX has started in this process."""
    _processes.add(os.getpid())


def check_not_forked() -> None:
    """Raise a `FitError` if a JAX computation would hang in this process."""
    if _processes - {os.getpid()}:
        raise FitError(
            "This process was forked after JAX had started in its parent, so a fit would hang. "
            'Start workers with the "spawn" method, as in '
            'multiprocessing.get_context("spawn").Pool(), or use threads.'
        )
