"""The sums over rows that the conjugate updates need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.rows import Rows, members, of_row, row_stretch
from msal_numpyro.sampler.blocks import map_blocks, total
from msal_numpyro.sampler.target import Target


class Statistics(NamedTuple):
    """Given z and w, a component is a regression of x on (1, w) with weights 1/w.

    - **gram** - (G, p + 2, p + 2), the sum of `u u' / w` for `u = (1, w, x - mu - w alpha)`.
      Residuals about the current fit keep their digits when 1/w is huge; x itself would not.
    - **counts**, **in_second_part** - (G,), each component's rows, and those in its second part.
    """

    gram: Array
    counts: Array
    in_second_part: Array | None

    @property
    def sum_of_w(self) -> Array:
        return self.gram[:, 1, 1]


def gather_statistics(target: Target, components: Components, rows: Rows) -> Statistics:
    """One pass over the rows."""
    size, p = components.mu.shape

    def sums(block: Rows) -> tuple[Array, Array | None]:
        member, w = members(block, size), block.w
        mu, alpha = (
            of_row(value.T[..., None], block.z) for value in (components.mu, components.alpha)
        )
        shrink, flags = 1 / row_stretch(target.variant, components, block.z, block.part), None
        if block.part is not None:
            flags = jnp.stack([member.sum(-1), (member & block.part).sum(-1)]).astype(w.dtype)
        u = jnp.concatenate([shrink[None], w[None], shrink * (block.x - mu) - w * alpha])
        weighted = jnp.where(member[:, None], u / w, 0).reshape(size * (p + 2), -1)
        return (weighted @ u.T).reshape(size, p + 2, p + 2), flags

    gram, flags = map_blocks(sums, rows)
    gram = total(target, gram)
    if flags is None:
        return Statistics(gram, jnp.round(gram[:, 1, 0]), None)
    return Statistics(gram, *total(target, flags))
