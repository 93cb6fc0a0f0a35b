"""Save a fit as one NetCDF file, and load it again. docs/format.md describes the file."""

import io
import json
import os
from collections import defaultdict
from dataclasses import asdict, fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from msal_numpyro.clustering.merged import merged
from msal_numpyro.clustering.merging import Merging
from msal_numpyro.clustering.naming import Clustering
from msal_numpyro.data.frame_labels import FrameLabels, from_bytes, to_bytes
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.known_labels import as_array
from msal_numpyro.data.observed import Observed
from msal_numpyro.errors import InputError
from msal_numpyro.errors.problems import Problem
from msal_numpyro.io.saved import consensus_group
from msal_numpyro.io.saved.migrations import upgrade, with_its_transform
from msal_numpyro.model.learned_prior import LearnedPrior
from msal_numpyro.model.parameters import as_dict
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variant import variant_named
from msal_numpyro.model.variants.scales import FULL
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.draws import PosteriorDraws
from msal_numpyro.posterior.partition import Partition, of_components
from msal_numpyro.posterior.record import Addition, Criteria, Fit, UserSites
from msal_numpyro.posterior.xarray_groups import dataset, default_dims, named_draws
from msal_numpyro.runtime.files import replacing, user_path

# Increase this whenever an earlier release could not read the files that this one writes.
FORMAT_VERSION = 6
_VERSION_ATTRIBUTE = "msal_format_version"
_RECORD_ATTRIBUTE = "msal_record"
# A variable cannot have the name of a dimension, so this field of `Observed` takes another.
_FIELD_NAMES = {"group": "group_number"}
# These of its fields have other dimensions than the table has.
_FIELD_DIMS = {
    "log_weight": ("component",),
    "offset": ("component", "feature"),
    "predictors": ("term",),
    "indicators": ("category",),
    "regressors": ("regressor",),
}
# These variables hold the fields of `FrameLabels`, in the same order.
_FRAME_LABELS = ("row_labels", "column_labels")

Record = dict[str, Any]
_Prior = TypeVar("_Prior", Prior, LearnedPrior)


def save(partition: Partition, path: str | os.PathLike[str]) -> None:
    """Write a fit with any clusters of it. A failure leaves an earlier file as it was."""
    fit = partition.fit
    clusters = None
    made_of = None
    if isinstance(partition, Clustering):
        parts, target = partition.naming or (partition, None)
        naming = target is not None and {
            "target": target.tolist(),
            "names": partition.classes.tolist(),
        }
        clusters = {
            "members": parts.members,
            "names": parts.classes.tolist(),
            "merging": parts.merging._asdict(),
            "naming": naming or None,
        }
        partition = parts
        made_of = parts.made_of
    # The estimate of sigma is a full matrix for each component, whatever its structure.
    dims = fit.variant.dims() | {"sigma": FULL.dims}
    variables = {name: (dims[name], value) for name, value in as_dict(fit.params).items()}
    named = named_draws(fit)
    groups = named.groups()
    for name, values in fit.user.outcomes.items() if fit.user else ():
        groups["observed_data"][name] = default_dims(name, values[None, None]), values
    record = _record(fit) | {"clusters": clusters}
    if made_of:
        record["consensus"], groups["consensus"] = consensus_group.stored(partition, made_of)
    else:
        variables["memberships"] = ("row", "part", "component"), fit.memberships
    # The first field is the data, which has a group of its own for ArviZ.
    for name in Observed._fields[1:]:
        if (value := getattr(fit.table.rows, name)) is not None:
            of_row = _FIELD_DIMS.get(name, ("feature",)[: value.ndim - 1])
            variables[_FIELD_NAMES.get(name, name)] = ("row", *of_row), value
    for name, labels in zip(_FRAME_LABELS, fit.table.frame_labels, strict=True):
        if labels is not None:
            variables[name] = (f"{name}_byte",), to_bytes(labels)
    if fit.table.source:
        record["source"], groups["source"] = consensus_group.stored_source(fit.table.source)
    if fit.table.alignment:
        record["alignment"], groups["alignment"] = consensus_group.stored_alignment(
            fit.table.alignment
        )
    groups["estimates"] = dataset(named, variables)
    root = xr.Dataset(
        attrs={_VERSION_ATTRIBUTE: FORMAT_VERSION, _RECORD_ATTRIBUTE: json.dumps(record)}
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


def restore(path: str | os.PathLike[str]) -> Partition:
    """Read a file that `save` wrote, in this or any earlier release."""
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
            return _restore(tree)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 and xarray raise many kinds of error on a damaged file.
        raise InputError(
            f"{path} cannot be read as a saved fit: it is truncated, damaged or not NetCDF "
            f"({type(error).__name__}: {error})."
        ) from error


def _record(fit: Fit) -> dict[str, object]:
    """Return everything about the fit that is not an array, in a form that JSON can hold."""
    prior = fit.prior
    return {
        "classes": fit.classes.tolist(),
        "feature_names": fit.table.names,
        "named": fit.table.named,
        "total_rows": fit.table.total_rows,
        "criteria": fit.criteria._asdict(),
        "diagnostics": asdict(fit.diagnostics),
        "prior": prior and {k: np.asarray(v).tolist() for k, v in prior._asdict().items()},
        "settings": fit.settings,
        "selection": None if fit.selection is None else fit.selection.to_dict("split"),
        "as_good": [] if fit.selection is None else fit.selection.attrs.get("as_good", []),
    }


def _tupled(value: Any) -> Any:
    """Undo JSON's turning of a tuple into a list."""
    return tuple(value) if isinstance(value, list) else value


def _restore(tree: xr.DataTree) -> Partition:
    groups: defaultdict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for group, node in tree.children.items():
        groups[group] = {str(name): value.to_numpy() for name, value in node.data_vars.items()}
    record = json.loads(tree.attrs[_RECORD_ATTRIBUTE])
    upgrade(record, groups, int(tree.attrs[_VERSION_ATTRIBUTE]))
    estimates = groups["estimates"]
    draws = groups["posterior"]
    statistics = groups["sample_stats"]
    # Once these other arrays are taken out, the group holds only the parameters.
    memberships = estimates.pop("memberships", None)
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
    if (selection := record["selection"]) is not None:
        keys = pd.Index([_tupled(key) for key in selection["index"]])
        selection = pd.DataFrame(selection["data"], keys, selection["columns"])
        selection.attrs["as_good"] = [_tupled(key) for key in record["as_good"]]
    settings = record["settings"]
    sites = {name: value for name, value in draws.items() if name not in estimates}
    log_likelihood = statistics.pop("total_log_likelihood", np.zeros(0))
    table = InputTable.from_settings(
        settings,
        rows=Observed(groups["observed_data"].pop("x"), *row_details),
        names=tuple(record["feature_names"]),
        named=record["named"],
        frame_labels=FrameLabels(*labels),
        total_rows=record["total_rows"],
        steps=diagnostics["rounding"],
        source=record.get("source")
        and consensus_group.restored_source(record["source"], groups["source"]),
        alignment=record.get("alignment")
        and consensus_group.restored_alignment(record["alignment"], groups["alignment"]),
    )
    variant = variant_named(settings).for_table(table)
    params = variant.parameters(**estimates)
    model = settings.get("model")
    fit = Fit(
        table=table,
        variant=variant,
        params=params,
        classes=as_array(record["classes"]),
        criteria=Criteria(**record["criteria"]),
        diagnostics=Diagnostics(**diagnostics),
        settings=settings,
        draws=PosteriorDraws(variant.from_sites(draws), log_likelihood, statistics, sites)
        if draws
        else None,
        prior=_prior(Prior, record["prior"]),
        learned_prior=_prior(LearnedPrior, settings.get("learned_prior")),
        selection=selection,
        user=model
        and UserSites(
            model["sites"],
            settings["site_dims"],
            list(map(Addition, model["additions"])),
            groups["observed_data"],
        ),
        stated_memberships=memberships,
    )
    mended = with_its_transform(fit)
    if not (clusters := record.get("clusters")):
        return of_components(mended)
    merging = Merging(**clusters["merging"])
    parts: Clustering
    if "consensus" in record:
        of_runs = record["consensus"], groups["consensus"]
        parts = consensus_group.restored(fit, merging, clusters["names"], *of_runs)
    else:
        parts = merged(
            mended, merging, clusters["members"] if mended is fit else None, clusters["names"]
        )
    naming = clusters["naming"]
    return parts.named(np.array(naming["target"]), naming["names"]) if naming else parts


def _prior(kind: type[_Prior], fields: Record | None) -> _Prior | None:
    return kind(**{name: np.array(value) for name, value in fields.items()}) if fields else None
