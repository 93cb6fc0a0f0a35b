"""The Metropolis-Hastings test, and a random walk for parameters without a conjugate update."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.numerics import streams


def accepts(stream: streams.Stream, log_ratio: Array) -> Array:
    """Return whether to accept each proposal. A ratio that is NaN rejects."""
    return streams.uniform(stream, log_ratio.shape) < jnp.exp(log_ratio)


def symmetric_step(stream: streams.Stream, shape: tuple[int, ...] = ()) -> Array:
    """Return steps of about unit length.

    They avoid the neighbourhood of zero, which would waste an evaluation (Yang and Rodriguez,
    2013), and their lengths span a factor of five, which forgives a poorly chosen step size.
    """
    position = 2 * streams.uniform(stream, shape) - 1
    return jnp.sign(position) * (0.4 + 1.6 * position * position)


def random_walk(
    stream: streams.Stream,
    log_density: Callable[[Array], Array],
    start: Array,
    step_size: Array,
    steps: int,
) -> Array:
    """Return the end of a Metropolis random walk on the real line."""

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, density = state
        proposal_stream, test_stream = streams.split(streams.branch(stream, number), 2)
        # The first pass only evaluates the start, so that the density is compiled once.
        proposal = value + (number > 0) * step_size * symmetric_step(proposal_stream)
        proposed = log_density(proposal)
        accept = accepts(test_stream, proposed - density)
        return jnp.where(accept, proposal, value), jnp.where(accept, proposed, density)

    return lax.fori_loop(0, steps + 1, step, (start, jnp.full_like(start, -jnp.inf)))[0]
