"""The paper's guard against the infinite likelihood: no apex may sit on a row."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from msal_numpyro.sampler.blocks import least, map_blocks
from msal_numpyro.sampler.geometry import quadratic_forms
from msal_numpyro.sampler.target import Components, Rows, Target, choose

PAPER_THRESHOLD = 1e-6


def default_threshold(num_rows: Any, p: int) -> Any:
    """The paper's threshold, lowered with n so that it excludes about 0.1% of the posterior."""
    if p == 1:
        return 0.0  # there is no pole
    lowered = 1e-4 * max(p - 2, 1) / num_rows
    return (jnp.minimum if isinstance(lowered, Array) else min)(PAPER_THRESHOLD, lowered)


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
    clear = (drawn_nearest >= target.guard) & jnp.isfinite(drawn.mu + drawn.alpha).all(-1)
    if target.covariance == "tied" or target.prior.components.draws_together:
        clear = jnp.broadcast_to(clear.all(), clear.shape)
    shared = jax.tree.map(lambda *two: jnp.where(clear[0], *two), drawn.shared, current.shared)
    return choose(clear, drawn, current)._replace(shared=shared), jnp.where(
        clear, drawn_nearest, nearest
    )
