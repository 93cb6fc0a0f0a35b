"""The rows with their latent variables, and each row's share of the components' values."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics.density import GIGKernel, QuadraticForms


class Rows(NamedTuple):
    """In blocks: (blocks, ..., rows of a block); or one of these blocks.

    - **block** - a number for each block, distinct across devices, to seed its random stream.
    - **x** - (p, m), the true rows less any offset.
    - **present** - False for padding and for masked rows.
    - **part** - whether a row is in its component's second part, under a law with two.
    - **log_weight** - (G, m), all that the model says of z besides pi and x.
    - **low**, **high** - (p, m), the ends of each cell, unless all are exact.
    """

    block: Array
    x: Array
    present: Array
    z: Array
    w: Array
    part: Any = None
    log_weight: Any = None
    low: Any = None
    high: Any = None


def of_row(per_component: Array, z: Array) -> Array:
    """Each row's entry of an array whose last two axes are (G, 1) or (G, rows).

    A chain of selects fuses into the loop that uses it, which a gather does not.
    """
    chosen = lax.index_in_dim(per_component, 0, -2, keepdims=False)
    for g in range(1, per_component.shape[-2]):
        chosen = jnp.where(z == g, lax.index_in_dim(per_component, g, -2, keepdims=False), chosen)
    return jnp.broadcast_to(chosen, (*chosen.shape[:-1], len(z)))


def members(block: Rows, size: int) -> Array:
    """(G, rows): whether each row is present and in each component."""
    return (block.z == jnp.arange(size, dtype=block.z.dtype)[:, None]) & block.present


def log_weights(components: Components, block: Rows) -> Array:
    """(..., G, rows or 1): all that the model says of z, apart from x."""
    if components.pi is None:
        return block.log_weight
    log_pi = jnp.log(components.pi)[..., None]
    return log_pi if block.log_weight is None else log_pi + block.log_weight


def own_conditional(
    variant: Variant, components: Components, forms: QuadraticForms, z: Array, part: Any
) -> GIGKernel:
    """The joint density of each row and its w, in its own component and part."""
    p = components.mu.shape[-1]
    own = QuadraticForms(*(of_row(form, z) for form in forms))
    values = _row_values(components, z)
    own = own.inflated(p, variant.outliers.part_of_rows(values, part).inflation)
    return variant.mixing.conditional(values, own, p)


def row_stretch(variant: Variant, components: Components, z: Array, part: Any) -> Array:
    """The factor by which each row's part is stretched about the apex."""
    inflation = variant.outliers.part_of_rows(_row_values(components, z), part).inflation
    return jnp.sqrt(inflation * jnp.ones(len(z), components.mu.dtype))


def _row_values(components: Components, z: Array) -> dict[str, Array]:
    return {name: of_row(value[..., None], z) for name, value in components.own.items()}
