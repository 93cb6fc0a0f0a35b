"""Between the values of a model's sites and what the updates work on."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.parameters import Components, Hyperparameters, factored
from msal_numpyro.model.rows import Rows
from msal_numpyro.sampler.blocks import from_blocks, in_blocks
from msal_numpyro.sampler.reading.reader import Reading, Structure


def to_components(sites: dict[str, Any], structure: Structure) -> Components:
    """The parameters among the sites."""
    sites = jax.tree.map(jnp.asarray, sites)
    shared = (
        Hyperparameters(*(sites[name] for name in Hyperparameters._fields))
        if structure.learned
        else None
    )
    return factored(structure.variant.from_sites(sites), shared)


def to_rows(sites: dict[str, Any], reading: Reading) -> Rows:
    """The data and the latent variables, in blocks."""
    x, z = sites.get("x_latent", reading.x) - reading.offset, sites["z"].astype(jnp.int32)
    part = sites["outlier"] > 0 if "outlier" in sites else None
    ends = (None if end is None else end - reading.offset for end in (reading.low, reading.high))
    return in_blocks(Rows(z, x, reading.present, z, sites["w"], part, reading.log_weight, *ends))


def to_sites(
    components: Components, rows: Rows, reading: Reading, structure: Structure, like: dict[str, Any]
) -> dict[str, Array]:
    """The inverse of the two above, with the types of `like`."""
    count, variant = len(reading.x), structure.variant
    values = variant.to_sites(variant.unfactored(components))
    values |= components.hyper._asdict() if components.hyper else {}
    for name, blocks in zip(variant.row_sites, (rows.z, rows.w, rows.part), strict=False):
        values[name] = from_blocks(blocks, count)
    if "x_latent" in like:
        # Taking the offset off and on again must not push a value out of its cell.
        moved = from_blocks(rows.x, count) + reading.offset
        values["x_latent"] = jnp.clip(moved, reading.low, reading.high)
    return {name: values[name].astype(value.dtype) for name, value in like.items()}
