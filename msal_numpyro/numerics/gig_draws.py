"""Exact draws from the generalised inverse Gaussian (GIG) distribution.

Its density is proportional to `w^(order - 1) exp(-(phi w + chi / w) / 2)`. Measured from its peak,
t = log w has the concave log density `-(rise h(t) + fall h(-t)) / 2`. Here h(t) = e^t - t - 1, and
`rise` and `fall` are `phi w` and `chi / w` at the peak. As in Devroye (2014), t is drawn by
rejection, from an envelope with a flat top and an exponential tail on each side.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import inverse_root, log, polynomial, stored

# A round accepts about 0.85 of its values and never under 0.2, so this bound is never reached.
_MAX_ROUNDS = 256
# A round over the whole array is wasteful once most entries have their draw. So when only about one
# in twenty still waits, a long array is divided into groups of this size, and each further round
# tries one waiting entry of each group.
_GROUP_SIZE = 16
_FEW_WAITING = 1 / 20
# A shorter array does not repay the grouping. Entries are numbered in floating point, and the
# upper bound keeps their numbers exact in float32.
_GROUPED_LENGTHS = (2048, 2**20)
# A draw of e^t is positive, so this marks an entry that has none yet.
_WAITING = -1


class _Tangent(NamedTuple):
    """One tail of the envelope: how far from the peak it starts, and its length of decay."""

    edge: Array
    scale: Array


class _Envelope(NamedTuple):
    """The log density of t, by its `rise` and `fall`, and the two tails that bound it."""

    rise: Array
    fall: Array
    left: _Tangent
    right: _Tangent


def draw_gig(stream: streams.Stream, order: ArrayLike, phi: Array, chi: Array) -> Array:
    """Return one draw for each element of `phi` and `chi`; NaN where they are invalid.

    Args:
        order: an array that broadcasts against them, or a plain number, which may be faster.
        phi, chi: positive arrays of one shape.
    """
    if isinstance(order, float) and order in (0.5, -0.5, -1.5):
        return _draw_half_integer(stream, order, phi, chi)
    peak, rise, fall = peak_of_log(order, phi, chi)
    right = _tangent(rise, fall)
    left = right if isinstance(order, float) and order == 0 else _tangent(fall, rise)
    # Invalid arguments give no finite envelope. Their entries start as NaN, and so never wait.
    start = jnp.where(left.scale + right.scale < jnp.inf, _WAITING, jnp.nan).astype(peak.dtype)
    growth = _until_accepted(stream, start, _Envelope(rise, fall, left, right))
    return jnp.maximum(peak * jnp.abs(growth), jnp.finfo(peak.dtype).tiny)


def peak_of_log(order: ArrayLike, phi: Array, chi: Array) -> tuple[Array, Array, Array]:
    """Return the w at which the density of log w peaks; and there `phi w` and `chi / w`.

    The last two are `rise` and `fall`. Their product is `phi chi`, and their difference is twice
    the order. So the larger is a sum and the smaller a quotient, and no digits cancel.
    """
    product = phi * chi
    tiny = jnp.finfo(jnp.result_type(product, float)).tiny
    larger = jnp.sqrt(jnp.maximum(product, tiny) + jnp.square(order)) + jnp.abs(order)
    smaller = jnp.maximum(product / larger, tiny)
    positive = jnp.asarray(order) >= 0
    peak = jnp.where(positive, larger, chi) / jnp.where(positive, phi, larger)
    return peak, jnp.where(positive, larger, smaller), jnp.where(positive, smaller, larger)


def _until_accepted(stream: streams.Stream, start: Array, envelope: _Envelope) -> Array:
    """Return a draw of e^t in the place of each entry of `start` that is waiting."""
    shortest, longest = _GROUPED_LENGTHS
    size = start.size
    is_grouped = start.ndim == 1 and shortest <= size <= longest and size % _GROUP_SIZE == 0
    left_to_groups = size * _FEW_WAITING if is_grouped else 0.0

    def try_all(state: tuple[int, Array]) -> tuple[int, Array]:
        attempt, kept = state
        growth = _try(streams.branch(stream, attempt), envelope)
        return attempt + 1, jnp.where(kept < 0, growth, kept)

    def many_wait(state: tuple[int, Array]) -> Array:
        attempt, kept = state
        count = jnp.sum(jnp.where(kept < 0, 1.0, 0))
        return (attempt < _MAX_ROUNDS) & (count > left_to_groups)

    attempt, kept = lax.while_loop(many_wait, try_all, (0, start))
    if not is_grouped:
        return kept
    # Each column is a group, and `place` is each entry's index in the original array.
    kept = kept.reshape(_GROUP_SIZE, -1)
    place = jnp.arange(size, dtype=kept.dtype).reshape(kept.shape)
    State = tuple[int, Array, Array]

    def next_waiting(kept: Array) -> Array:
        """Return the place of each group's last waiting entry, or -1 if it has none."""
        return reduce(jnp.maximum, list(jnp.where(kept < 0, place, -1)))

    def try_one_in_each_group(state: State) -> State:
        attempt, kept, chosen = state
        of_chosen = jax.tree.map(
            lambda a: a.at[chosen.astype(jnp.int32)].get(mode="clip"), envelope
        )
        kept = jnp.where(
            place == chosen, stored(_try(streams.branch(stream, attempt), of_chosen)), kept
        )
        return attempt + 1, kept, next_waiting(kept)

    def any_waits(state: State) -> Array:
        attempt, _, chosen = state
        return (attempt < _MAX_ROUNDS) & (chosen.max() >= 0)

    state = attempt, kept, next_waiting(kept)
    _, kept, _ = lax.while_loop(any_waits, try_one_in_each_group, state)
    return kept.ravel()


def _try(stream: streams.Stream, envelope: _Envelope) -> Array:
    """Return e^t for one draw from under the envelope, or `_WAITING` where it is refused."""
    rise, fall, left, right = envelope
    position_stream, test_stream = streams.split(stream, 2)
    # Invert the envelope's distribution function. In an exponential tail, the area beyond a point
    # is the envelope's value there times the length of decay. On the flat top `bound` exceeds 1.
    position = stored(streams.uniform(position_stream, rise.shape))
    area = left.scale + left.edge + right.edge + right.scale
    from_left = position * area
    from_right = (1 - position) * area
    on_left = from_left < left.scale
    bound = jnp.where(on_left, from_left, from_right) / jnp.where(on_left, left.scale, right.scale)
    log_bound = log(bound)
    in_tail = jnp.where(
        on_left, left.scale * log_bound - left.edge, right.edge - right.scale * log_bound
    )
    t = stored(jnp.where(bound < 1, in_tail, from_left - left.scale - left.edge))
    growth = stored(jnp.exp(t))
    level = streams.uniform(test_stream, rise.shape) * jnp.minimum(bound, 1)
    return jnp.where(log(level) <= _log_density(t, growth, rise, fall), growth, _WAITING)


def _draw_half_integer(stream: streams.Stream, order: float, phi: Array, chi: Array) -> Array:
    """Draw without rejection, by the inverse Gaussian method of Michael, Schucany and Haas (1976).

    The order -1/2 is the inverse Gaussian distribution, and 1/2 is that of its reciprocal.
    """
    noise_stream, root_stream, square_stream, choice_stream = streams.split(stream, 4)
    tiny = jnp.finfo(phi.dtype).tiny
    u = jnp.sqrt(jnp.maximum(phi * chi, tiny))
    # The ratio of w to sqrt(chi / phi) is one of the two roots of a quadratic, whose product is 1.
    half = streams.normal(noise_stream, u.shape) ** 2 / (2 * u)
    root = 1 + half + jnp.sqrt(half) * jnp.sqrt(2 + half)
    is_larger = streams.uniform(root_stream, u.shape) * (1 + root) < 1
    ratio = jnp.where(is_larger == (order == -0.5), root, 1 / root)
    if order == -1.5:
        # Here 1 / w has the order 3/2. That is a draw of order 1/2, plus a chi-squared draw with
        # one or two degrees of freedom. Only one of those is used, so they can share a stream.
        has_two = streams.uniform(choice_stream, u.shape) * (1 + u) < 1
        with_two = 2 * streams.exponential(square_stream, u.shape)
        with_one = streams.normal(square_stream, u.shape) ** 2
        ratio = 1 / (ratio + jnp.where(has_two, with_two, with_one) / u)
    return jnp.maximum(u / phi * ratio, tiny)


def _log_density(t: Array, growth: Array, rise: Array, fall: Array) -> Array:
    """Return the log density of t, which is 0 at the peak. `growth` is e^t."""
    # Near the peak the series of h keeps the digits that its direct form would lose.
    even = t * t * polynomial([1 / 2, 1 / 24], t * t)
    odd = t * t * t * polynomial([1 / 6, 1 / 120], t * t)
    small = jnp.abs(t) < (jnp.finfo(t.dtype).eps ** (1 / 6))
    up = jnp.where(small, even + odd, growth - t - 1)
    down = jnp.where(small, even - odd, 1 / growth + t - 1)
    return -(rise * up + fall * down) / 2


def _tangent(rise: Array, fall: Array) -> _Tangent:
    """Return the right tail of the envelope. With its arguments swapped, return the left.

    Any point of contact gives a valid envelope, so the constants here affect only the speed. The
    best is where the log density is -1. That is found roughly for each of its two terms alone.
    """
    steep = 2 * inverse_root(rise)
    gentle = 2 * inverse_root(fall)
    by_rise = log(1 + steep + steep * steep / 2) + jnp.finfo(rise.dtype).eps
    by_fall = gentle * (1 + gentle * 0.45)
    # The point of contact is a smooth minimum of the two.
    t = stored(by_rise * inverse_root(1 + (by_rise / by_fall) ** 2))
    growth = jnp.exp(t)
    # The length of decay is -1 over the log density's slope at t. `excess` is expm1(t).
    excess = jnp.where(t < 1e-4, t * (1 + t / 2), growth - 1)
    scale = 2 / (excess * (rise + fall / growth))
    return _Tangent(stored(t + _log_density(t, growth, rise, fall) * scale), scale)
