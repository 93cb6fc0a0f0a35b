"""The updates of the submodels' parameters, given z and w."""

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.model.submodels.submodel import Observations
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.elementary import matmul
from msal_numpyro.numerics.fusing import fused
from msal_numpyro.numerics.triangular import cholesky, solve_right
from msal_numpyro.sampler.guard import apply_guard
from msal_numpyro.sampler.metropolis import accepts
from msal_numpyro.sampler.rows import SMALL_BLOCK, Members, Rows, fold_members, rows_at
from msal_numpyro.sampler.target import Target, one_of, where


def update_submodels(
    stream: streams.Stream, target: Target, components: Components, rows: Rows, members: Members
) -> Components:
    """Return the components with new values of every submodel."""
    for number, kind in enumerate(target.variant.observations, 1):
        values = fused(
            _draw, streams.branch(stream, number), target, kind, components, rows, members
        )
        components = components.with_values(kind.site, values)
    if components.slopes is not None:
        drawn = fused(_move_slopes, streams.branch(stream, 0), target, components, rows, members)
        components = fused(apply_guard, target, rows, members, drawn, components)[0]
    return components


def _draw(
    stream: streams.Stream,
    target: Target,
    kind: Observations,
    components: Components,
    rows: Rows,
    members: Members,
) -> Array:
    """Return (G, terms): a conjugate draw for each component, given the totals of its rows."""
    values = components.submodel_params[kind.site]

    def add(total: Array, index: Array, is_member: Array) -> Array:
        data = rows_at(rows.further[kind.field], index).astype(total.dtype)
        return total + is_member.astype(total.dtype) @ data

    def draw(g: Array) -> Array:
        totals = target.total(fold_members(add, jnp.zeros_like(values[0]), members, g, SMALL_BLOCK))
        return kind.draw(streams.branch(stream, g), target.submodel_priors[kind.site], totals)

    return target.for_components(draw, values)


def _move_slopes(
    stream: streams.Stream, target: Target, components: Components, rows: Rows, members: Members
) -> Components:
    """Draw each component's slopes from their normal conditional, about its own mean regressors.

    A Cauchy prior is a normal one with a gamma precision, which is drawn first, given the slope.

    With mu held instead, a component whose regressors lie to one side could hardly turn. So mu
    follows, and a Metropolis test allows for the slight change in its prior.
    """
    prior = target.submodel_priors[Regression.site]
    n_terms, width = prior.shape

    def move(g: Array) -> Components:
        component = one_of(components, g)

        def add(sums: Array, index: Array, is_member: Array) -> Array:
            regressors, w, outlier = rows_at(
                (rows.further[Regression.field], rows.w, rows.outlier), index
            )
            part = target.variant.outliers.part_of_rows(component.family_params, outlier)
            skew = w * part.inflation**0.5 * component.alpha[:, None]
            residual = (rows.x_in(component, g, index) - component.mu).T - skew
            design = jnp.concatenate([jnp.ones_like(w)[None], regressors.T])
            weighted = jnp.where(is_member, design / (w * part.inflation), 0)
            return sums + matmul(weighted, jnp.concatenate([design, residual]).T)

        zeros = jnp.zeros((1 + n_terms, 1 + n_terms + width))
        sums = target.total(fold_members(add, zeros, members, g, SMALL_BLOCK))
        mean = sums[1:, 0] / jnp.maximum(sums[0, 0], jnp.finfo(sums.dtype).tiny)
        centred = sums[1:, 1:] - mean[:, None] * sums[0, 1:]

        prior_stream, noise_stream, test_stream = streams.split(streams.branch(stream, g), 3)
        of_prior = (
            2
            * streams.exponential(prior_stream, prior.shape)
            * prior
            / (1 + prior * component.slopes**2)
        )

        # The step is normal. A padded slope gets the precision 1, and is then left at 0.
        of_row = component.whitener.T @ component.whitener
        precision = jnp.kron(centred[:, :n_terms], of_row)
        root = cholesky(precision + jnp.diag(jnp.where(prior > 0, of_prior, 1).ravel()))
        information = centred[:, n_terms:] @ of_row - of_prior * component.slopes
        white = solve_right(information.reshape(1, -1), root, transpose=True)
        step = solve_right(white + streams.normal(noise_stream, white.shape), root)
        step = jnp.where(prior > 0, step.reshape(prior.shape), 0)

        proposal = component.with_values(Regression.site, component.slopes + step)
        proposal = proposal._replace(mu=component.mu - mean @ step)
        new, old = (target.prior.log_density(target, one, g) for one in (proposal, component))
        return where(accepts(test_stream, new - old), proposal, component)._replace(hyper=None)

    moved = target.for_components(move, components._replace(hyper=None))
    return moved._replace(hyper=components.hyper)
