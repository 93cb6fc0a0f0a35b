"""The update of z with w integrated out, and then of w."""

from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msal_numpyro.distributions.gig import draw_gig
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import log, stored
from msal_numpyro.sampler.blocks import least, map_blocks, of_row, total
from msal_numpyro.sampler.geometry import Forms, quadratic_forms
from msal_numpyro.sampler.target import Components, Rows, Target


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
    """Draw z, the outlier flags and w as one block, given the components."""
    size, p = components.mu.shape

    def update(block: Rows) -> tuple[Array, ...]:
        z_stream, w_stream = streams.split(streams.branch(stream, block.block), 2)
        log_mass, forms = log_masses(components, block)
        nearest = jnp.min(jnp.where(block.present, forms.delta[:size], jnp.inf), -1)
        part, log_density = _draw_categorical(z_stream, log_mass)
        delta = jnp.where(block.present, of_row(forms.delta, part), 1)
        w = draw_gig(w_stream, 1 - p / 2, of_row(forms.phi, part), delta)
        return part, w, jnp.sum(jnp.where(block.present, log_density, 0)), nearest

    part, w, log_likelihood, nearest = map_blocks(update, rows)
    if components.inflation is None:
        rows = rows._replace(z=part, w=w)
    else:
        rows = rows._replace(z=part % size, outlier=part >= size, w=w)
    return rows, Fit(total(target, log_likelihood), least(target, nearest))


def log_masses(components: Components, block: Rows) -> tuple[Array, Forms]:
    """(..., parts, rows): each part's log weight plus its log density; and the forms behind that.

    The parts are the G components and, if contaminated, then their G inflated copies.
    """
    p, forms = len(block.x), quadratic_forms(components, block.x)
    log_weight = log_weights(components, block)
    if components.inflation is not None and components.outlier_share is not None:
        inflated = forms.inflated(p, components.inflation[:, None])
        forms = Forms(*(jnp.concatenate(pair, -2) for pair in zip(forms, inflated, strict=True)))
        share = components.outlier_share[:, None]
        log_weight = jnp.concatenate(
            [log_weight + jnp.log1p(-share), log_weight + jnp.log(share)], -2
        )
    return stored(log_weight + forms.log_density(p)), forms


def log_weights(components: Components, block: Rows) -> Array:
    """(..., G, rows or 1): all that the model says of z, apart from x."""
    if components.pi is None:
        assert block.log_weight is not None
        return block.log_weight
    log_pi = jnp.log(components.pi)[..., None]
    return log_pi if block.log_weight is None else log_pi + block.log_weight


def _draw_categorical(stream: streams.Stream, log_mass: Array) -> tuple[Array, Array]:
    """An index along the first axis for each row, and the log of its total mass."""
    parts = list(log_mass)
    top = reduce(jnp.maximum, parts)
    cumulative = list(accumulate(jnp.exp(part - top) for part in parts))
    threshold = streams.uniform(stream, top.shape) * cumulative[-1]
    start = jnp.zeros(top.shape, jnp.int32)
    index = sum((below < threshold for below in cumulative[:-1]), start)
    return index, top + log(cumulative[-1])
