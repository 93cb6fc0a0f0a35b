"""The update of z with w integrated out, then of w, and then of the true cells."""

from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.rows import Rows, log_weights, own_conditional
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.density import QuadraticForms
from msal_numpyro.numerics.elementary import log, stored
from msal_numpyro.numerics.gig_draws import draw_gig
from msal_numpyro.sampler.blocks import least, map_blocks, total
from msal_numpyro.sampler.target import Target


class Fit(NamedTuple):
    """What the pass over the rows learns of the components.

    - **log_likelihood** - with z and w integrated out.
    - **nearest** - (G,), the least squared Mahalanobis distance from each apex to a row.
    """

    log_likelihood: Array
    nearest: Array


def update_assignments(
    stream: streams.Stream, target: Target, components: Components, rows: Rows
) -> tuple[Rows, Fit]:
    """Draw z, the parts and w as one block, given the components."""
    size = len(components.mu)

    def update(block: Rows) -> tuple[Array, ...]:
        z_stream, w_stream = streams.split(streams.branch(stream, block.block), 2)
        log_mass, forms = log_masses(target, components, block)
        nearest = jnp.min(jnp.where(block.present, forms.delta[:size], jnp.inf), -1)
        part, log_density = _draw_categorical(z_stream, log_mass)
        own = own_conditional(target.variant, components, forms, part % size, part >= size)
        w = draw_gig(w_stream, own.order, own.phi, jnp.where(block.present, own.chi, 1))
        return part, w, jnp.sum(jnp.where(block.present, log_density, 0)), nearest

    part, w, log_likelihood, nearest = map_blocks(update, rows)
    if rows.part is None:
        rows = rows._replace(z=part, w=w)
    else:
        rows = rows._replace(z=part % size, part=part >= size, w=w)
    return rows, Fit(total(target, log_likelihood), least(target, nearest))


def update_cells(
    stream: streams.Stream, target: Target, components: Components, rows: Rows
) -> Rows:
    """Given z and w."""

    def update(block: Rows) -> tuple[Array, Array]:
        own = streams.branch(stream, block.block)
        block = target.cells.update(own, target.variant, components, block)
        return block.x, block.z

    x, z = (rows.x, rows.z) if rows.low is None else map_blocks(update, rows)
    return rows._replace(x=x, z=z)


def log_masses(target: Target, components: Components, block: Rows) -> tuple[Array, QuadraticForms]:
    """(..., parts G, rows): each part's log weight plus its log density; and their forms."""
    p, forms = len(block.x), quadratic_forms(components, block.x)
    values = {name: value[..., None] for name, value in components.own.items()}
    masses = [
        log_weights(components, block)
        + jnp.log(part.probability)
        + target.variant.mixing.log_density(values, forms.inflated(p, part.inflation), p)
        for part in target.variant.outliers.parts(values)
    ]
    return stored(jnp.concatenate(masses, -2)), forms


def _draw_categorical(stream: streams.Stream, log_mass: Array) -> tuple[Array, Array]:
    """An index along the first axis for each row, and the log of its total mass."""
    parts = list(log_mass)
    top = reduce(jnp.maximum, parts)
    cumulative = list(accumulate(jnp.exp(part - top) for part in parts))
    threshold = streams.uniform(stream, top.shape) * cumulative[-1]
    start = jnp.zeros(top.shape, jnp.int32)
    index = sum((below < threshold for below in cumulative[:-1]), start)
    return index, top + log(cumulative[-1])
