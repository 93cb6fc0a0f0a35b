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
from msal_numpyro.runtime import code_digest as _source  # noqa: F401
from msal_numpyro.version import __version__ as __version__

if TYPE_CHECKING:
    from msal_numpyro import datasets, distributions, plots
    from msal_numpyro.api.cluster import cluster
    from msal_numpyro.api.estimator import SALMixture
    from msal_numpyro.api.fit import fit, select
    from msal_numpyro.api.fit_model import fit_model
    from msal_numpyro.custom.numpyro_run import to_arviz
    from msal_numpyro.io.table_file import read_table
    from msal_numpyro.model.learned_prior import LearnedPrior
    from msal_numpyro.model.numpyro_models import marginal_sal_mixture, sal_mixture
    from msal_numpyro.model.prior import Prior
    from msal_numpyro.results.result_and_clusters import Clusters, Result, load
    from msal_numpyro.results.selection import Selection
    from msal_numpyro.sampler.kernel import SALGibbs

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
    "Clusters": "results.result_and_clusters",
    "LearnedPrior": "model.learned_prior",
    "Prior": "model.prior",
    "Result": "results.result_and_clusters",
    "SALGibbs": "sampler.kernel",
    "SALMixture": "api.estimator",
    "Selection": "results.selection",
    "cluster": "api.cluster",
    "fit": "api.fit",
    "fit_model": "api.fit_model",
    "load": "results.result_and_clusters",
    "marginal_sal_mixture": "model.numpyro_models",
    "read_table": "io.table_file",
    "sal_mixture": "model.numpyro_models",
    "select": "api.fit",
    "to_arviz": "custom.numpyro_run",
}


def __getattr__(name: str) -> object:
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
