"""One move of each component with w integrated out: the joint move, or now and then the apex's."""

import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.numerics import streams
from msal_numpyro.sampler.moves.adaptation import Adaptation
from msal_numpyro.sampler.moves.apex import apex_candidates
from msal_numpyro.sampler.moves.candidates import pick_candidate
from msal_numpyro.sampler.moves.joint import joint_candidates
from msal_numpyro.sampler.target import Components, Rows, Target, log_prior

_APEX_SHARE = 0.25
# A short table's pass is mostly overhead, so further candidates are nearly free.
_CANDIDATES_SHORT, _CANDIDATES_LONG = 6, 4


def collapsed_move(
    stream: streams.Stream,
    target: Target,
    components: Components,
    rows: Rows,
    adaptation: Adaptation,
) -> tuple[Components, Array]:
    """Also returns the joint move's chance of leaving, or NaN where the apex move ran."""
    kind_stream, proposal_stream, pick_stream = streams.split(stream, 3)
    count = _CANDIDATES_SHORT if len(rows.block) == 1 else _CANDIDATES_LONG
    arguments = (proposal_stream, components, target.covariance, adaptation, count)
    apex = streams.uniform(kind_stream, ()) < _APEX_SHARE
    candidates, log_weight = lax.cond(
        apex, lambda: apex_candidates(*arguments), lambda: joint_candidates(*arguments)
    )
    log_weight += log_prior(target, candidates)
    moved, chance = pick_candidate(pick_stream, target, candidates, log_weight, rows)
    return moved, jnp.where(apex, jnp.nan, chance)
