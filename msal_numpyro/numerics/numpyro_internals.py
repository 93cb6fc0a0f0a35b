"""Every use of NumPyro's private interface, so that a new release can break only this file."""

import inspect
import sys
from collections.abc import Collection

import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.infer import MCMC, Gibbs
from numpyro.ops.provenance import eval_provenance

# This traces a function, and names the keyword arguments on which each of its outputs depends.
dependencies = eval_provenance


def arguments_of(run: MCMC) -> tuple[tuple[object, ...], dict[str, object]]:
    """Return the positional and the keyword arguments with which the model was last run."""
    return run._args, run._kwargs


def outer_mask(distribution: dist.Distribution) -> ArrayLike:
    """Return the mask of the outermost wrapper, which is False where the density is left out."""
    return distribution._mask if isinstance(distribution, dist.MaskedDistribution) else True


def sites_started_by_user() -> set[str]:
    """Return the keys of the user's `init_params`, when called from within `Gibbs.init`.

    `Gibbs` fills the gaps with draws from the prior, and does not tell a block which are which.
    """
    return set(_outermost_local(Gibbs.init.__qualname__, "init_params") or ())


def sites_removed_by_user() -> Collection[str]:
    """Return the sites that `extra_fields` names with "~z.", while `MCMC` stores a draw."""
    function = "_collect_and_postprocess.<locals>.collect_and_postprocess"
    return _outermost_local(function, "remove_sites") or ()


def _outermost_local(function: str, variable: str) -> Collection[str] | None:
    """Return a variable of the outermost running call of a function. Kernels may be nested."""
    frame = inspect.currentframe()
    value = None
    while frame:
        if frame.f_code.co_qualname == function:
            value = frame.f_locals[variable]
        frame = frame.f_back
    return value


def rebind_submodules() -> None:
    """Make each loaded submodule an attribute of its parent, as a plain import does.

    ArviZ 1 leaves a lazy stub of NumPyro in `sys.modules`. If the next import names a subpackage,
    Python runs that subpackage twice, and keeps a copy that lacks its submodules.
    `numpyro.factor`, and so NUTS and known labels, then raise AttributeError.
    """
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if parent.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)
