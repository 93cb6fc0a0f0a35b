"""The updates of a contaminated mixture's share of outliers and their inflation."""

import jax.numpy as jnp

from msal_numpyro.numerics import streams
from msal_numpyro.sampler.moves.candidates import exchangeable_steps, pick_candidate
from msal_numpyro.sampler.statistics import Statistics
from msal_numpyro.sampler.target import Components, Rows, Target

_CANDIDATES = 4


def update_contamination(
    stream: streams.Stream,
    target: Target,
    components: Components,
    rows: Rows,
    statistics: Statistics,
) -> Components:
    """Draw the shares, and move the inflations with w integrated out: w is stale afterwards."""
    prior, outliers = target.prior, statistics.outliers
    if outliers is None or components.inflation is None:
        return components
    assert prior.outlier_share is not None and prior.inflation is not None
    share_stream, step_stream, pick_stream = streams.split(stream, 3)
    counts = jnp.stack([outliers, statistics.counts - outliers])
    mass = streams.gamma(share_stream, prior.outlier_share + counts)
    share = jnp.minimum(mass[0] / mass.sum(0), 1 - jnp.finfo(mass.dtype).eps)

    lowest, index = prior.inflation
    steps = exchangeable_steps(step_stream, _CANDIDATES, outliers.shape)
    inflation = components.inflation * jnp.exp(steps * 3 / jnp.sqrt(1 + outliers))
    log_prior = jnp.where(inflation >= lowest, -index * jnp.log(inflation), -jnp.inf)
    candidates = components._replace(inflation=inflation)
    moved, _ = pick_candidate(pick_stream, target, candidates, log_prior, rows)
    return moved._replace(outlier_share=share)
