"""The first values of the kernel's sites, when the user gives none."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msal_numpyro.data.observed import Observed
from msal_numpyro.data.standardisation import subsample_index
from msal_numpyro.model.learned_prior import starting_hyper
from msal_numpyro.model.mixture_density import normalise
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.prior import within_variance
from msal_numpyro.model.row_weights import GROUP_DIMS
from msal_numpyro.model.variant import Variant
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.reading.reader import Conditional, Structure, probe_values


def initial_sites(
    key: Array, conditional: Conditional, structure: Structure, x: Array
) -> dict[str, Array]:
    """Return a value for each site, from the best of a few partitions of the rows `x`."""
    values = probe_values(structure)
    variant = structure.variant
    n_components = len(values["mu"])
    shapes = {
        name: jax.ShapeDtypeStruct(value.shape, value.dtype)
        for name, value in values.items()
        if name not in (*variant.row_sites, "x_latent", *GROUP_DIMS)
    }

    def search(*arrays: Array) -> dict[str, np.ndarray]:
        seed, x, present, known, *further = map(np.asarray, arrays)
        rng = np.random.default_rng(seed.tolist())
        fields = dict(zip(conditional.further, further, strict=True))
        rows = Observed(x.astype(float), known=known, **fields).take(present)
        params = _best_start(rows, n_components, variant, rng)
        best = variant.to_sites(params) | starting_hyper(params.sigma, variant.scales)._asdict()
        return {name: best[name].astype(shape.dtype) for name, shape in shapes.items()}

    # The search is in NumPy, so a compiled caller must hand the arrays back to the host for it.
    arrays = [jax.random.key_data(key), x, conditional.present, known_components(conditional)]
    arrays += conditional.further.values()
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        values |= jax.pure_callback(search, shapes, *arrays, vmap_method="sequential")
    else:
        values |= jax.tree.map(jnp.asarray, search(*arrays))
    if "x_latent" in values:
        centre = jnp.nan_to_num(jnp.nanmean(conditional.x, 0))
        filled = jnp.where(jnp.isnan(conditional.x), centre, conditional.x)
        values["x_latent"] = jnp.clip(filled, conditional.low, conditional.high)
    return values


def known_components(conditional: Conditional) -> Array:
    """Return (n,): the one component that the model leaves possible for each row, or else -1."""
    if conditional.log_weight is None:
        return jnp.full(len(conditional.x), -1)
    possible = conditional.log_weight > -jnp.inf
    return jnp.where(possible.sum(1) == 1, possible.argmax(1), -1)


def _best_start(
    rows: Observed, n_components: int, variant: Variant, rng: np.random.Generator
) -> Parameters:
    """Return the rough parameters of the partition with the highest likelihood."""
    if len(rows.x) < 2:  # Nothing can be partitioned, and any valid start will do.
        further = {one.field: np.zeros((2, len(one.terms))) for one in variant.submodels}
        rows = Observed(rng.normal(size=(2, rows.x.shape[1])), known=np.full(2, -1), **further)
    rows = rows.take(subsample_index(len(rows.x)))
    x = rows.x
    labels = rows.known if np.max(rows.known) >= 0 else None  # type: ignore[type-var, arg-type]
    variance = within_variance(x, n_components, np.fmin.reduce(x), np.fmax.reduce(x))
    scale_matrix = np.diag(np.where(np.nan_to_num(variance) > 0, variance, 1))
    data = starts.SearchData(
        x, labels, scale_matrix, n_components, variant, None, variant.data_of(rows)
    )
    found = [starts.from_partition(data, z, rng) for z in starts.varied_partitions(data, rng)]
    return max(found, key=lambda params: normalise(starts.capped_log_joint(data, params))[1].sum())
