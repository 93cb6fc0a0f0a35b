"""The update of a contaminated mixture's own parameters, given z and which rows are outliers."""

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.parameters import Components
from msal_numpyro.numerics import streams
from msal_numpyro.sampler.metropolis import random_walk
from msal_numpyro.sampler.moves.marginal import log_likelihood
from msal_numpyro.sampler.rows import Members, Rows
from msal_numpyro.sampler.target import Statistics, Target, item, one_of

# Each step of an inflation costs a pass over its component's rows.
_INFLATION_STEPS = 2


def update_outliers(
    stream: streams.Stream,
    target: Target,
    components: Components,
    rows: Rows,
    members: Members,
    statistics: Statistics,
) -> Components:
    """Draw each share from its beta conditional, and move each inflation with w integrated out."""
    share_stream, inflation_stream = streams.split(stream, 2)
    prior = target.family_priors["outlier_share"]
    of_outliers = prior.concentration1 + statistics.outliers
    of_others = prior.concentration0 + statistics.counts - statistics.outliers
    gammas = streams.gamma(share_stream, jnp.stack([of_outliers, of_others]))
    # A share that rounded to 1 would give the ordinary rows a log probability of minus infinity.
    share = jnp.minimum(gammas[0] / gammas.sum(0), 1 - jnp.finfo(gammas.dtype).eps)

    def move_inflation(g: Array) -> Array:
        component = one_of(components, g)

        def log_density(log_inflation: Array) -> Array:
            inflation = jnp.exp(log_inflation)
            moved = component._replace(
                family_params=component.family_params | {"inflation": inflation}
            )
            log_prior = target.log_prior_of_log("inflation", inflation, g)
            return log_prior + log_likelihood(target, moved, rows, members, g)

        step_size = 4 / jnp.sqrt(1 + item(statistics.outliers, g))
        start = jnp.log(component.family_params["inflation"])
        step_stream = streams.branch(inflation_stream, g)
        return jnp.exp(random_walk(step_stream, log_density, start, step_size, _INFLATION_STEPS))

    inflation = target.for_components(move_inflation, components.family_params["inflation"])
    return components._replace(
        family_params=components.family_params | {"outlier_share": share, "inflation": inflation}
    )
