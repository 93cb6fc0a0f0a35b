"""The first values of the kernel's sites, when the user gives none."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msal_numpyro.model.density import normalise
from msal_numpyro.model.hierarchy import starting_hyper
from msal_numpyro.model.prior import within_variance
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.reading.reader import Reading, Structure, probe_values
from msal_numpyro.tables.scales import subsample_index


def initial_sites(key: Array, reading: Reading, structure: Structure, x: Array) -> dict[str, Array]:
    """The best-scoring of a few partitions of `x`, found on the host."""
    values = probe_values(structure)
    size, variant = len(values["mu"]), structure.variant
    known = jnp.full(len(x), -1)
    if reading.log_weight is not None:
        possible = reading.log_weight > -jnp.inf
        known = jnp.where(possible.sum(1) == 1, possible.argmax(1), -1)
    names = [name for name in values if name not in (*variant.row_sites, "x_latent")]
    shapes = {name: jax.ShapeDtypeStruct(values[name].shape, values[name].dtype) for name in names}

    def search(*arrays: Any) -> dict[str, np.ndarray]:
        seed, x, present, known = map(np.asarray, arrays)
        rng = np.random.default_rng(seed.tolist())
        rows = np.flatnonzero(present)[subsample_index(int(present.sum()))]
        rows_x = x[rows].astype(float) if len(rows) > 1 else rng.normal(size=(2, x.shape[1]))
        given = known[rows] if len(rows) > 1 and (known[rows] >= 0).any() else None
        ranges = np.fmin.reduce(rows_x), np.fmax.reduce(rows_x)
        ridge = np.nan_to_num(within_variance(rows_x, size, *ranges))
        pilot = starts.SearchData(
            rows_x, given, np.diag(np.where(ridge > 0, ridge, 1)), size, variant
        )
        found = [starts.from_partition(pilot, z, rng) for z in starts.varied_partitions(pilot, rng)]
        params = max(
            found, key=lambda params: normalise(starts.capped_log_joint(pilot, params))[1].sum()
        )
        best = variant.to_sites(params) | starting_hyper(params.sigma, variant.scales)._asdict()
        return {name: best[name].astype(shape.dtype) for name, shape in shapes.items()}

    arrays = jax.random.key_data(key), x, reading.present, known
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        values |= jax.pure_callback(search, shapes, *arrays, vmap_method="sequential")
    else:
        values |= jax.tree.map(jnp.asarray, search(*arrays))
    if "x_latent" in values:
        centre = jnp.nan_to_num(jnp.nanmean(reading.x, 0))
        filled = jnp.where(jnp.isnan(reading.x), centre, reading.x)
        values["x_latent"] = jnp.clip(filled, reading.low, reading.high)
    return values
