"""The update of z with w integrated out, and then of w."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import Components
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.component_density import QuadraticForms
from msal_numpyro.numerics.elementary import log, matmul, stored
from msal_numpyro.sampler.logistic import log_total
from msal_numpyro.sampler.rows import Rows, fold_rows, log_weight_of, put_rows, rows_at
from msal_numpyro.sampler.target import Target, item, one_of, with_item

# This is added to a row's log density in any component whose location is closer than the guard
# allows. It is finite so that the row can still be assigned if a chain starts with every location
# on it.
_GUARD_PENALTY = -1e10


class Assignments(NamedTuple):
    """A draw of z, and what the pass over the rows learned on the way.

    Attributes:
        choice: each row's component g; for an outlier, g plus the padded number of components.
        delta: each row's squared Mahalanobis distance from that component's location.
        log_likelihood: of the table, with z and w integrated out.
        nearest: (G,), the least squared Mahalanobis distance from each location to any row.
    """

    choice: Array
    delta: Array
    log_likelihood: Array
    nearest: Array


class _Choice(NamedTuple):
    """For a block of rows, the choice among the components seen so far.

    Their total probability is `exp(top) * total`, where `top` is the largest log probability.
    """

    choice: Array
    delta: Array
    top: Array
    total: Array

    def considering(
        self, stream: streams.Stream, option: Array, delta: Array, log_mass: Array
    ) -> "_Choice":
        """Switch to `option` with probability equal to its share of the total mass so far.

        Doing so for each option in turn gives a categorical draw (weighted reservoir sampling).
        """
        is_top = log_mass > self.top
        ratio = stored(jnp.exp(-jnp.abs(log_mass - self.top)))
        total = jnp.where(is_top, self.total * ratio + 1, self.total + ratio)
        switch = stored(streams.uniform(stream, delta.shape) * total) < jnp.where(is_top, 1, ratio)
        return _Choice(
            jnp.where(switch, option, self.choice),
            jnp.where(switch, delta, self.delta),
            jnp.maximum(log_mass, self.top),
            total,
        )


def draw_assignments(
    stream: streams.Stream, target: Target, components: Components, rows: Rows, used: Array
) -> Assignments:
    """Draw each of the first `used` rows' component, and whether it is an outlier."""
    capacity = len(components.mu)

    def of_block(done: Assignments, block: Rows, first: Array) -> Assignments:
        x = block.x.T
        is_shared = not target.scales.per_component and not block.has_offsets
        white_x = matmul(components.whitener[0], x) if is_shared else None

        def consider(g: Array, state: tuple[_Choice, Array]) -> tuple[_Choice, Array]:
            chosen, nearest = state
            component = one_of(components, g)
            forms = quadratic_forms(
                component, block.x_in(component, g).T if block.has_offsets else x, white_x
            )
            log_weight = log_weight_of(target, block, component, g)
            log_weight += jnp.where(forms.delta < target.guard, _GUARD_PENALTY, 0)
            for number, part in enumerate(target.variant.outliers.parts(component.family_params)):
                density = target.log_density(component, forms, part.inflation)
                option = (g + number * capacity).astype(jnp.int32)
                chosen = chosen.considering(
                    streams.branch(streams.branch(stream, first), option),
                    option,
                    forms.delta,
                    log_weight + jnp.log(part.probability) + density,
                )
            least = jnp.min(jnp.where(block.present, forms.delta, jnp.inf))
            return chosen, with_item(nearest, g, jnp.minimum(item(nearest, g), least))

        zeros = jnp.zeros_like(block.w)
        nothing = _Choice(jnp.zeros_like(block.z), zeros + 1, zeros + jnp.finfo(x.dtype).min, zeros)
        chosen, nearest = lax.fori_loop(0, target.n_components, consider, (nothing, done.nearest))
        of_rows = chosen.top + log(chosen.total)
        if target.coefficients is not None:
            of_rows -= log_total(target, target.coefficients, block.further["predictors"])
        log_likelihood = jnp.sum(jnp.where(block.present, of_rows, 0))
        choice, delta = put_rows((done.choice, done.delta), first, (chosen.choice, chosen.delta))
        return Assignments(choice, delta, done.log_likelihood + log_likelihood, nearest)

    start = Assignments(rows.z, rows.w, jnp.zeros(()), jnp.full(capacity, jnp.inf))
    found = fold_rows(of_block, start, rows, used)
    return found._replace(
        log_likelihood=target.total(found.log_likelihood), nearest=target.minimum(found.nearest)
    )


def draw_w(
    stream: streams.Stream,
    target: Target,
    components: Components,
    rows: Rows,
    used: Array,
    assignments: Assignments,
) -> Rows:
    """Return the rows with these assignments, and with w drawn from its GIG conditional."""
    capacity = len(components.mu)
    p = target.columns.n_features
    # Until w is drawn, its field carries each row's delta, so that `fold_rows` slices that too.
    rows = rows._replace(z=assignments.choice, w=assignments.delta)
    if rows.outlier is not None:
        rows = rows._replace(z=rows.z % capacity, outlier=rows.z >= capacity)
    skewness = jnp.sum(jnp.sum(components.whitener * components.alpha[:, None], -1) ** 2, -1)

    def of_block(w: Array, block: Rows, first: Array) -> Array:
        values, row_skewness = rows_at((components.family_params, skewness), block.z)
        inflation = target.variant.outliers.part_of_rows(values, block.outlier).inflation
        forms = QuadraticForms(jnp.where(block.present, block.w, 1), 0, stored(row_skewness), 0)
        of_w = target.variant.mixing.conditional(values, forms.inflated(p, inflation), p)
        drawn = target.variant.mixing.draw_conditional(streams.branch(stream, first), of_w)
        return put_rows(w, first, drawn)

    return rows._replace(w=fold_rows(of_block, jnp.ones_like(rows.w), rows, used))
