"""The rows' quadratic forms in every component, in NumPy or JAX."""

from functools import reduce
from operator import add
from typing import Any

from msal_numpyro.model.lazy import jax
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variants.weights import WeightLaw
from msal_numpyro.numerics.density import NUMPY, Forms, Functions, functions_for

# Up to here, XLA runs products that are written out term by term faster than a matrix product.
_LARGEST_UNROLLED = 5


def quadratic_forms(law: WeightLaw, components: Components, x: Any) -> Forms:
    """For x of shape (p, rows): (..., G, rows), or (..., G, 1) where the row does not matter."""
    mu, whitener, p = components.mu, components.whitener, len(x)
    f = functions_for(mu if functions_for(x) is NUMPY else x)
    skew = (whitener * components.alpha[..., None, :]).sum(-1)
    if f is not NUMPY and p <= _LARGEST_UNROLLED:
        gap = [_item(x, j, 0) - _item(mu, j, -1, keep=True) for j in range(p)]
        rows = [_item(whitener, j, -2) for j in range(p)]
        white = [
            reduce(add, (_item(row, k, -1, keep=True) * gap[k] for k in range(j + 1)))
            for j, row in enumerate(rows)
        ]
        delta = reduce(add, (part * part for part in white))
        tilt = reduce(add, (white[j] * _item(skew, j, -1, keep=True) for j in range(p)))
    else:
        whitened = whitener @ (x - mu[..., None])
        delta, tilt = (_dot(f, whitened, other) for other in (whitened, skew[..., None]))
    shape = law.shape(components)
    shape = None if shape is None else shape[..., None]
    phi = 2 * (1 if shape is None else shape) + (skew * skew).sum(-1, keepdims=True)
    log_root_det = -f.xp.log(components.root_diagonal).sum(-1, keepdims=True)
    return Forms(f.stored(delta), tilt, f.stored(phi), log_root_det, shape)


def _dot(f: Functions, one: Any, other: Any) -> Any:
    """Over the columns. XLA fuses a sum of products, where NumPy would store them."""
    return f.xp.einsum("...jn,...jn->...n", one, other) if f is NUMPY else (one * other).sum(-2)


def _item(array: Any, index: int, axis: int, keep: bool = False) -> Any:
    return jax.lax.index_in_dim(array, index, axis % array.ndim, keepdims=keep)
