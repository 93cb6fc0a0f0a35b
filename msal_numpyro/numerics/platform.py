"""Which kind of processor the code that is being traced will run on.

A CPU is quickest with short loops over small blocks of rows. On an accelerator, each turn of a loop
launches kernels of its own, so the passes over the rows take the whole table at once.
"""

from jax.extend.backend import get_default_device


def is_on_cpu() -> bool:
    """Return whether this thread's default device is a CPU."""
    return get_default_device().platform == "cpu"
