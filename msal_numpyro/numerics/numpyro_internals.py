"""Everything that leans on NumPyro's private parts, where it offers no public way."""

import inspect
import sys
from typing import Any

import numpyro.distributions as dist
from numpyro.infer import MCMC, Gibbs
from numpyro.ops.provenance import eval_provenance

# For each output of a function, the names of the keyword arguments that it depends on.
dependencies = eval_provenance


def arguments_of(run: MCMC) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Those that the model was last run with."""
    return run._args, run._kwargs


def own_mask(law: Any) -> Any:
    """Where a law's density counts, as far as its outermost wrapper says."""
    return law._mask if isinstance(law, dist.MaskedDistribution) else True


def sites_started_by_user() -> set[str]:
    """Within `Gibbs.init`, the keys of the user's `init_params`.

    `Gibbs` fills the gaps with draws from the prior, and does not tell a block which are which.
    """
    frame, names = inspect.currentframe(), set()
    while frame:
        if frame.f_code is Gibbs.init.__code__:  # the outermost has the user's own
            names = set(frame.f_locals["init_params"] or ())
        frame = frame.f_back
    return names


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
