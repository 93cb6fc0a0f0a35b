"""JAX and what needs it, imported on first use.

A variant keeps its JAX code beside its names and counts, and those are also wanted where JAX is
not: in the checks of the input, in EM, and in a loaded fit.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["dist", "distributions", "jax", "jnp", "linalg", "numpyro", "streams"]


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # tools that inspect a module's globals must not import it
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    from msal_numpyro import distributions
    from msal_numpyro.numerics import linalg, streams
else:
    jax, jnp, numpyro, dist = map(_Module, ("jax", "jax.numpy", "numpyro", "numpyro.distributions"))
    linalg, streams = (_Module(f"msal_numpyro.numerics.{name}") for name in ("linalg", "streams"))
    distributions = _Module("msal_numpyro.distributions")
