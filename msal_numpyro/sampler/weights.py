"""The update of the weights given z: of pi alone, of each group's, or of their regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, nn

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.row_weights import (
    COEFFICIENT_SCALE,
    COEFFICIENTS,
    GROUP_CONCENTRATION_RANGE,
)
from msal_numpyro.numerics import Array as AnyArray
from msal_numpyro.numerics import streams
from msal_numpyro.sampler.conjugate import update_weights
from msal_numpyro.sampler.logistic import move_coefficients
from msal_numpyro.sampler.metropolis import random_walk
from msal_numpyro.sampler.rows import Rows, tally
from msal_numpyro.sampler.target import Statistics, Target, item, with_item

# A Metropolis step here needs no pass over the rows, so a sweep takes several of each kind.
_PAIR_STEPS = 3
# The concentration is one number that ties all groups together, so it gets a few steps more.
_CONCENTRATION_STEPS = 4


class CommonWeights(NamedTuple):
    """All rows have the weights pi, which the components hold. So this is empty, and false."""

    def given_to(self, target: Target) -> Target:
        """Return the target as the other updates must see it."""
        return target

    def update(
        self,
        stream: streams.Stream,
        target: Target,
        components: Components,
        rows: Rows,
        used: Array,
        statistics: Statistics,
    ) -> tuple[Components, "Weights"]:
        """Return the components with a new pi, and the new state, given the first `used` rows."""
        return update_weights(stream, target, components, statistics), self

    def shifted(self, target: Target, pi: Array, shift: Array) -> tuple[Array, "Weights", Array]:
        """Add `shift` to the log weights. Return pi, the state, and the log prior of each."""
        if target.concentration is None:
            return pi, self, jnp.zeros_like(shift)
        log_pi = nn.log_softmax(target.masked(jnp.log(pi) + shift, -jnp.inf))
        return jnp.exp(log_pi), self, target.masked(target.concentration * log_pi)


class GroupWeights(NamedTuple):
    """Each group has its own weights, drawn around pi as `model/row_weights.py` states.

    Attributes:
        group_pi: (groups, G). Unused groups have no rows, and so change nothing.
        group_concentration: how closely they follow pi.
    """

    group_pi: AnyArray
    group_concentration: AnyArray

    def given_to(self, target: Target) -> Target:
        # Without a concentration, the other updates leave pi alone.
        return replace(target, concentration=None, log_group_pi=jnp.log(self.group_pi).T)

    def update(
        self,
        stream: streams.Stream,
        target: Target,
        components: Components,
        rows: Rows,
        used: Array,
        statistics: Statistics,
    ) -> tuple[Components, "Weights"]:
        """Move pi and the concentration with the groups' weights integrated out, then draw them."""
        pi_stream, concentration_stream, group_stream = streams.split(stream, 3)
        counts = _count_by_group(rows, used, *self.group_pi.shape).astype(components.pi.dtype)
        pi = _move_pi(pi_stream, target, components.pi, self.group_concentration, counts)
        concentration = _move_concentration(
            concentration_stream, target.masked(pi, 1), self.group_concentration, counts
        )
        group_pi = target.dirichlet(group_stream, concentration * pi + counts.T)
        return components._replace(pi=pi), GroupWeights(group_pi.astype(pi.dtype), concentration)

    def shifted(self, target: Target, pi: Array, shift: Array) -> tuple[Array, "Weights", Array]:
        """Leave the weights as they are, since no one shift suits all the groups."""
        return pi, self, jnp.zeros_like(shift)


class LogisticWeights(NamedTuple):
    """Each row has its own weights, by its predictors. pi is their mean over the rows.

    Attributes:
        coefficients: (terms, G). Unused terms are zero in every row, and so change nothing.
    """

    coefficients: AnyArray

    def given_to(self, target: Target) -> Target:
        return replace(target, concentration=None, coefficients=jnp.asarray(self.coefficients).T)

    def update(
        self,
        stream: streams.Stream,
        target: Target,
        components: Components,
        rows: Rows,
        used: Array,
        statistics: Statistics,
    ) -> tuple[Components, "Weights"]:
        """Move the components' coefficients in turn. No update reads pi, which is left stale."""
        moved = move_coefficients(stream, target, jnp.asarray(self.coefficients).T, rows, used)
        return components, LogisticWeights(moved.T)

    def shifted(self, target: Target, pi: Array, shift: Array) -> tuple[Array, "Weights", Array]:
        """Add `shift` to the intercepts, which still sum to zero."""
        shift = target.masked(shift - target.masked(shift).sum() / target.n_components)
        intercepts = self.coefficients[0] + shift
        moved = LogisticWeights(with_item(self.coefficients, 0, intercepts))
        return pi, moved, -((intercepts / COEFFICIENT_SCALE) ** 2) / 2


Weights = CommonWeights | GroupWeights | LogisticWeights
# These are the sites that any kind of weights adds to the mixture's.
WEIGHT_SITES = (*GroupWeights._fields, *LogisticWeights._fields)


def weights_among(values: Mapping[str, AnyArray]) -> Weights:
    """Return the state of the weights, from the values of the kernel's sites."""
    if COEFFICIENTS in values:
        return LogisticWeights(values[COEFFICIENTS])
    if "group_concentration" not in values:
        return CommonWeights()
    return GroupWeights._make(values[name] for name in GroupWeights._fields)


def _count_by_group(rows: Rows, used: Array, n_groups: int, capacity: int) -> Array:
    """Return (capacity, groups): how many rows each component has in each group."""
    assert rows.group is not None
    cell = jnp.where(rows.present, rows.z * n_groups + rows.group, capacity * n_groups)
    return tally(cell, used, capacity * n_groups + 1)[:-1].reshape(capacity, n_groups)


def _log_rising_factorial(start: Array, counts: Array) -> Array:
    """The Dirichlet-multinomial likelihood is a ratio of such terms."""
    return lax.lgamma(start + counts) - lax.lgamma(start)


def _move_pi(
    stream: streams.Stream, target: Target, pi: Array, concentration: Array, counts: Array
) -> Array:
    """Move each weight against another, chosen at random, by steps in their log ratio."""
    n_components = target.n_components
    prior_of_pi = jnp.asarray(target.concentration)
    # A weight is known better the more groups there are, and the more rows each has. This rough
    # measure of that sets only the step sizes, and must not depend on pi.
    expected = concentration * (counts.sum(1, keepdims=True) + 1) / (counts.sum() + 1)
    information = 1 + jnp.sum(1 / (1 / (1 + expected) + 1 / counts), 1)

    def move(g: Array, pi: Array) -> Array:
        partner_stream, walk_stream = streams.split(streams.branch(stream, g), 2)
        shift = 1 + (streams.uniform(partner_stream, ()) * (n_components - 1)).astype(int)
        h = (g + shift) % n_components
        per_component = pi, prior_of_pi, counts, information
        weights, prior, pair_counts, pair_information = (
            jnp.stack([item(array, g), item(array, h)]) for array in per_component
        )

        def pair_at(log_ratio: Array) -> Array:
            return weights.sum() * nn.sigmoid(jnp.stack([log_ratio, -log_ratio]))

        def log_density(log_ratio: Array) -> Array:
            # The Jacobian adds 1 to each power of the Dirichlet prior.
            pair = pair_at(log_ratio)
            of_counts = _log_rising_factorial(concentration * pair[:, None], pair_counts)
            return jnp.sum(prior * jnp.log(pair)) + of_counts.sum()

        start = jnp.log(weights[0] / weights[1])
        step_size = 2 * jnp.sqrt(jnp.sum(1 / pair_information))
        pair = pair_at(random_walk(walk_stream, log_density, start, step_size, _PAIR_STEPS))
        return with_item(with_item(pi, g, pair[0]), h, pair[1])

    return lax.fori_loop(0, (n_components > 1) * n_components, move, pi)


def _move_concentration(
    stream: streams.Stream, pi: Array, concentration: Array, counts: Array
) -> Array:
    """Take Metropolis steps of its logarithm, in which the prior is flat."""
    lowest, highest = GROUP_CONCENTRATION_RANGE

    def log_density(log_concentration: Array) -> Array:
        value = jnp.exp(log_concentration)
        of_cells = _log_rising_factorial(value * pi[:, None], counts)
        total = of_cells.sum() - _log_rising_factorial(value, counts.sum(0)).sum()
        return jnp.where((lowest <= value) & (value <= highest), total, -jnp.inf)

    step_size = 4 / jnp.sqrt(1 + jnp.sum(counts > 0, dtype=counts.dtype))
    start = jnp.log(concentration)
    return jnp.exp(random_walk(stream, log_density, start, step_size, _CONCENTRATION_STEPS))
