"""The update of the coefficients of the weights' multinomial logistic regression, given z.

Given the other components' coefficients, those of one component are the coefficients of a binary
logistic regression with an offset (Holmes and Held, 2006). They take a Metropolis-Hastings step
that is proposed from the normal approximation of one iteration of Newton's method (Gamerman, 1997).

In this file `coefficients` has the shape (G, terms), and `predictors` the shape (rows, terms).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.row_weights import COEFFICIENT_SCALE
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import log, matmul, stored
from msal_numpyro.numerics.triangular import cholesky, solve_left, solve_right
from msal_numpyro.sampler.metropolis import accepts
from msal_numpyro.sampler.rows import Rows, fold_rows
from msal_numpyro.sampler.target import Target, item, where, with_item


class _Expansion(NamedTuple):
    """One component's log posterior density, expanded to second order at a value.

    Attributes:
        root: the lower Cholesky factor of minus its Hessian.
        gradient: its gradient, divided by that factor.
    """

    value: Array
    log_density: Array
    root: Array
    gradient: Array

    def log_proposal(self, other: Array, length: Array) -> Array:
        """Return the log density, less a constant, of proposing `other` in a step this long."""
        noise = ((other - self.value) @ self.root - _drift(length) * self.gradient) / length
        return jnp.sum(jnp.log(jnp.diag(self.root)) - noise**2 / 2)


def log_total(
    target: Target, coefficients: Array, predictors: Array, without: Array | int = -1
) -> Array:
    """Return the logarithm of each row's total weight, perhaps `without` one component's."""

    def add(g: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        top, total = state
        log_weight = stored(jnp.where(g == without, -jnp.inf, predictors @ item(coefficients, g)))
        ratio = stored(jnp.exp(-jnp.abs(log_weight - top)))
        total = jnp.where(log_weight > top, total * ratio + 1, total + ratio)
        return jnp.maximum(log_weight, top), total

    zeros = jnp.zeros_like(predictors[:, 0])
    top, total = lax.fori_loop(
        0, target.n_components, add, (zeros + jnp.finfo(zeros.dtype).min, zeros)
    )
    return top + log(total)


def mean_weights(target: Target, coefficients: Array, rows: Rows, used: Array) -> Array:
    """Return (G,): the weights, averaged over the first `used` rows."""

    def add(sums: Array, block: Rows, _: Array) -> Array:
        predictors = block.further["predictors"]
        total = stored(log_total(target, coefficients, predictors))

        def of_component(g: Array) -> Array:
            weights = jnp.exp(predictors @ item(coefficients, g) - total)
            return item(sums, g) + jnp.sum(jnp.where(block.present, weights, 0))

        return target.for_components(of_component, sums)

    sums = fold_rows(add, jnp.zeros(len(coefficients)), rows, used)
    return jnp.maximum(sums / sums.sum(), jnp.finfo(sums.dtype).tiny)


def move_coefficients(
    stream: streams.Stream, target: Target, coefficients: Array, rows: Rows, used: Array
) -> Array:
    """Return new coefficients, which sum to zero over the components as the old ones do."""
    mean_stream, order_stream, stream = streams.split(stream, 3)
    n_terms = coefficients.shape[1]

    # Only the differences between the components count, so a random one is left as it is.
    held = (streams.uniform(order_stream, ()) * target.n_components).astype(int)

    def move(place: Array, coefficients: Array) -> Array:
        g = (held + place) % target.n_components
        length_stream, noise_stream, test_stream = streams.split(streams.branch(stream, g), 3)
        # Half of the steps are Newton's. The shorter ones suit a posterior that is far from normal.
        length = jnp.minimum(2 * streams.uniform(length_stream, ()), 1)
        noise = length * streams.normal(noise_stream, (n_terms,))

        def step(number: Array, here: _Expansion) -> _Expansion:
            # Step 0 only evaluates the current value, so that the expansion is compiled once.
            white = (number > 0) * (_drift(length) * here.gradient + noise)
            proposal = here.value + solve_right(white[None], here.root)[0]
            there = _expansion(target, with_item(coefficients, g, proposal), g, rows, used)
            log_ratio = there.log_density + there.log_proposal(here.value, length)
            log_ratio -= here.log_density + here.log_proposal(proposal, length)
            return where((number == 0) | accepts(test_stream, log_ratio), there, here)

        start = _Expansion(item(coefficients, g), jnp.zeros(()), jnp.eye(n_terms), 0 * noise)
        return with_item(coefficients, g, lax.fori_loop(0, 2, step, start).value)

    # With a mean over the components that is drawn from its prior, they are independent a priori.
    sd_of_mean = COEFFICIENT_SCALE / jnp.sqrt(target.n_components)
    coefficients += sd_of_mean * streams.normal(mean_stream, (n_terms,))
    coefficients = target.masked(lax.fori_loop(1, target.n_components, move, coefficients))
    return target.masked(coefficients - coefficients.sum(0) / target.n_components)


def _drift(length: Array) -> Array:
    """Return the part of Newton's step that leaves a normal invariant, with noise of this size."""
    return 1 - jnp.sqrt(1 - length**2)


def _expansion(
    target: Target, coefficients: Array, g: Array, rows: Rows, used: Array
) -> _Expansion:
    value = item(coefficients, g)

    def add(sums: tuple[Array, ...], block: Rows, _: Array) -> tuple[Array, ...]:
        predictors = block.further["predictors"]
        log_odds = stored(predictors @ value - log_total(target, coefficients, predictors, g))
        odds = stored(jnp.exp(-jnp.abs(log_odds)))
        probability = jnp.where(log_odds > 0, 1, odds) / (1 + odds)
        is_member = block.z == g
        log_likelihood = is_member * log_odds - jnp.maximum(log_odds, 0) - log(1 + odds)
        weighted = jnp.where(block.present, odds / (1 + odds) ** 2, 0) * predictors.T
        return (
            sums[0] + jnp.sum(jnp.where(block.present, log_likelihood, 0)),
            sums[1] + jnp.where(block.present, is_member - probability, 0) @ predictors,
            sums[2] + matmul(weighted, predictors),
        )

    precision = COEFFICIENT_SCALE**-2
    of_prior: tuple[Array, ...] = (
        -precision * value @ value / 2,
        -precision * value,
        precision * jnp.eye(len(value)),
    )
    log_density, gradient, information = fold_rows(add, of_prior, rows, used)
    root = cholesky(information)
    return _Expansion(value, log_density, root, solve_left(root, gradient[:, None])[:, 0])
