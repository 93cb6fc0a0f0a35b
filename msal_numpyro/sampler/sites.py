"""Between the values of a model's sites and what the updates work on."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.hierarchy import Shared
from msal_numpyro.numerics.linalg import solve_left, whitening
from msal_numpyro.parameters import sigma_matrices, sigma_site
from msal_numpyro.sampler.blocks import from_blocks, to_blocks
from msal_numpyro.sampler.reader import Reading
from msal_numpyro.sampler.target import Components, Rows


def to_components(sites: dict[str, Any], covariance: str) -> Components:
    """The parameters among the sites."""
    whitener, _ = whitening(sigma_matrices(sites["sigma"], covariance, *sites["mu"].shape))
    optional = (sites.get(name) for name in ("pi", "outlier_share", "inflation"))
    shared = Shared(*(sites[name] for name in Shared._fields)) if "pooling" in sites else None
    return Components(sites["mu"], sites["alpha"], whitener, *optional, shared=shared)


def to_rows(sites: dict[str, Any], reading: Reading, axis_name: str | None) -> Rows:
    """The data and the latent variables, in blocks."""
    x = to_blocks(sites.get("x_latent", reading.x) - reading.offset)
    block = jnp.arange(len(x)) + (len(x) * lax.axis_index(axis_name) if axis_name else 0)
    z, w = to_blocks(sites["z"].astype(jnp.int32)), to_blocks(sites["w"], 1)
    present = to_blocks(reading.present, False)
    rows = Rows(block, jnp.where(present[:, None], x, 0), present, z, w)
    if "outlier" in sites:
        rows = rows._replace(outlier=to_blocks(sites["outlier"] > 0, False))
    if reading.log_weight is not None:
        rows = rows._replace(log_weight=to_blocks(reading.log_weight))
    if reading.half_width is not None:
        recorded = jnp.nan_to_num(reading.x - reading.offset)
        rows = rows._replace(recorded=to_blocks(recorded), half_width=to_blocks(reading.half_width))
    return rows


def to_sites(
    components: Components, rows: Rows, reading: Reading, like: dict[str, Any]
) -> dict[str, Array]:
    """The inverse of the two above, with the names and types of `like`."""
    whitener = components.whitener
    identity = jnp.broadcast_to(jnp.eye(whitener.shape[-1], dtype=whitener.dtype), whitener.shape)
    root = solve_left(whitener, identity)
    sigma = sigma_site(root @ root.mT, reading.target.covariance)
    values = components._asdict() | {"sigma": sigma}
    values |= components.shared._asdict() if components.shared else {}
    for name, blocks in {
        "z": rows.z,
        "w": rows.w,
        "outlier": rows.outlier,
        "x_latent": rows.x,
    }.items():
        if name in like and blocks is not None:
            values[name] = from_blocks(blocks, len(reading.x))
    if reading.half_width is not None:
        # Taking the offset off and on again must not push a value out of its cell.
        recorded, half = jnp.nan_to_num(reading.x), reading.half_width
        moved = values["x_latent"] + reading.offset
        values["x_latent"] = jnp.clip(moved, recorded - half, recorded + half)
    return {name: values[name].astype(value.dtype) for name, value in like.items()}
