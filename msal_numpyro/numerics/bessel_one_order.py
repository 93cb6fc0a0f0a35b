"""log K at many arguments and one order, which is known only when the program runs.

That is the sampler's case: it takes one component at a time, and one program serves any number of
columns. A single order lets it choose one method, where `log_bessel_k` must evaluate all of them.
These functions are not differentiable in the order.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.numerics.bessel import log_bessel_k, order_half_pair, order_zero_pair, raise_order
from msal_numpyro.numerics.bessel_any_order import small_order_pair
from msal_numpyro.numerics.debye import LARGE_ORDER, log_k_of_large_order
from msal_numpyro.numerics.elementary import log, polynomial, stored


@jax.jit
def log_k_of_order_zero_or_half(order: Array, x: Array) -> Array:
    """Return log K for an order of 0 or of magnitude 1/2, which need no recurrence."""
    return lax.cond(order == 0, lambda: log_bessel_k(0, x), lambda: log_bessel_k(0.5, x))


@jax.jit
def log_k_of_half_integer_order(order: Array, x: Array) -> Array:
    """Return log K for an order that is a multiple of 1/2, as SAL's always is."""
    order = jnp.abs(order)
    lowest = order % 1
    pair = lax.cond(lowest > 0, order_half_pair, order_zero_pair, x)
    return _raised(lowest, order, x, *pair)


@jax.jit
def log_k_of_real_order(order: Array, x: Array) -> Array:
    """Return log K for any real order."""
    order = jnp.abs(order)
    lowest = order - jnp.round(order)
    return lax.cond(
        order >= LARGE_ORDER,
        lambda: log_k_of_large_order(order, x, jnp, log, polynomial),
        lambda: _raised(lowest, order, x, *small_order_pair(lowest, x)),
    )


def _raised(
    lowest: Array, order: Array, x: Array, first: Array, x_times_second: Array, exponent: Array
) -> Array:
    """Return log K at `order`, from a pair at `lowest` such as `order_zero_pair` returns."""
    steps = jnp.round(order - lowest).astype(jnp.int32)
    scaled, _ = raise_order(lowest, steps, x, first, x_times_second)
    return log(scaled) - exponent - steps * log(stored(x / (x + order + 1)))
