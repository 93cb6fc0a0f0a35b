"""A result as one NetCDF file. docs/format.md describes it."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msal_numpyro.errors import InputError
from msal_numpyro.files import replacing
from msal_numpyro.model.prior import Prior
from msal_numpyro.parameters import ROW_LATENTS, Parameters, as_dict, from_site_values
from msal_numpyro.posterior.criteria import Observed
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.groups import base_groups, dataset
from msal_numpyro.posterior.result import Result
from msal_numpyro.posterior.scalars import site_dims
from msal_numpyro.tables.labels import as_array

FORMAT_VERSION = 1
_VERSION, _RECORD = "msal_format_version", "msal_record"


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write atomically: a failure leaves any earlier file as it was."""
    dims = site_dims("full")
    variables = {name: (dims[name], value) for name, value in as_dict(result.params).items()}
    variables["memberships"] = ("row", "part", "component"), result._memberships
    _, resolution, known = result._observed
    if resolution is not None:
        variables["resolution"] = ("row", "feature"), resolution
    if known is not None:
        variables["known"] = ("row",), known
    groups = base_groups(result) | {"estimates": dataset(result, variables)}
    root = xr.Dataset(attrs={_VERSION: FORMAT_VERSION, _RECORD: json.dumps(_record(result))})
    checksums = {
        f"/{group}": {name: {"fletcher32": True} for name, value in data.items() if value.size}
        for group, data in groups.items()
    }
    with replacing(path) as temporary:
        tree = xr.DataTree.from_dict({"/": root, **groups})
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=checksums)


def load(path: str | os.PathLike[str]) -> Result:
    """Restore a result that `Result.save` wrote."""
    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise InputError(f"There is no file {str(path)!r} to load a fit from.")
    try:
        with (
            Path(path).expanduser().open("rb") as stream,
            xr.open_datatree(stream, engine="h5netcdf", phony_dims="sort") as tree,
        ):
            if _VERSION not in tree.attrs:
                raise InputError(f"{path} is a NetCDF file, but not a fit saved by msal_numpyro.")
            if (version := int(tree.attrs[_VERSION])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, newer than version {FORMAT_VERSION} "
                    "which this release reads. Upgrade msal-numpyro."
                )
            return _restore(tree)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 and xarray raise many kinds on a damaged file
        raise InputError(
            f"{path} cannot be read as a saved fit: it is truncated, damaged or not NetCDF "
            f"({type(error).__name__}: {error})."
        ) from error


def _record(result: Result) -> dict[str, Any]:
    prior, selection = result.prior, result.selection
    return {
        "classes": result.classes.tolist(),
        "feature_names": result.feature_names,
        "named": result._named,
        "total_rows": result._total_rows,
        "criteria": {name: getattr(result, name) for name in ("log_likelihood", "bic", "icl")},
        "diagnostics": asdict(result.diagnostics),
        "prior": prior and {k: np.asarray(v).tolist() for k, v in prior._asdict().items()},
        "settings": result.settings,
        "selection": None if selection is None else selection.to_dict("split"),
    }


def _restore(tree: xr.DataTree) -> Result:
    def arrays(group: str) -> dict[str, np.ndarray]:
        variables = tree[group].data_vars if group in tree.children else {}
        return {str(name): value.to_numpy() for name, value in variables.items()}

    record, estimates, draws = (
        json.loads(tree.attrs[_RECORD]),
        arrays("estimates"),
        arrays("posterior"),
    )
    memberships = estimates.pop("memberships")
    extras = estimates.pop("resolution", None), estimates.pop("known", None)
    found = {k: tuple(v) if isinstance(v, list) else v for k, v in record["diagnostics"].items()}
    prior, selection = record["prior"], record["selection"]
    if selection is not None:
        keys = [tuple(key) if isinstance(key, list) else key for key in selection["index"]]
        selection = pd.DataFrame(selection["data"], pd.Index(keys), selection["columns"])
    result = Result(
        params=Parameters(**estimates),
        classes=as_array(record["classes"]),
        feature_names=tuple(record["feature_names"]),
        **record["criteria"],
        diagnostics=Diagnostics(**found),  # type: ignore[arg-type]
        prior=prior and Prior(**{name: np.array(value) for name, value in prior.items()}),
        settings=record["settings"],
        selection=selection,
        _observed=Observed(arrays("observed_data")["x"], *extras),
        _named=record["named"],
        _total_rows=record["total_rows"],
        _draws=from_site_values(draws, record["settings"]["covariance"]) if draws else None,
        _trace=arrays("sample_stats")["total_log_likelihood"] if draws else None,
        _latent={name: draws[name] for name in ROW_LATENTS if name in draws},
    )
    result._memberships = memberships
    return result
