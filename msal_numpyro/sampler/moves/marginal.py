"""Metropolis-Hastings steps of each component, given z and with w integrated out.

Given w, the rows nearest to a location hold it in place, and the mixing distribution's parameters
are fixed by the w's themselves. Without w, both can move.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variants.mixing import Mixing
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.triangular import solve_left
from msal_numpyro.sampler.metropolis import accepts, symmetric_step
from msal_numpyro.sampler.moves import adaptation as adapting
from msal_numpyro.sampler.moves.adaptation import Adaptation, Approximation
from msal_numpyro.sampler.rows import Members, Rows, fold_members, rows_at
from msal_numpyro.sampler.target import Target, fill, item, one_of, where

# A location's posterior has heavier tails than its normal approximation.
_WIDENING = 1.1
# Steps of a location, in posterior standard deviations. The long ones cross between its modes.
_LOCATION_STEPS = (1.0, 8.0)
# Steps of a mixing parameter's logarithm. The rows tell a heavy tail far better than a light one.
_SHAPE_STEPS = (0.2, 1.2)
# Given w, a location's precision is a sum of 1 / w, whose variance is infinite up to this width.
_MAX_NARROW_COLUMNS = 4


class Steps(NamedTuple):
    """How many steps of each kind a sweep takes.

    Attributes:
        joint: of all coordinates, from their normal approximation.
        location: of mu, with the component's mean and covariance held.
        shape: of the mixing distribution's parameters, with the same held.
        line: of the whole mixture, along a slow direction.
    """

    joint: Array | int
    location: Array | int
    shape: Array | int
    line: Array | int


# The other proposals need a warm-up, so a short run takes only these steps.
PLAIN_STEPS = Steps(joint=0, location=0, shape=1, line=0)


def default_steps(p: int, mixing: Mixing) -> Steps:
    """Return the steps that give most effective draws for their cost, on a table of p columns.

    In a narrow table a location sticks to its nearest rows, and every move pays. In a wider one,
    each row tells its own w well and the plain sweep mixes as fast without the moves, unless the
    mixing distribution has parameters of its own. `python -m benchmarks.ablation` measures this.
    The moves work by integrating w out, so they gain nothing where w is constant.
    """
    if "w" in mixing.constants:
        return Steps(joint=0, location=0, shape=0, line=0)
    if p <= _MAX_NARROW_COLUMNS:
        return Steps(joint=2, location=1, shape=2, line=1)
    return Steps(joint=1 if mixing.sites else 0, location=0, shape=2, line=0)


def log_likelihood(
    target: Target, component: Components, rows: Rows, members: Members, g: Array
) -> Array:
    """Return that of component g's own rows; minus infinity if one of them breaks the guard."""

    def add(total: Array, index: Array, is_member: Array) -> Array:
        x = rows.x_in(component, g, index)
        density = target.log_density_in_part(component, x.T, rows_at(rows.outlier, index))
        return total + jnp.sum(jnp.where(is_member, density, 0))

    return target.total(fold_members(add, jnp.zeros(()), members, g))


def move_components(
    stream: streams.Stream,
    target: Target,
    components: Components,
    rows: Rows,
    members: Members,
    adaptation: Adaptation | None,
    steps: Steps,
) -> tuple[Components, Array]:
    """Take the joint, location and shape steps. This leaves w stale.

    Returns:
        The components, and (G, 2): their mean acceptance probabilities in the joint steps and in
        the shape steps, or NaN for a kind that was not taken.
    """
    last_location = steps.joint + steps.location
    last = last_location + (steps.shape if target.variant.mixing.sites else 0)

    def move(g: Array) -> tuple[Components, Array]:
        approximation = adaptation and item(adaptation.approximations, g)

        def step(
            number: Array, state: tuple[Components, Array, Array]
        ) -> tuple[Components, Array, Array]:
            # Step 0 only evaluates the current value, so that the density is compiled once.
            current, density, acceptance = state
            step_stream = streams.branch(streams.branch(stream, g), number)
            proposal_stream, test_stream = streams.split(step_stream, 2)
            is_joint = (number > 0) & (number <= steps.joint)
            of_location = (number > steps.joint) & (number <= last_location)

            def holding_moments() -> tuple[Components, Array]:
                root = approximation and of_location * jnp.nan_to_num(approximation.root)
                return _holding_moments(
                    proposal_stream, target, current, root, number > last_location
                )

            if approximation is None:
                proposal, log_ratio = holding_moments()
            else:
                proposal, log_ratio = lax.cond(
                    is_joint,
                    lambda: _joint(proposal_stream, target, current, approximation),
                    holding_moments,
                )
            proposed = target.log_prior(proposal._replace(hyper=components.hyper), g)
            proposed += log_likelihood(target, proposal, rows, members, g)
            log_ratio += proposed - density
            probability = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
            acceptance += jnp.stack([is_joint, number > last_location]) * probability
            accept = accepts(test_stream, log_ratio)
            return *where(accept, (proposal, proposed), (current, density)), acceptance

        start = one_of(components._replace(hyper=None), g), jnp.full((), -jnp.inf), jnp.zeros(2)
        moved, _, acceptance = lax.fori_loop(0, last + 1, step, start)
        return moved, acceptance / jnp.array([steps.joint, last - last_location])

    unmoved = components._replace(hyper=None), jnp.full((len(components.mu), 2), jnp.nan)
    moved, acceptance = fill((last > 0) * target.n_components, move, unmoved)
    return moved._replace(hyper=components.hyper), acceptance


def _joint(
    stream: streams.Stream, target: Target, current: Components, approximation: Approximation
) -> tuple[Components, Array]:
    """Propose a Crank-Nicolson step, which leaves the normal approximation invariant.

    Returns:
        The proposal, and the log of its Hastings ratio.
    """
    in_use = adapting.coordinates_in_use(target)
    root = _WIDENING * approximation.root
    here = adapting.to_coordinates(target.variant, current)
    white = solve_left(root, (in_use * (here - approximation.mean))[:, None])[:, 0]
    step_size = jnp.exp(approximation.log_step)
    noise = in_use * streams.normal(stream, white.shape)
    moved = jnp.sqrt(1 - step_size**2) * white + step_size * noise
    proposal = adapting.from_coordinates(target, current, here + jnp.sum(root * (moved - white), 1))
    log_jacobian = adapting.log_jacobian(target, proposal) - adapting.log_jacobian(target, current)
    return proposal, log_jacobian + jnp.sum(moved**2 - white**2) / 2


def _holding_moments(
    stream: streams.Stream, target: Target, current: Components, root: Array | None, of_shape: Array
) -> tuple[Components, Array]:
    """Propose a step that holds what the rows tell well: the mean and, if it can, the covariance.

    The location moves by `root`, the Cholesky factor of its approximate covariance, which may be
    zero. The mixing distribution's parameters move if `of_shape`.

    Returns:
        The proposal, and the log of its Jacobian.
    """
    length_stream, location_stream, shape_stream = streams.split(stream, 3)
    mixing = target.variant.mixing
    columns = target.columns
    length, power = streams.uniform(length_stream, (2,))
    family_params = dict(current.family_params)
    for number, name in enumerate(mixing.sites):
        step = symmetric_step(streams.branch(shape_stream, number))
        family_params[name] *= jnp.exp(of_shape * _log_uniform(length, *_SHAPE_STEPS) * step)
    old_spread = mixing.spread(current.family_params)
    spread = mixing.spread(family_params)

    # As the spread falls, alpha grows as a random power of it. The power 0 holds the location, 1
    # suits the prior, and 2 holds the third moments.
    log_growth = 2 * power * jnp.log(old_spread / spread)
    alpha = current.alpha * jnp.exp(log_growth)
    if root is not None:
        step_size = _log_uniform(length, *_LOCATION_STEPS) / jnp.sqrt(columns.n_features)
        noise = step_size * columns.normal(location_stream)
        alpha -= jnp.sum(root[: columns.width, : columns.width] * noise, 1) / spread
    whitener = target.scales.holding_covariance(
        current.whitener, old_spread * current.alpha, spread * alpha
    )
    mu = current.mu + (current.alpha - alpha)
    proposal = current._replace(mu=mu, alpha=alpha, whitener=whitener, family_params=family_params)
    return proposal, columns.n_features * log_growth


def _log_uniform(position: Array, lowest: float, highest: float) -> Array:
    return lowest * jnp.exp(position * math.log(highest / lowest))
