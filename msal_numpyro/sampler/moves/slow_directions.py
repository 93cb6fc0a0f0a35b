"""Move the whole mixture along a slow direction, with both z and w integrated out.

Where components overlap, z and the parameters hold each other back; and a location with two modes
differs between them in alpha and sigma too. Either way the slow part is a direction or two.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics import streams
from msal_numpyro.sampler.assignments import Assignments
from msal_numpyro.sampler.metropolis import accepts, symmetric_step
from msal_numpyro.sampler.moves import adaptation as adapting
from msal_numpyro.sampler.target import Target, fill, item, one_of, where
from msal_numpyro.sampler.weights import Weights

# In posterior standard deviations: the best random-walk step in one dimension is about this long.
_STEP_SIZE = 1.8
# Correlations are taken over this many draws, in which the ordinary directions have forgotten.
_LAG = 2
# Above this correlation, under one draw in seven is effective: too few for the first run.
_SLOW_CORRELATION = 0.55


def move_along_directions(
    stream: streams.Stream,
    target: Target,
    components: Components,
    weights: Weights,
    directions: Array,
    steps: Array | int,
    assign: Callable[[streams.Stream, Components, Weights], Assignments],
    blank: Assignments,
) -> tuple[Components, Weights, Assignments, Array]:
    """Take Metropolis steps along the learned directions, if there are any, and draw z.

    The pass over the rows that draws z also gives the likelihood. So `assign` is called once at the
    current value and once at each proposal, and z is that of the value which is kept. `blank` is
    any value of the shape that it returns.

    Returns:
        The components, the weights, z, and the fraction of steps accepted; NaN if none.
    """
    learned = jnp.sum(jnp.any(directions != 0, (1, 2)))
    steps = jnp.where(learned > 0, steps, 0)
    State = tuple[Components, Weights, Assignments, Array, Array]

    def step(number: Array, state: State) -> State:
        current, weights, _, density, n_accepted = state
        which, length, assign_stream, test_stream = streams.split(streams.branch(stream, number), 4)
        direction = item(directions, (streams.uniform(which, ()) * learned).astype(jnp.int32))
        shift = (number > 0) * _STEP_SIZE * symmetric_step(length) * direction

        def shifted(g: Array) -> tuple[Components, Array]:
            component = one_of(current, g)
            here = adapting.to_coordinates(target.variant, component)
            moved = adapting.from_coordinates(target, component, here + item(shift, g)[:-1])
            log_prior = target.log_prior(moved._replace(hyper=components.hyper), g)
            return moved, log_prior + adapting.log_jacobian(target, moved)

        unmoved = current, jnp.zeros(len(shift))
        proposal, log_prior = fill((steps > 0) * target.n_components, shifted, unmoved)
        pi, new_weights, of_weights = weights.shifted(target, current.pi, shift[:, -1])
        proposal = proposal._replace(pi=pi)
        log_prior += of_weights
        assigned = assign(assign_stream, proposal, new_weights)
        proposed = log_prior.sum() + assigned.log_likelihood
        accept = (number == 0) | accepts(test_stream, proposed - density)
        new = proposal, new_weights, assigned, proposed, n_accepted + (number > 0)
        return where(accept, new, state)

    plain = components._replace(hyper=None)
    start = plain, weights, blank, jnp.zeros(()), jnp.zeros(())
    moved, weights, assignments, _, n_accepted = lax.fori_loop(0, steps + 1, step, start)
    return moved._replace(hyper=components.hyper), weights, assignments, n_accepted / steps


def find_slow_directions(draws: Components, variant: Variant) -> np.ndarray:
    """Find up to `MAX_DIRECTIONS` in warm-up draws with the leading axes (chains, draws), in NumPy.

    These are the time-lagged independent components (Molgedey and Schuster, 1994). Each is the
    change in all coordinates that goes with one standard deviation of a slow combination of them.

    Returns:
        An array of shape (directions, G, d + 1), with the slowest first.
    """
    log_pi = np.log(draws.pi)[..., None]
    log_pi -= log_pi.mean(-2, keepdims=True)
    coordinates = np.concatenate([adapting.to_coordinates(variant, draws), log_pi], -1)
    varies = np.ptp(coordinates, (0, 1)) > 0
    flat = coordinates[:, :, varies]
    sd = flat.std((0, 1))
    flat = (flat - flat.mean((0, 1))) / sd
    early = flat[:, :-_LAG].reshape(-1, len(sd))
    late = flat[:, _LAG:].reshape(-1, len(sd))
    if len(early) < 4 * len(sd) or not np.isfinite(flat).all():
        return np.zeros((0, *varies.shape))
    covariance = (early.T @ early + late.T @ late) / 2 / len(early)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance + 0.01 * np.eye(len(sd))))
    lagged = whitener @ (early.T @ late / len(early)) @ whitener.T
    correlations, vectors = np.linalg.eigh((lagged + lagged.T) / 2)
    # The largest sample correlation exceeds the true one by about this much.
    is_slow = correlations > _SLOW_CORRELATION + np.sqrt(len(sd) / len(early))
    slow = vectors[:, is_slow][:, ::-1][:, : adapting.MAX_DIRECTIONS]
    directions = np.zeros((slow.shape[1], *varies.shape))
    directions[:, varies] = slow.T @ whitener @ covariance * sd
    return directions
