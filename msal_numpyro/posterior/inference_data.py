"""ArviZ's container, in either of its two forms."""

import tempfile
import warnings
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import Any, TypeAlias
from unittest import mock

import numpy as np
import xarray as xr

from msal_numpyro.errors import MSALWarning, warn
from msal_numpyro.posterior.chain_statistics import MIN_DRAWS, split

# An `InferenceData` under ArviZ 0.x, and an `xarray.DataTree` from 1.0 on. No one type covers both.
InferenceData: TypeAlias = Any


def from_groups(groups: dict[str, xr.Dataset]) -> InferenceData:
    """Return the groups in the container that the installed ArviZ uses."""
    if int(version("arviz").partition(".")[0]) >= 1:
        return xr.DataTree.from_dict({name: _without_slashes(x) for name, x in groups.items()})
    return _arviz().InferenceData(**groups)


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ArviZ's rank R-hat and bulk ESS of each of some (scalars, chains, draws)."""
    r_hat = np.ones(len(draws))
    ess = np.full(len(draws), float(draws[0].size))
    varies = np.ptp(draws, (1, 2)) > 0  # The weight of a lone component, for one, does not.
    if draws.shape[-1] < 2 * MIN_DRAWS:
        return r_hat * np.nan, ess * np.nan

    def of_each(function: Callable[..., xr.Dataset], values: np.ndarray) -> np.ndarray:
        data = xr.Dataset({"x": (("chain", "draw", "scalar"), np.moveaxis(values, 0, -1))})
        return function(data)["x"].to_numpy()

    # ArviZ gives no R-hat for a single chain, so its halves stand in for two.
    r_hat[varies] = of_each(_arviz().rhat, (draws if draws.shape[1] > 1 else split(draws))[varies])
    ess[varies] = of_each(_arviz().ess, draws[varies])
    return r_hat, ess


def loo(idata: InferenceData) -> tuple[float, float, float]:
    """Return the expected log predictive density, its standard error, and the largest Pareto k."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller reports a large k itself.
        found = _arviz().loo(idata, pointwise=True)
    elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    return float(elpd), float(found.se), float(found.pareto_k.max())


def _without_slashes(data: xr.Dataset) -> xr.Dataset:
    """A DataTree takes a slash, as `handlers.scope` puts in a name, for part of a path."""
    names = {name: str(name).replace("/", ".") for name in {*data.variables} if "/" in str(name)}
    if sites := [name for name in data.data_vars if name in names]:
        warn(MSALWarning(f"ArviZ 1 takes no slash in a name, so in {sites} it is now a point."))
    return data.rename(names)


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Version 0.23 announces 1.0.
        try:
            return import_module("arviz")
        except OSError:
            # It notes the day of that announcement in the user's cache, which may be read-only.
            with (
                tempfile.TemporaryDirectory() as folder,
                mock.patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                return import_module("arviz")
