"""A normal approximation of each component's posterior, learnt in warm-up, to shape proposals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics.linalg import cholesky
from msal_numpyro.sampler.target import Target

_TARGET_CHANCE = 0.35


class Adaptation(NamedTuple):
    """Running moments of each component's coordinates, which fade as new sweeps come.

    - **sweeps** - how many have been seen.
    - **mean**, **covariance** - (G, d) and (G, d, d).
    - **root** - the lower Cholesky factor of the covariance, regularised.
    - **log_step** - (G,), at most 0: how far the joint move goes towards an independent draw.
    - **directions** - (4, G, d + 1), slow directions in the coordinates and log pi, or zeros.
      They take the warm-up of several chains to find, so `fit` fills them in.
    """

    sweeps: Array
    mean: Array
    covariance: Array
    root: Array
    log_step: Array
    directions: Array


def initial_adaptation(size: int, p: int, variant: Variant, dtype: np.dtype) -> Adaptation:
    """Before anything is learnt. NumPy arrays, so that making it compiles nothing."""
    d = 2 * p + len(variant.scales.coordinates(p)[0]) + len(variant.mixing.sites)
    shapes = [(), (size, d), (size, d, d), (size, d, d), (size,), (4, size, d + 1)]
    return Adaptation(*(np.zeros(shape, dtype) for shape in shapes))  # type: ignore[arg-type]


def spread(variant: Variant, components: Components) -> Array:
    """(..., G, 1)."""
    return variant.mixing.spread({k: v[..., None] for k, v in components.own.items()})


def skew(variant: Variant, components: Components) -> Array:
    """(..., G, p)."""
    return components.alpha * spread(variant, components)


def to_coordinates(model: Variant, components: Components) -> Array:
    """(G, d): the mean less the skew, which is mu for SAL; the mean mu + alpha; some of the
    whitener's elements; and the logarithms of the law's own sites.
    """
    rows, columns, _ = model.scales.coordinates(components.mu.shape[-1])
    parts = [
        components.mu + (components.alpha - skew(model, components)),
        components.mu + components.alpha,
        components.whitener[..., rows, columns],
    ]
    xp = components.mu.__array_namespace__()
    parts += [xp.log(components.own[name])[..., None] for name in model.mixing.sites]
    return xp.concatenate(parts, -1)


def from_coordinates(
    target: Target, components: Components, coordinates: Array
) -> tuple[Components, Array]:
    """The components at (..., G, d) coordinates, and the log Jacobian from these to sigma."""
    p = components.mu.shape[-1]
    mu, mean = coordinates[..., :p], coordinates[..., p : 2 * p]
    rows, columns, power = target.scales.coordinates(p)
    source = np.full((p, p), -1)
    source[rows, columns] = 2 * p + np.arange(len(rows))
    whitener = jnp.where(source >= 0, coordinates[..., np.maximum(source, 0)], components.whitener)
    own = enumerate(target.variant.mixing.sites, 2 * p + len(rows))
    sites: dict[str, Any] = {name: jnp.exp(coordinates[..., at]) for at, name in own}
    moved = components._replace(
        mu=mu, alpha=mean - mu, whitener=whitener, own=components.own | sites
    )
    log_jacobian = jnp.sum(power * jnp.log(moved.root_diagonal), -1)
    factor = spread(target.variant, moved)
    alpha = moved.alpha / factor
    log_jacobian -= p * jnp.log(jnp.atleast_1d(factor))[..., 0]
    return moved._replace(mu=mean - alpha, alpha=alpha), log_jacobian


def adapt(adaptation: Adaptation, coordinates: Array, chance: Array) -> Adaptation:
    """Learn from one sweep. `chance` is the joint move's of leaving, or NaN if it did not run."""
    count, d = adaptation.sweeps + 1, coordinates.shape[-1]
    rate = 3 / (count + 2)
    gap = coordinates - adaptation.mean
    covariance = (1 - rate) * (adaptation.covariance + rate * gap[:, :, None] * gap[:, None, :])
    ridge = d / (d + count) * jnp.maximum(0.01, 10 / count) * jnp.eye(d)
    root = cholesky(covariance * (1 + ridge))
    nudge = jnp.nan_to_num(chance - _TARGET_CHANCE) * 2 * lax.rsqrt(count + 10)
    log_step = jnp.clip(adaptation.log_step + nudge, -3, 0)
    mean = adaptation.mean + rate * gap
    return Adaptation(count, mean, covariance, root, log_step, adaptation.directions)
