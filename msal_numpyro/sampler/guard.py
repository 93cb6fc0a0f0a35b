"""The paper's guard against the infinite likelihood: no apex may sit on a row."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.rows import Rows
from msal_numpyro.sampler.blocks import least, map_blocks, total
from msal_numpyro.sampler.target import Target, choose

PAPER_THRESHOLD = 1e-6


def default_threshold(num_rows: Any, p: int) -> Any:
    """The paper's threshold, lowered with n so that it excludes about 0.1% of the posterior."""
    if p == 1:
        return 0.0  # there is no pole
    lowered = 1e-4 * max(p - 2, 1) / num_rows
    return (jnp.minimum if isinstance(lowered, Array) else min)(PAPER_THRESHOLD, lowered)


def with_guard(target: Target, rows: Rows, threshold: float | None) -> Target:
    """The target with this threshold, or the default for its rows."""
    if threshold is None:
        threshold = default_threshold(total(target, rows.present.sum(1)), rows.x.shape[1])
    return replace(target, guard=threshold)


def apply_guard(
    target: Target, rows: Rows, drawn: Components, current: Components, nearest: Array
) -> tuple[Components, Array]:
    """Keep the current value of any component whose draw breaks the guard.

    This is a Metropolis step for the guarded posterior, and unlike redrawing it is bounded in
    time. Also returns each component's new least distance to a row.
    """

    def distances(block: Rows) -> Array:
        delta = quadratic_forms(drawn, block.x).delta
        return jnp.min(jnp.where(block.present, delta, jnp.inf), -1)

    drawn_nearest = least(target, map_blocks(distances, rows))
    clear = (drawn_nearest >= target.guard) | ~target.active(len(nearest))
    clear &= jnp.isfinite(drawn.mu + drawn.alpha).all(-1)
    if not target.scales.per_component or target.prior.draws_together:
        clear = jnp.broadcast_to(clear.all(), clear.shape)
    shared = jax.tree.map(lambda *two: jnp.where(clear[0], *two), drawn.hyper, current.hyper)
    return choose(clear, drawn, current)._replace(hyper=shared), jnp.where(
        clear, drawn_nearest, nearest
    )
