"""Move the whole mixture along a slow direction, with both z and w integrated out.

Where components overlap, z and the parameters hold each other back; and an apex with two modes
differs between them in alpha and sigma too. Either way the slow part is a direction or two.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.rows import Rows
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import log
from msal_numpyro.sampler.assignments import log_masses
from msal_numpyro.sampler.blocks import map_blocks, total
from msal_numpyro.sampler.moves.adaptation import Adaptation, from_coordinates, to_coordinates
from msal_numpyro.sampler.moves.candidates import choose_index
from msal_numpyro.sampler.target import Target, log_prior

_CANDIDATES = 4
_STEP = 1.4  # in posterior standard deviations
_LAG, _SLOW_CORRELATION = 2, 0.55


def line_move(
    stream: streams.Stream,
    target: Target,
    components: Components,
    rows: Rows,
    adaptation: Adaptation,
) -> Components:
    """Along one of the learnt directions, if there are any. Leaves z and w stale."""
    which_stream, step_stream, pick_stream = streams.split(stream, 3)
    learnt = jnp.sum(jnp.any(adaptation.directions != 0, (1, 2)))

    def move() -> Components:
        direction = adaptation.directions[(streams.uniform(which_stream, ()) * learnt).astype(int)]
        steps = _STEP * streams.exchangeable_steps(step_stream, _CANDIDATES, (1, 1)) * direction
        coordinates = to_coordinates(target.variant, components) + steps[..., :-1]
        candidates, log_jacobian = from_coordinates(target, components, coordinates)
        log_weight = log_jacobian + log_prior(target, candidates)
        if target.concentration is not None:
            log_pi = jax.nn.log_softmax(jnp.log(components.pi) + steps[..., -1])
            candidates = candidates._replace(pi=jnp.exp(log_pi))
            log_weight += target.concentration * jnp.where(target.active(len(direction)), log_pi, 0)
        log_mass = log_weight.sum(-1) + _log_likelihood(target, candidates, rows)
        (chosen,), _ = choose_index(pick_stream, log_mass[:, None])
        return jax.tree.map(
            lambda new, old: new[chosen] if new.ndim > old.ndim else old, candidates, components
        )

    return lax.cond(learnt > 0, move, lambda: components)


def slow_directions(draws: Components, variant: Variant, most: int) -> np.ndarray:
    """(directions, G, d + 1): from warm-up draws (chains, draws, ...), in NumPy.

    These are the time-lagged independent components: each is the change in all coordinates that
    goes with one standard deviation of a combination that is slow to forget its value.
    """
    log_pi = np.log(draws.pi)[..., None]
    seen = np.concatenate(
        [to_coordinates(variant, draws), log_pi - log_pi.mean(-2, keepdims=True)], -1
    )
    flat = seen.reshape(*seen.shape[:2], -1)
    width, sd = flat.shape[-1], np.maximum(flat.std((0, 1)), 1e-300)
    flat = (flat - flat.mean((0, 1))) / sd
    early, late = (part.reshape(-1, width) for part in (flat[:, :-_LAG], flat[:, _LAG:]))
    if len(early) < 4 * width or not np.isfinite(flat).all():
        return np.zeros((0, *seen.shape[2:]))
    together, lagged = (
        (early.T @ early + late.T @ late) / 2 / len(early),
        early.T @ late / len(early),
    )
    values, vectors = linalg.eigh((lagged + lagged.T) / 2, together + 0.01 * np.eye(width))
    slow = vectors[:, values > _SLOW_CORRELATION + np.sqrt(width / len(early))][:, ::-1][:, :most]
    return (slow.T @ together * sd).reshape(-1, *seen.shape[2:])


def _log_likelihood(target: Target, candidates: Components, rows: Rows) -> Array:
    """Of each candidate mixture; minus infinity if any row breaks the guard."""

    def sums(block: Rows) -> Array:
        log_mass, forms = log_masses(target, candidates, block)
        size, top = candidates.mu.shape[-2], log_mass.max(-2)
        terms = top + log(jnp.sum(jnp.exp(log_mass - top[:, None]), -2))
        delta = jnp.where(target.active(size)[:, None], forms.delta[:, :size], jnp.inf)
        terms = jnp.where(delta.min(-2) < target.guard, -jnp.inf, terms)
        return jnp.sum(jnp.where(block.present, terms, 0), -1)

    return total(target, map_blocks(sums, rows))
