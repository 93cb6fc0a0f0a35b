"""What a saved consensus holds besides one run's fit: its runs, its source and its shifts."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from msal_numpyro.clustering.consensus import Consensus, checked
from msal_numpyro.clustering.merging import Merging
from msal_numpyro.clustering.subsampling import Subsample
from msal_numpyro.clustering.votes import Choices, Run, Runs
from msal_numpyro.data.batch_shifts import Alignment, Reference
from msal_numpyro.data.imputation import Relation
from msal_numpyro.data.source_columns import Projection, Source
from msal_numpyro.data.transform_choice import stated_transform
from msal_numpyro.model.parameters import as_dict, each, take, with_arrays
from msal_numpyro.model.variants.scales import FULL
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.record import Fit
from msal_numpyro.posterior.xarray_groups import default_dims

# These fields of a run are no arrays.
_PLAIN = "n_found", "members", "group_factors"
_SPARSE = "data", "indices", "indptr"


def stored(consensus: Partition, made_of: Runs) -> tuple[dict[str, Any], xr.Dataset]:
    """Return what JSON can hold, and the arrays. All the runs' components share one axis."""
    runs, typical, fit, chosen, _, choices = made_of
    record = {
        "choices": choices._asdict(),
        "runs": [
            {"size": run.size} | {name: getattr(run, name) for name in _PLAIN} for run in runs
        ],
        "typical": typical,
        "stability": consensus.stability,
    }
    # A run has one draw, or several if an earlier release made it.
    n_draws = max(len(run.draws.pi) for run in runs)
    repeated = [take(run.draws, np.arange(n_draws) % len(run.draws.pi)) for run in runs]
    draws = each(lambda *parts: np.concatenate(parts, 1), *repeated)
    dims = fit.variant.dims() | {"sigma": FULL.dims}
    variables = {name: (("draw", *dims[name]), value) for name, value in as_dict(draws).items()} | {
        "ballots": (("component", "cluster"), np.vstack([run.ballot for run in runs])),
        "probabilities": (("row", "cluster"), consensus.probabilities),
        "cluster_stability": (("cluster",), consensus.cluster_stability),
        "sample": (("compared_row",), chosen.positions),
        "sample_weights": (("compared_row",), chosen.weights),
    }
    return record, xr.Dataset(variables)


def restored(
    fit: Fit, merging: Merging, names: list, record: dict[str, Any], arrays: dict[str, np.ndarray]
) -> Consensus:
    """Invert `stored`."""
    draws = with_arrays(fit.params, arrays)
    runs = []
    start = 0
    for run in record["runs"]:
        components = slice(start, start + run["size"])
        plain = {name: run[name] for name in _PLAIN}
        runs.append(
            Run(take(draws, np.s_[:, components]), ballot=arrays["ballots"][components], **plain)
        )
        start = components.stop
    chosen = Subsample(arrays["sample"], arrays["sample_weights"])
    made_of = Runs(runs, record["typical"], fit, chosen, merging, Choices(**record["choices"]))
    stability = record["stability"], arrays["cluster_stability"]
    return checked(made_of, arrays["probabilities"], *stability, names)


def stored_alignment(alignment: Alignment) -> tuple[dict[str, Any], xr.Dataset]:
    """Return what JSON can hold, and the arrays."""
    reference, shifts, medians, batches, is_used = alignment
    arrays = reference._asdict() | {"shifts": shifts, "medians": medians}
    return {"batches": batches, "is_used": is_used}, _dataset(arrays)


def restored_alignment(record: dict[str, Any], arrays: dict[str, np.ndarray]) -> Alignment:
    """Invert `stored_alignment`."""
    reference = Reference._make(map(arrays.get, Reference._fields))
    return Alignment(reference, arrays["shifts"], arrays["medians"], **record)


def _dataset(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({name: (default_dims(name, x[None, None]), x) for name, x in arrays.items()})


def stored_source(source: Source) -> tuple[dict[str, Any], xr.Dataset]:
    """Return what JSON can hold, and the arrays. A sparse matrix is stored by compressed rows."""
    record = source._replace(values=source.values.shape, transform=source.transform.as_argument())  # type: ignore[arg-type]
    arrays = source.projection._asdict() if source.projection else {}
    if isinstance(source.values, np.ndarray):
        arrays["values"] = source.values
    else:
        arrays |= {name: getattr(source.values, name) for name in _SPARSE}
    relations = [
        one._asdict() | {"names": one.transform.names, "transform": one.transform.as_argument()}
        for one in source.relations
    ]
    return record._asdict() | {"projection": None, "relations": relations}, _dataset(arrays)


def restored_source(record: dict[str, Any], arrays: dict[str, np.ndarray]) -> Source:
    """Invert `stored_source`."""
    values = arrays.get("values")
    if values is None:
        values = sparse.csr_array(tuple(map(arrays.get, _SPARSE)), record["values"])
    names = tuple(record["names"])
    projection = Projection._make(map(arrays.get, Projection._fields)) if "axes" in arrays else None
    transform = stated_transform(record["transform"], names)
    relations = tuple(
        Relation(
            stated_transform(one["transform"], tuple(one["names"])),
            *(one[field] for field in Relation._fields[1:]),
        )
        for one in record["relations"]
    )
    left_out = record["left_out"]
    return Source(values, names, record["named"], transform, left_out, projection, relations)
