"""The quadratic forms that a SAL density needs, for a block of rows."""

from functools import reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.distributions.sal import sal_log_density
from msal_numpyro.numerics.elementary import inverse_root, log, stored
from msal_numpyro.sampler.blocks import of_row
from msal_numpyro.sampler.target import Components

# Up to here, products written out term by term beat a matrix product.
_LARGEST_UNROLLED = 5


class Forms(NamedTuple):
    """The arguments of `sal_log_density`; the last axis is the rows', or has length 1."""

    delta: Array
    tilt: Array
    phi: Array
    log_root_det: Array

    def of_row(self, z: Array) -> "Forms":
        """Those of each row's own component."""
        return Forms(*(of_row(form, z) for form in self))

    def inflated(self, p: int, inflation: Array) -> "Forms":
        """Those of `SAL(mu, sqrt(inflation) alpha, inflation sigma)`."""
        return self._replace(
            delta=self.delta / inflation,
            tilt=self.tilt * inverse_root(inflation),
            log_root_det=self.log_root_det + p / 2 * log(inflation),
        )

    def log_density(self, p: int) -> Array:
        return sal_log_density(p, *self)


def quadratic_forms(components: Components, x: Array) -> Forms:
    """The forms of the rows x, (p, rows), in every component: (..., G, rows)."""
    mu, whitener, p = components.mu, components.whitener, len(x)
    skew = jnp.sum(whitener * components.alpha[..., None, :], -1)
    if p <= _LARGEST_UNROLLED:
        gap = [_item(x, j, 0) - _item(mu, j, -1, keep=True) for j in range(p)]
        white = [
            reduce(
                add,
                (_item(_item(whitener, j, -2), k, -1, keep=True) * gap[k] for k in range(j + 1)),
            )
            for j in range(p)
        ]
        delta = reduce(add, (part * part for part in white))
        tilt = reduce(add, (white[j] * _item(skew, j, -1, keep=True) for j in range(p)))
    else:
        whitened = whitener @ (x - mu[..., None])
        delta = jnp.sum(whitened * whitened, -2)
        tilt = jnp.sum(whitened * skew[..., None], -2)
    phi = 2 + jnp.sum(skew * skew, -1, keepdims=True)
    return Forms(
        stored(delta),
        tilt,
        stored(phi),
        -jnp.sum(jnp.log(components.root_diagonal), -1, keepdims=True),
    )


def _item(array: Array, index: int, axis: int, keep: bool = False) -> Array:
    return lax.index_in_dim(array, index, axis % array.ndim, keepdims=keep)
