"""Bayesian clustering with mixtures of shifted asymmetric Laplace distributions.

Names are imported on first use, so that importing the package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from msal_numpyro.errors import (
    ConvergenceWarning,
    DataWarning,
    FitError,
    InputError,
    ModelStructureError,
    MSALWarning,
    PoleWarning,
    PriorWarning,
    RivalModeWarning,
)

# Compiled programs are cached under a fingerprint of the package's source. It is taken on import,
# since an upgrade may later replace the files on disk while this process runs.
from msal_numpyro.runtime import source as _source  # noqa: F401
from msal_numpyro.version import __version__ as __version__

if TYPE_CHECKING:
    from msal_numpyro import datasets, distributions, plots
    from msal_numpyro.api.cluster import cluster
    from msal_numpyro.api.fit import fit, select
    from msal_numpyro.api.fit_model import fit_model
    from msal_numpyro.api.selection import Selection
    from msal_numpyro.estimator import SALMixture
    from msal_numpyro.model.hierarchy import LearnedPrior
    from msal_numpyro.model.mixture import marginal_sal_mixture, sal_mixture
    from msal_numpyro.model.prior import Prior
    from msal_numpyro.posterior.runs import to_arviz
    from msal_numpyro.results import Clusters, Result, load
    from msal_numpyro.sampler.kernel import SALGibbs
    from msal_numpyro.tables.reading import read_table

__all__ = [
    "Clusters",
    "ConvergenceWarning",
    "DataWarning",
    "FitError",
    "InputError",
    "LearnedPrior",
    "MSALWarning",
    "ModelStructureError",
    "PoleWarning",
    "Prior",
    "PriorWarning",
    "Result",
    "RivalModeWarning",
    "SALGibbs",
    "SALMixture",
    "Selection",
    "cluster",
    "datasets",
    "distributions",
    "fit",
    "fit_model",
    "load",
    "marginal_sal_mixture",
    "plots",
    "read_table",
    "sal_mixture",
    "select",
    "to_arviz",
]

# Each of these names is imported from its module when it is first used.
_MODULE_OF = {
    "Clusters": "results",
    "LearnedPrior": "model.hierarchy",
    "Prior": "model.prior",
    "Result": "results",
    "SALGibbs": "sampler.kernel",
    "SALMixture": "estimator",
    "Selection": "api.selection",
    "cluster": "api.cluster",
    "fit": "api.fit",
    "fit_model": "api.fit_model",
    "load": "results",
    "marginal_sal_mixture": "model.mixture",
    "read_table": "tables.reading",
    "sal_mixture": "model.mixture",
    "select": "api.fit",
    "to_arviz": "posterior.runs",
}


def __getattr__(name: str) -> object:
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
