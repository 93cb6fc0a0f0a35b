"""The sums over rows that the conjugate updates need."""

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.parameters import Components
from msal_numpyro.numerics.elementary import matmul
from msal_numpyro.sampler.rows import SMALL_BLOCK, Members, Rows, fold_members, rows_at
from msal_numpyro.sampler.target import Statistics, Target, one_of


def gather_statistics(
    target: Target, components: Components, rows: Rows, members: Members
) -> Statistics:
    """Return the statistics, from one pass over each component's rows on each device."""
    capacity, width = components.mu.shape

    def of_component(g: Array) -> tuple[Array, Array]:
        component = one_of(components, g)
        c = target.prior.intercept_at(target.variant.mixing.spread(component.family_params))

        def add(sums: tuple[Array, Array], index: Array, is_member: Array) -> tuple[Array, Array]:
            x = rows.x_in(component, g, index)
            w, outlier = rows_at((rows.w, rows.outlier), index)
            # An outlier, shrunk towards mu, counts as an ordinary row.
            inflation = target.variant.outliers.part_of_rows(
                component.family_params, outlier
            ).inflation
            shrink = jnp.ones_like(w) * inflation**-0.5
            residual = shrink * (x - component.mu).T - w * component.alpha[:, None]
            of_alpha = target.variant.mixing.regressor_of_alpha(w, c * shrink)
            u = jnp.concatenate([shrink[None], of_alpha[None], residual])
            terms = jnp.stack([w, 1 / w, jnp.zeros_like(w) if outlier is None else outlier])
            gram = sums[0] + matmul(jnp.where(is_member, u / w, 0), u.T)
            return gram, sums[1] + jnp.sum(jnp.where(is_member, terms, 0), 1)

        zeros = jnp.zeros((width + 2, width + 2)), jnp.zeros(3)
        return fold_members(add, zeros, members, g, SMALL_BLOCK)

    empty = jnp.zeros((capacity, width + 2, width + 2)), jnp.zeros((capacity, 3))
    gram, sums = target.total(target.for_components(of_component, empty))
    return Statistics(gram, target.total(members.size).astype(gram.dtype), *sums.T)


def eliminated(gram: Array, index: int) -> Array:
    """Return the Gram matrices with one regressor integrated out, by a Schur complement."""
    column = gram[..., index]
    return gram - outer(column) / gram[..., index, index, None, None]


def outer(vectors: Array) -> Array:
    """Return each vector times its transpose."""
    return vectors[..., :, None] * vectors[..., None, :]
