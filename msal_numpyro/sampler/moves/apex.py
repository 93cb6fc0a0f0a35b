"""Move the apex and hold the component's mean and covariance, which the rows tell well."""

import math

import jax.numpy as jnp
from jax import Array

from msal_numpyro.numerics import streams
from msal_numpyro.numerics.linalg import cholesky, solve_left
from msal_numpyro.sampler.moves.adaptation import Adaptation
from msal_numpyro.sampler.moves.candidates import exchangeable_steps
from msal_numpyro.sampler.target import Components

# In posterior standard deviations: the long steps cross between the modes of an apex.
_SHORTEST, _LONGEST = 0.7, 6.0


def apex_candidates(
    stream: streams.Stream,
    components: Components,
    covariance: str,
    adaptation: Adaptation,
    count: int,
) -> tuple[Components, Array]:
    """Random-walk steps of mu that keep `mu + alpha`; the Jacobian is 1.

    A full sigma also gives way to keep `sigma + alpha alpha'`, which no other structure can.
    """
    size, p = components.mu.shape
    reach = streams.uniform(streams.branch(stream, 0), (size, 1)) * math.log(_LONGEST / _SHORTEST)
    white = exchangeable_steps(streams.branch(stream, 1), count, (size, p))
    white *= _SHORTEST * jnp.exp(reach) / math.sqrt(p)
    step = jnp.sum(jnp.nan_to_num(adaptation.root[:, :p, :p]) * white[..., None, :], -1)
    alpha = components.alpha - step
    whitener = jnp.broadcast_to(components.whitener, (count, size, p, p))
    if covariance == "full":
        # In whitened units sigma is the identity, so the change needs no inverse.
        old, new = (jnp.sum(whitener * a[..., None, :], -1) for a in (components.alpha, alpha))
        change = old[..., None] * old[..., None, :] - new[..., None] * new[..., None, :]
        root = cholesky(jnp.eye(p) + change)
        whitener = solve_left(root, whitener)
    moved = components._replace(mu=components.mu + step, alpha=alpha, whitener=whitener)
    return moved, jnp.zeros((count, size))
