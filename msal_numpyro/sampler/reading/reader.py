"""Read the prior, the weights and the data from a NumPyro model.

The model runs at probe values (sigma the identity, mu and alpha 0 or 1), where the means and
variances of its sites are the hyperparameters. `structure.py` checks that what is read is all that
the model says.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from msal_numpyro.model.mixture import LEARNED_MARK
from msal_numpyro.model.variant import Variant
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics.columns import Columns
from msal_numpyro.numerics.numpyro_internals import own_mask
from msal_numpyro.sampler.conjugate import Conjugate
from msal_numpyro.sampler.hierarchy import Hierarchy
from msal_numpyro.sampler.target import Target

Trace = Mapping[str, dict[str, Any]]
Run = Callable[[Mapping[str, Any]], Trace]


class Structure(NamedTuple):
    """What stays the same in every run of a model.

    - **shapes** - of the sites that the kernel owns.
    - **learned** - whether it has a `LearnedPrior`.
    - **outcomes** - the user's sites whose density depends on z, row by row.
    """

    shapes: dict[str, tuple[int, ...]]
    variant: Variant
    learned: bool
    outcomes: tuple[str, ...] = ()


class Reading(NamedTuple):
    """The posterior that a model states. Rows are on the first axis; `x` has NaN where missing."""

    target: Target
    x: Array
    offset: Array
    present: Array
    log_weight: Array | None
    low: Array | None
    high: Array | None


def runner(model: Callable[..., Any], args: Any, kwargs: Mapping[str, Any] | None) -> Run:
    """A function from the values of sites to the model's trace."""

    def run(values: Mapping[str, Any]) -> Trace:
        with handlers.block():  # a caller's own handlers have no business with these runs
            fixed = handlers.substitute(model, data=dict(values))
            return handlers.trace(fixed).get_trace(*args, **(kwargs or {}))

    return run


def read(run: Run, structure: Structure) -> Reading:
    """The model's present prior and data."""
    values = probe_values(structure)
    (size, p), (num_rows,) = structure.shapes["mu"], structure.shapes["z"]
    trace, scales = run(values), structure.variant.scales
    if structure.learned:
        prior: Any = Hierarchy.of(learned_prior_of(trace), scales)
    else:
        prior = _conjugate(trace, run(values | {"mu": values["mu"] + 1}), scales, size, p)
    x = jnp.asarray(trace["x"]["value"], values["mu"].dtype).reshape(num_rows, p)
    rounded = "x_latent" in values
    ends = bare(trace["x"]["fn"]).ends(x) if rounded else (None, None)
    offset = bare(trace["x_latent" if rounded else "x"]["fn"]).mean

    def outcomes(g: Array) -> Array:
        given = run(values | {"z": jnp.full(num_rows, g)})
        terms = (log_prob(given[name]).reshape(num_rows, -1) for name in structure.outcomes)
        return sum((term.sum(1) for term in terms), jnp.zeros(num_rows))

    log_weight = concentration = None
    if "pi" in values:
        concentration = bare(trace["pi"]["fn"]).concentration * jnp.ones(size)
    else:
        log_weight = jnp.broadcast_to(jnp.log(bare(trace["z"]["fn"]).probs), (num_rows, size))
    if structure.outcomes:
        table = jax.vmap(outcomes, out_axes=1)(jnp.arange(size))
        log_weight = table if log_weight is None else log_weight + table
    present = jnp.broadcast_to(mask_of(trace["z"]["fn"]), (num_rows,))
    own_priors = {name: bare(trace[name]["fn"]) for name in structure.variant.sites}
    target = Target(structure.variant, size, Columns(p, p), prior, concentration, own_priors)
    return Reading(target, x, offset, present, log_weight, *ends)


def probe_values(structure: Structure) -> dict[str, Array]:
    """Valid values of the kernel's sites, at which a row's mean is its offset."""
    size, p = structure.shapes["mu"]
    variant = structure.variant
    sigma, whole = np.eye(p) if variant.scales.correlated else 1.0, ("z", "outlier")
    fill = {"pi": 1 / size, "sigma": sigma, "w": 1.0} | {
        k: v.typical[1] for k, v in variant.sites.items()
    }
    fill |= {"shared_scale": sigma, "pooling": 2.0, "skewness_variance": 1.0}
    return {
        name: jnp.full(shape, fill.get(name, 0), int if name in whole else float)
        for name, shape in structure.shapes.items()
    }


def bare(law: Any) -> Any:
    """A distribution without the wrappers that plates, masks and `to_event` put around it."""
    wrappers = dist.ExpandedDistribution, dist.MaskedDistribution, dist.Independent
    return bare(law.base_dist) if isinstance(law, wrappers) else law


def mask_of(law: Any) -> Any:
    """Where a site's density counts."""
    if law is bare(law):
        return True
    return mask_of(law.base_dist) & own_mask(law)


def log_prob(site: dict[str, Any], value: Any = None) -> Array:
    """A site's terms of the model's log density."""
    terms = site["fn"].log_prob(site["value"] if value is None else value)
    return terms if site["scale"] is None else site["scale"] * terms


def learned_prior_of(trace: Trace) -> Any:
    """The `LearnedPrior` that the model was given, or None."""
    return (trace.get("shared_scale", {}).get("infer") or {}).get(LEARNED_MARK)


def _conjugate(trace: Trace, shifted: Trace, scales: Scales, size: int, p: int) -> Conjugate:
    mu, alpha = (bare(trace[name]["fn"]) for name in ("mu", "alpha"))

    def each(value: Any, *shape: int) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), (size, *shape))

    slope = each(bare(shifted["alpha"]["fn"]).mean - alpha.mean, p)[:, :1]
    of_mu, of_alpha = (1 / each(law.variance, p)[:, :1] for law in (mu, alpha))
    cross = -slope * of_alpha
    precision = jnp.concatenate([of_mu - slope * cross, cross, cross, of_alpha], 1)
    mean = jnp.stack([each(mu.mean, p), each(alpha.mean, p) + slope * mu.mean], 1)

    sigma = scales.arguments(bare(trace["sigma"]["fn"]))
    return Conjugate.from_parts(scales, *sigma, mean, precision.reshape(size, 2, 2))
