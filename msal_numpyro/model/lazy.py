"""JAX and the modules that need it, each imported on first use.

Importing JAX takes a second or more. The checks of the input, EM and a loaded fit do without it,
yet they use the variants, whose files also hold JAX code. Those files import it from here.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "blocks",
    "dist",
    "distributions",
    "gig_draws",
    "jax",
    "jnp",
    "linalg",
    "numpyro",
    "streams",
    "triangular",
]


class _LazyModule:
    """A stand-in that imports the named module when one of its attributes is first read."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        # Tools such as doctest probe every global for private names, and must not cause an import.
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    from msal_numpyro import distributions
    from msal_numpyro.distributions import blocks
    from msal_numpyro.numerics import gig_draws, linalg, streams, triangular
else:
    jax = _LazyModule("jax")
    jnp = _LazyModule("jax.numpy")
    numpyro = _LazyModule("numpyro")
    dist = _LazyModule("numpyro.distributions")
    distributions = _LazyModule("msal_numpyro.distributions")
    blocks = _LazyModule("msal_numpyro.distributions.blocks")
    gig_draws = _LazyModule("msal_numpyro.numerics.gig_draws")
    linalg = _LazyModule("msal_numpyro.numerics.linalg")
    streams = _LazyModule("msal_numpyro.numerics.streams")
    triangular = _LazyModule("msal_numpyro.numerics.triangular")
