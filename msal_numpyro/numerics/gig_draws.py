"""Exact draws from the generalized inverse Gaussian law."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import inverse_root, log, polynomial, stored

# A round accepts about 0.85 of its values and never under 0.2: this bound is not met in practice.
_MOST_ROUNDS = 256
LANES = 16

Tangent = tuple[Array, Array]


def draw_gig(stream: streams.Stream, order: ArrayLike, phi: Array, chi: Array) -> Array:
    """Exact GIG draws, one for each element of `phi` and `chi`.

    About its mode, t = log w has the concave log density `-(rise h(t) + fall h(-t)) / 2` with
    h(t) = e^t - t - 1. As in Devroye (2014), it is sampled by rejection under a flat top with a
    tangent on each side.
    """
    if isinstance(order, float) and order in (0.5, -0.5, -1.5):
        return _draw_half_integer(stream, order, phi, chi)
    peak, rise, fall = peak_of_log(order, phi, chi)
    right = _tangent(rise, fall)
    left = right if isinstance(order, float) and order == 0 else _tangent(fall, rise)

    # A negative entry still waits for its draw. Invalid parameters do not wait, and give NaN.
    waiting = jnp.where(left[1] + right[1] < jnp.inf, -1, jnp.nan).astype(peak.dtype)
    growth = _until_accepted(stream, waiting, (rise, fall, left, right))
    return jnp.maximum(peak * jnp.abs(growth), jnp.finfo(peak.dtype).tiny)


def _until_accepted(stream: streams.Stream, waiting: Array, envelope: Any) -> Array:
    """Try every entry while many wait; of a long array, then one in each group of `LANES`."""
    folds = waiting.ndim == 1 and 2048 <= waiting.size <= 2**20 and waiting.size % LANES == 0

    def try_all(carry: tuple[int, Array]) -> tuple[int, Array]:
        attempt, kept = carry
        growth = _try(streams.branch(stream, attempt), *envelope)
        return attempt + 1, jnp.where(kept < 0, growth, kept)

    def many_wait(carry: tuple[int, Array]) -> Array:
        count = jnp.sum(jnp.where(carry[1] < 0, 1.0, 0))
        return (carry[0] < _MOST_ROUNDS) & (count > folds * waiting.size / 20)

    attempt, kept = lax.while_loop(many_wait, try_all, (0, waiting))
    if not folds:
        return kept
    groups = waiting.size // LANES
    place = jnp.arange(waiting.size, dtype=kept.dtype).reshape(LANES, groups)

    def next_waiting(kept: Array) -> Array:
        return reduce(jnp.maximum, list(jnp.where(kept < 0, place, -1)))

    def try_one_a_group(carry: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        attempt, kept, chosen = carry
        own = jax.tree.map(lambda a: a.at[chosen.astype(jnp.int32)].get(mode="clip"), envelope)
        kept = jnp.where(place == chosen, stored(_try(streams.branch(stream, attempt), *own)), kept)
        return attempt + 1, kept, next_waiting(kept)

    kept = kept.reshape(LANES, groups)
    return lax.while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & (carry[2].max() >= 0),
        try_one_a_group,
        (attempt, kept, next_waiting(kept)),
    )[1].ravel()


def _try(stream: streams.Stream, rise: Array, fall: Array, left: Tangent, right: Tangent) -> Array:
    """e^t for one draw from under the envelope, or -1 where it is refused."""
    (left_edge, left_scale), (right_edge, right_scale) = left, right
    position, height = (streams.uniform(part, rise.shape) for part in streams.split(stream, 2))
    position = stored(position)
    area = left_scale + left_edge + right_edge + right_scale
    from_left, from_right = position * area, (1 - position) * area
    on_left = from_left < left_scale
    envelope = jnp.where(on_left, from_left, from_right) / jnp.where(
        on_left, left_scale, right_scale
    )
    log_envelope = log(envelope)
    t = jnp.where(
        on_left, left_scale * log_envelope - left_edge, right_edge - right_scale * log_envelope
    )
    t = stored(jnp.where(envelope < 1, t, from_left - left_scale - left_edge))
    growth = stored(jnp.exp(t))
    accepted = log(height * jnp.minimum(envelope, 1)) <= _log_density(t, growth, rise, fall)
    return jnp.where(accepted, growth, -1)


def _draw_half_integer(stream: streams.Stream, order: float, phi: Array, chi: Array) -> Array:
    """Without rejection, from the inverse Gaussian law of Michael, Schucany and Haas (1976)."""
    noise, coin, extra, choice = streams.split(stream, 4)
    tiny = jnp.finfo(phi.dtype).tiny
    u = jnp.sqrt(jnp.maximum(phi * chi, tiny))
    half = streams.normal(noise, u.shape) ** 2 / (2 * u)
    root = 1 + half + jnp.sqrt(half) * jnp.sqrt(2 + half)
    larger = streams.uniform(coin, u.shape) * (1 + root) < 1
    ratio = jnp.where(larger == (order == -0.5), root, 1 / root)  # w / sqrt(chi / phi)
    if order == -1.5:
        # 1 / w has order 3/2: order 1/2, plus a chi-square of 1 or 2 degrees of freedom.
        two = streams.uniform(choice, u.shape) * (1 + u) < 1
        squares = 2 * streams.exponential(extra, u.shape), streams.normal(extra, u.shape) ** 2
        ratio = 1 / (ratio + jnp.where(two, *squares) / u)
    return jnp.maximum(u / phi * ratio, tiny)


def peak_of_log(order: ArrayLike, phi: Array, chi: Array) -> tuple[Array, Array, Array]:
    """The w at which the density of log w peaks, with phi w and chi / w there."""
    product = phi * chi
    tiny = jnp.finfo(jnp.result_type(product, float)).tiny
    larger = jnp.sqrt(jnp.maximum(product, tiny) + jnp.square(order)) + jnp.abs(order)
    smaller = jnp.maximum(product / larger, tiny)
    positive = jnp.asarray(order) >= 0
    peak = jnp.where(positive, larger, chi) / jnp.where(positive, phi, larger)
    return peak, jnp.where(positive, larger, smaller), jnp.where(positive, smaller, larger)


def _log_density(t: Array, growth: Array, rise: Array, fall: Array) -> Array:
    # The series keeps the digits that the direct form loses when the law is very concentrated.
    even = t * t * polynomial([1 / 2, 1 / 24], t * t)
    odd = t * t * t * polynomial([1 / 6, 1 / 120], t * t)
    small = jnp.abs(t) < (jnp.finfo(t.dtype).eps ** (1 / 6))
    up = jnp.where(small, even + odd, growth - t - 1)
    down = jnp.where(small, even - odd, 1 / growth + t - 1)
    return -(rise * up + fall * down) / 2


def _tangent(rise: Array, fall: Array) -> Tangent:
    """Where a tangent on the right meets the flat top, and its length of decay.

    Any point of contact gives a valid envelope. The best is where the log density is -1, which
    is found roughly for each of its two terms alone.
    """
    steep, gentle = 2 * inverse_root(rise), 2 * inverse_root(fall)
    by_rise = log(1 + steep + steep * steep / 2) + jnp.finfo(rise.dtype).eps
    by_fall = gentle * (1 + gentle * 0.45)
    t = stored(by_rise * inverse_root(1 + (by_rise / by_fall) ** 2))
    growth = jnp.exp(t)
    excess = jnp.where(t < 1e-4, t * (1 + t / 2), growth - 1)
    scale = 2 / (excess * (rise + fall / growth))
    return stored(t + _log_density(t, growth, rise, fall) * scale), scale
