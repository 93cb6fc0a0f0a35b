"""Save a fit as one NetCDF file, and load it again. docs/format.md describes the file."""

import io
import json
import os
from dataclasses import asdict, fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from msal_numpyro.errors import InputError
from msal_numpyro.files import replacing, user_path
from msal_numpyro.migration import upgraded
from msal_numpyro.model.parameters import as_dict
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variant import variant_named
from msal_numpyro.model.variants.scales import FULL
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.groups import dataset, run_of
from msal_numpyro.problems import Problem
from msal_numpyro.tables.frame_labels import FrameLabels, from_bytes, to_bytes
from msal_numpyro.tables.labels import as_array
from msal_numpyro.tables.observed import Observed

# Increase this whenever an earlier release could not read the files that this one writes.
FORMAT_VERSION = 4
_VERSION_ATTRIBUTE = "msal_format_version"
_RECORD_ATTRIBUTE = "msal_record"
# A variable cannot have the name of a dimension, so this field of `Observed` takes another.
_FIELD_NAMES = {"group": "group_number"}
# These variables hold the fields of `FrameLabels`, in the same order.
_FRAME_LABELS = ("row_labels", "column_labels")

Record = dict[str, Any]
ResultType = TypeVar("ResultType", bound=Fitted)


def save(result: Fitted, path: str | os.PathLike[str], clusters: Record | None = None) -> None:
    """Write the fit, and the record of any clusters. A failure leaves an earlier file as it was."""
    # The estimate of sigma is a full matrix for each component, whatever its structure.
    dims = result._variant.dims() | {"sigma": FULL.dims}
    variables = {name: (dims[name], value) for name, value in as_dict(result.params).items()}
    variables["memberships"] = ("row", "part", "component"), result._memberships
    # The first field is the data, which has a group of its own for ArviZ.
    for name in Observed._fields[1:]:
        if (value := getattr(result._observed, name)) is not None:
            variables[_FIELD_NAMES.get(name, name)] = ("row", "feature")[: value.ndim], value
    for name, labels in zip(_FRAME_LABELS, result._frame_labels, strict=True):
        if labels is not None:
            variables[name] = (f"{name}_byte",), to_bytes(labels)
    run = run_of(result)
    groups = run.groups() | {"estimates": dataset(run, variables)}
    root = xr.Dataset(
        attrs={
            _VERSION_ATTRIBUTE: FORMAT_VERSION,
            _RECORD_ATTRIBUTE: json.dumps(_record(result) | {"clusters": clusters}),
        }
    )
    checksums = {
        f"/{group}": {name: {"fletcher32": True} for name, value in data.items() if value.size}
        for group, data in groups.items()
    }
    # HDF5 cannot recover from a failed write, and crashes the process when it closes the file.
    # So it writes to memory, and Python writes to the disk.
    content = io.BytesIO()
    tree = xr.DataTree.from_dict({"/": root, **groups})
    tree.to_netcdf(content, engine="h5netcdf", encoding=checksums)
    with replacing(path) as temporary:
        temporary.write_bytes(content.getbuffer())


def load(
    path: str | os.PathLike[str], result_type: type[ResultType]
) -> tuple[ResultType, Record | None]:
    """Read a file that `save` wrote, in this or any earlier release.

    Args:
        path: the file.
        result_type: the class to build, which belongs to a layer above this module.

    Returns:
        The fit, as an instance of `result_type`, and the record of its clusters or None.
    """
    path = user_path(path)
    if path.is_dir():
        raise InputError(
            f"{str(path)!r} is a folder. Give the saved fit in it, which the command calls fit.nc."
        )
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r} to load a fit from.")
    try:
        with (
            path.open("rb") as stream,
            xr.open_datatree(stream, engine="h5netcdf", phony_dims="sort") as tree,
        ):
            if _VERSION_ATTRIBUTE not in tree.attrs:
                raise InputError(f"{path} is a NetCDF file, but not a fit saved by msal_numpyro.")
            if (version := int(tree.attrs[_VERSION_ATTRIBUTE])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, newer than version {FORMAT_VERSION} "
                    "which this release reads. Upgrade msal-numpyro."
                )
            return _restore(tree, result_type)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 and xarray raise many kinds of error on a damaged file.
        raise InputError(
            f"{path} cannot be read as a saved fit: it is truncated, damaged or not NetCDF "
            f"({type(error).__name__}: {error})."
        ) from error


def _record(result: Fitted) -> dict[str, object]:
    """Return everything about the fit that is not an array, in a form that JSON can hold."""
    prior = result.prior
    return {
        "classes": result.classes.tolist(),
        "feature_names": result.feature_names,
        "named": result._named,
        "total_rows": result._total_rows,
        "criteria": {name: getattr(result, name) for name in ("log_likelihood", "bic", "icl")},
        "diagnostics": asdict(result.diagnostics),
        "prior": prior and {k: np.asarray(v).tolist() for k, v in prior._asdict().items()},
        "settings": result.settings,
        "selection": None if result.selection is None else result.selection.to_dict("split"),
        "as_good": [] if result.selection is None else result.selection.attrs.get("as_good", []),
    }


def _tupled(value: Any) -> Any:
    """Undo JSON's turning of a tuple into a list."""
    return tuple(value) if isinstance(value, list) else value


def _restore(tree: xr.DataTree, result_type: type[ResultType]) -> tuple[ResultType, Record | None]:
    def arrays(group: str) -> dict[str, np.ndarray]:
        variables = tree[group].data_vars if group in tree.children else {}
        return {str(name): value.to_numpy() for name, value in variables.items()}

    record = upgraded(
        json.loads(tree.attrs[_RECORD_ATTRIBUTE]), int(tree.attrs[_VERSION_ATTRIBUTE])
    )
    estimates = arrays("estimates")
    draws = arrays("posterior")
    statistics = arrays("sample_stats")
    # Once these other arrays are taken out, the group holds only the parameters.
    memberships = estimates.pop("memberships")
    row_details = [
        estimates.pop(_FIELD_NAMES.get(name, name), None) for name in Observed._fields[1:]
    ]
    labels = [
        from_bytes(estimates.pop(name)) if name in estimates else None for name in _FRAME_LABELS
    ]
    # The other fields of the diagnostics follow from the problems, so they are not restored.
    given = {field.name for field in fields(Diagnostics) if field.init}
    diagnostics = {k: _tupled(v) for k, v in record["diagnostics"].items() if k in given}
    diagnostics["problems"] = tuple(Problem(**problem) for problem in diagnostics["problems"])
    prior = record["prior"]
    if (selection := record["selection"]) is not None:
        keys = pd.Index([_tupled(key) for key in selection["index"]])
        selection = pd.DataFrame(selection["data"], keys, selection["columns"])
        selection.attrs["as_good"] = [_tupled(key) for key in record["as_good"]]
    variant = variant_named(record["settings"])
    result = result_type(
        params=variant.parameters(**estimates),
        classes=as_array(record["classes"]),
        feature_names=tuple(record["feature_names"]),
        **record["criteria"],
        diagnostics=Diagnostics(**diagnostics),
        prior=prior and Prior(**{name: np.array(value) for name, value in prior.items()}),
        settings=record["settings"],
        selection=selection,
        _observed=Observed(arrays("observed_data")["x"], *row_details),
        _frame_labels=FrameLabels(*labels),
        _named=record["named"],
        _total_rows=record["total_rows"],
        _draws=variant.from_sites(draws) if draws else None,
        _trace=statistics.pop("total_log_likelihood", None),
        _statistics=statistics,
        _sites={name: value for name, value in draws.items() if name not in estimates},
    )
    result._memberships = memberships
    return result, record.get("clusters")
