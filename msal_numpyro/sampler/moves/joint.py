"""Move mu, alpha and sigma together, towards an independent draw from their approximation."""

import jax.numpy as jnp
from jax import Array

from msal_numpyro.numerics import streams
from msal_numpyro.numerics.linalg import solve_left
from msal_numpyro.sampler.moves.adaptation import Adaptation, from_coordinates, to_coordinates
from msal_numpyro.sampler.target import Components

# The apex's posterior has heavier tails than a normal law.
_WIDENING = 1.1


def joint_candidates(
    stream: streams.Stream,
    components: Components,
    covariance: str,
    adaptation: Adaptation,
    count: int,
) -> tuple[Components, Array]:
    """Crank-Nicolson steps, which keep the normal approximation; and the log weights to undo it."""
    root = _WIDENING * adaptation.root
    current = to_coordinates(components, covariance)
    gap = (current - adaptation.mean)[..., None]
    white = solve_left(root, gap)[..., 0]
    step = jnp.exp(adaptation.log_step)[:, None]
    memory = jnp.sqrt(1 - step**2)
    noise = step * streams.normal(stream, (count, *white.shape))
    first = (jnp.arange(count) == 0)[:, None, None]
    moved = jnp.where(first, white, memory * (memory * white + noise[0]) + noise)
    shift = jnp.sum(root * (moved - white)[..., None, :], -1)
    candidates, log_jacobian = from_coordinates(
        jnp.where(first, current, current + shift), components, covariance
    )
    return candidates, log_jacobian + jnp.sum(moved**2, -1) / 2
