"""The first values of the kernel's sites, when the user gives none."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msal_numpyro.parameters import ROW_SITES, as_dict, sigma_site
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.reader import Reading, Structure, probe_values
from msal_numpyro.tables.scales import subsample_index


def initial_sites(key: Array, reading: Reading, structure: Structure, x: Array) -> dict[str, Array]:
    """The best-scoring of a few partitions of `x`, found on the host."""
    values = probe_values(structure)
    size = len(values["mu"])
    known = jnp.full(len(x), -1)
    if reading.log_weight is not None:
        possible = reading.log_weight > -jnp.inf
        known = jnp.where(possible.sum(1) == 1, possible.argmax(1), -1)
    names = [name for name in values if name not in ROW_SITES]
    shapes = {name: jax.ShapeDtypeStruct(values[name].shape, values[name].dtype) for name in names}

    def search(*arrays: Any) -> dict[str, np.ndarray]:
        seed, x, present, known, ridge = map(np.asarray, arrays)
        rng = np.random.default_rng(seed.tolist())
        rows = np.flatnonzero(present)[subsample_index(int(present.sum()))]
        rows_x = x[rows].astype(float) if len(rows) > 1 else rng.normal(size=(2, x.shape[1]))
        given = known[rows] if len(rows) > 1 and (known[rows] >= 0).any() else None
        pilot = starts.Pilot(rows_x, given, ridge.astype(float), size, "outlier" in values)
        found = [starts.from_partition(pilot, z, rng) for z in starts.varied_partitions(pilot, rng)]
        best = as_dict(max(found, key=lambda params: starts.score(pilot, params)[0]))
        best["sigma"] = sigma_site(best["sigma"], structure.covariance)
        return {name: best[name].astype(shape.dtype) for name, shape in shapes.items()}

    arrays = jax.random.key_data(key), x, reading.present, known, reading.target.prior.scale.mean(0)
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        values |= jax.pure_callback(search, shapes, *arrays, vmap_method="sequential")
    else:
        values |= jax.tree.map(jnp.asarray, search(*arrays))
    if "x_latent" in values:
        centre = jnp.nan_to_num(jnp.nanmean(reading.x, 0))
        values["x_latent"] = jnp.where(jnp.isnan(reading.x), centre, reading.x)
    return values
