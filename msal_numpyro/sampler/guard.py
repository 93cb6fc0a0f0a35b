"""The paper's guard against the infinite likelihood: no location may sit on one of its rows."""

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import Components
from msal_numpyro.sampler.rows import Members, Rows, fold_members
from msal_numpyro.sampler.target import Target, one_of, where

# The least squared Mahalanobis distance that the paper allows.
PAPER_THRESHOLD = 1e-6


def default_threshold(num_rows: Array | int, p: int) -> Array | float:
    """Return the paper's threshold, lowered with n so that it excludes 0.1% of the posterior."""
    if p == 1:
        return 0.0  # In one column the density is finite everywhere.
    lowered = 1e-4 * max(p - 2, 1) / num_rows
    return (jnp.minimum if isinstance(lowered, Array) else min)(PAPER_THRESHOLD, lowered)


def apply_guard(
    target: Target, rows: Rows, members: Members, drawn: Components, current: Components
) -> tuple[Components, Array]:
    """Keep the current value of any component whose draw breaks the guard.

    Unlike redrawing, this is bounded in time. Under a fixed prior it is a Metropolis step for the
    guarded posterior. The learned prior's draw is not reversible, and the update of inexact cells
    ignores the guard, so with those a sweep is exact unless the guard acts in it. The threshold
    keeps that to about one sweep in a thousand.

    Returns:
        The components, and each one's least distance to its rows; NaN where the draw was refused.
    """

    def nearest_row(g: Array) -> Array:
        component = one_of(drawn, g)

        def lower(nearest: Array, index: Array, is_member: Array) -> Array:
            delta = quadratic_forms(component, rows.x_in(component, g, index).T).delta
            return jnp.minimum(nearest, jnp.min(jnp.where(is_member, delta, jnp.inf)))

        return fold_members(lower, jnp.array(jnp.inf, rows.x.dtype), members, g)

    nearest = target.minimum(target.for_components(nearest_row, jnp.full(len(drawn.mu), jnp.inf)))
    accept = (nearest >= target.guard) & jnp.isfinite(drawn.mu + drawn.alpha).all(-1)
    # Components that share a sigma or hyperparameters were drawn together.
    if drawn.hyper is not None or not target.scales.per_component:
        accept = accept.all()
    return where(accept, drawn, current), jnp.where(accept, nearest, jnp.nan)
