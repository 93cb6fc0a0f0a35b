"""What a saved consensus holds besides one run's fit: all the runs, and the user's columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from msal_numpyro.model.parameters import as_dict, each, take
from msal_numpyro.model.variants.scales import FULL
from msal_numpyro.posterior.consensus import Choices, Consensus, named_consensus
from msal_numpyro.posterior.datasets import default_dims
from msal_numpyro.posterior.merging import Merging
from msal_numpyro.posterior.record import Fit
from msal_numpyro.posterior.shares import GroupCounts
from msal_numpyro.posterior.votes import Run, Votes
from msal_numpyro.tables.source import Projection, Source
from msal_numpyro.tables.transforms import stated_transform

_OF_GROUPS = "imputation", "group", "cluster"
_SPARSE = "data", "indices", "indptr"


def stored(consensus: Consensus) -> tuple[dict[str, Any], xr.Dataset]:
    """Return what JSON can hold, and the arrays. All the runs' components share one axis."""
    record = {
        "choices": consensus.choices._asdict(),
        "runs": [run._replace(draws=run.draws.pi.shape[1])._asdict() for run in consensus.runs],  # type: ignore[arg-type]
        "typical": consensus.typical,
        "stability": consensus.stability,
    }
    draws = each(lambda *parts: np.concatenate(parts, 1), *(run.draws for run in consensus.runs))
    dims = consensus.fit.variant.dims() | {"sigma": FULL.dims}
    probabilities, imputations, counts = consensus.votes
    variables = {name: (("draw", *dims[name]), value) for name, value in as_dict(draws).items()} | {
        "probabilities": (("row", "cluster"), probabilities),
        "imputations": (("imputation", "copy"), imputations),
        "expected_counts": (_OF_GROUPS, counts.expected),
        "variance_of_counts": (_OF_GROUPS, counts.variance),
        "cluster_stability": (("cluster",), consensus.cluster_stability),
        "sample": (("compared_row",), consensus.sample),
    }
    return record, xr.Dataset(variables)


def restored(
    fit: Fit, merging: Merging, names: list, record: dict[str, Any], arrays: dict[str, np.ndarray]
) -> Consensus:
    """Invert `stored`."""
    draws = replace(fit.params, **{name: arrays[name] for name in as_dict(fit.params)})  # type: ignore[arg-type]
    ends = np.cumsum([run["draws"] for run in record["runs"]])
    runs = [
        Run(**run | {"draws": take(draws, np.s_[:, end - run["draws"] : end])})
        for run, end in zip(record["runs"], ends, strict=True)
    ]
    counts = GroupCounts(arrays["expected_counts"], arrays["variance_of_counts"])
    return named_consensus(
        fit,
        runs,
        record["typical"],
        names,
        merging=merging,
        choices=Choices(**record["choices"]),
        sample=arrays["sample"],
        votes=Votes(arrays["probabilities"], arrays["imputations"], counts),
        stability=record["stability"],
        cluster_stability=arrays["cluster_stability"],
    )


def stored_source(source: Source) -> tuple[dict[str, Any], xr.Dataset]:
    """Return what JSON can hold, and the arrays. A sparse matrix is stored by compressed rows."""
    record = source._replace(values=source.values.shape, transform=source.transform.as_argument())  # type: ignore[arg-type]
    arrays = source.projection._asdict() if source.projection else {}
    if isinstance(source.values, np.ndarray):
        arrays["values"] = source.values
    else:
        arrays |= {name: getattr(source.values, name) for name in _SPARSE}
    variables = {name: (default_dims(name, x[None, None]), x) for name, x in arrays.items()}
    return record._replace(projection=None)._asdict(), xr.Dataset(variables)


def restored_source(record: dict[str, Any], arrays: dict[str, np.ndarray]) -> Source:
    """Invert `stored_source`."""
    values = arrays.get("values")
    if values is None:
        values = sparse.csr_array(tuple(map(arrays.get, _SPARSE)), record["values"])
    names = tuple(record["names"])
    projection = Projection._make(map(arrays.get, Projection._fields)) if "axes" in arrays else None
    transform = stated_transform(record["transform"], names)
    return Source(values, names, record["named"], transform, record["left_out"], projection)
