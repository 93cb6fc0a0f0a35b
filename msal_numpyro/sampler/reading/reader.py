"""Read the prior, the weights and the data from a NumPyro model.

The model runs at probe values (sigma the identity, mu and alpha 0 or 1), where the means and
variances of its sites are the hyperparameters. `structure.py` and `audit.py` check that what is
read is all that the model says.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers

from msal_numpyro.data.observed import Observed
from msal_numpyro.distributions.recorded import Recorded
from msal_numpyro.model.learned_prior import LearnedPrior
from msal_numpyro.model.numpyro_models import GROUPS_MARK, LEARNED_MARK, SUBMODEL_MARK
from msal_numpyro.model.row_weights import STARTING_GROUP_CONCENTRATION
from msal_numpyro.model.submodels.submodel import Submodel
from msal_numpyro.model.variant import Variant
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics.numpyro_internals import outer_mask
from msal_numpyro.numerics.padded_columns import Columns
from msal_numpyro.sampler.conjugate import Conjugate
from msal_numpyro.sampler.learned_prior_updates import Hierarchy
from msal_numpyro.sampler.target import ComponentPrior, Target

ModelFunction = Callable[..., object]
# NumPyro records a site as a dict of its distribution, its value and more, each of its own type.
Site = dict[str, Any]
Trace = Mapping[str, Site]
# This runs a model with some sites at the given values, and returns its trace.
TraceAt = Callable[[Mapping[str, ArrayLike]], Trace]

# A program that only examines a model runs few times, so compiling it quickly matters more.
COMPILE_QUICKLY = {"xla_backend_optimization_level": 0}
_WRAPPERS = (dist.ExpandedDistribution, dist.MaskedDistribution, dist.Independent)


class Structure(NamedTuple):
    """What stays the same in every run of a model.

    Attributes:
        shapes: those of the sites that the kernel owns.
        learned: whether the model has a `LearnedPrior`.
        offset_by_component: whether a row's offset may depend on its component.
        outcomes: the user's sites whose density depends on z, row by row.
    """

    shapes: dict[str, tuple[int, ...]]
    variant: Variant
    learned: bool
    offset_by_component: bool = False
    outcomes: tuple[str, ...] = ()

    @property
    def observed(self) -> list[str]:
        """The observed sites that are the mixture's own."""
        of_kinds = [kind.observed_site for kind in self.variant.observations]
        return ["x", *of_kinds, *["floor"] * self.learned]


class Conditional(NamedTuple):
    """The posterior of the mixture's sites that a model states, given the user's own sites.

    Attributes:
        x, offset: (n, p), the rows, with NaN in a missing cell, and what is added to their means.
        present: (n,), False for a row that is masked.
        log_weight: (n, G), what the user's weights and outcomes say of z; None if there are none.
        low, high: (n, p), the interval in which each true cell lies; None if all are exact.
        group: (n,), the number of each row's group; None if the rows have no groups.
        component_offset: (n, G, p), a further offset in each component, or None.
        further: the data of each submodel, by the name of its field.
    """

    target: Target
    x: Array
    offset: Array
    present: Array
    log_weight: Array | None
    low: Array | None
    high: Array | None
    group: Array | None
    component_offset: Array | None
    further: dict[str, Array]


def runner(
    model: ModelFunction, args: Sequence[object] = (), kwargs: Mapping[str, object] | None = None
) -> TraceAt:
    """Return a function from the values of sites to the model's trace."""

    def trace_at(values: Mapping[str, ArrayLike]) -> Trace:
        with handlers.block():  # A caller's own handlers must not see these runs.
            fixed = handlers.substitute(model, data=dict(values))  # type: ignore[arg-type]
            return handlers.trace(fixed).get_trace(*args, **(kwargs or {}))

    return trace_at


def read(trace_at: TraceAt, structure: Structure) -> Conditional:
    """Return the model's prior and data, at the present values of the user's sites."""
    values = probe_values(structure)
    variant = structure.variant
    n_components, p = structure.shapes["mu"]
    (n_rows,) = structure.shapes["z"]
    trace = trace_at(values)

    prior: ComponentPrior
    if learned_prior := learned_prior_of(trace):
        prior = Hierarchy.of(learned_prior, variant.scales)
    else:
        shifted = trace_at(values | {"mu": values["mu"] + 1})
        prior = _conjugate(trace, shifted, variant.scales, n_components, p)

    x = jnp.asarray(trace["x"]["value"], values["mu"].dtype).reshape(n_rows, p)
    recorded = distribution_at(trace["x"])
    low, high = recorded.ends(x) if isinstance(recorded, Recorded) else (None, None)

    def offset_in(g: Array | int) -> Array:
        given = trace_at(values | {"z": jnp.full(n_rows, g)})
        return jnp.asarray(distribution_at(given["x_latent" if "x_latent" in values else "x"]).mean)

    component_offset = None
    if structure.offset_by_component:
        # The offsets' mean is taken off the rows, so that a start need not know their components.
        component_offset = jax.vmap(offset_in, out_axes=1)(jnp.arange(n_components))
        offset = component_offset.mean(1)
        component_offset -= offset[:, None]
    else:
        offset = offset_in(0)
    present = jnp.broadcast_to(_mask_of(trace["z"]["fn"]), (n_rows,))

    def outcome_terms(g: Array) -> Array:
        given = trace_at(values | {"z": jnp.full(n_rows, g)})
        terms = (log_prob(given[name]).reshape(n_rows, -1) for name in structure.outcomes)
        return sum((term.sum(1) for term in terms), jnp.zeros(n_rows))

    log_weight = None
    concentration = None
    group = groups_of(trace) if "group_pi" in values else None
    if "pi" in values:
        concentration = distribution_at(trace["pi"]).concentration * jnp.ones(n_components)
    else:
        log_weight = jnp.log(weights_of(trace, structure))
    if structure.outcomes:
        of_outcomes = jax.vmap(outcome_terms, out_axes=1)(jnp.arange(n_components))
        log_weight = of_outcomes if log_weight is None else log_weight + of_outcomes
    family_priors = {name: distribution_at(trace[name]) for name in variant.sites}
    target = Target(variant, n_components, Columns(p, p), prior, concentration, family_priors)
    priors = {one.site: jnp.asarray(one.prior(p)) for one in variant.submodels}
    further = {one.field: jnp.asarray(data) for one, data in submodels_of(trace).items()}
    further |= {one.field: trace[one.observed_site]["value"] for one in variant.observations}
    of_rows = x, offset, present, log_weight, low, high, group, component_offset, further
    return Conditional(replace(target, submodel_priors=priors), *of_rows)


def probe_values(structure: Structure) -> dict[str, Array]:
    """Return valid values of the kernel's sites, at which a row's mean is its offset."""
    n_components, p = structure.shapes["mu"]
    variant = structure.variant
    sigma = np.eye(p) if variant.scales.correlated else 1.0
    # Any site that is not named here gets the value 0.
    nonzero = {"pi": 1 / n_components, "sigma": sigma, "w": 1.0}
    nonzero |= {name: site.typical[1] for name, site in variant.sites.items()}
    nonzero |= {"shared_scale": sigma, "pooling": 1.0, "skewness_variance": 1.0}
    nonzero |= {"group_pi": 1 / n_components, "group_concentration": STARTING_GROUP_CONCENTRATION}
    nonzero |= {one.site: one.blank(p) for one in variant.submodels}
    return {
        name: jnp.full(shape, nonzero.get(name, 0), int if name in ("z", "outlier") else float)
        for name, shape in structure.shapes.items()
    }


def weights_of(trace: Trace, structure: Structure) -> Array:
    """Return (n, G): each row's prior probability of each component."""
    shape = *structure.shapes["z"], structure.shapes["mu"][0]
    return jnp.broadcast_to(distribution_at(trace["z"]).probs, shape)


def distribution_at(site: Site) -> Any:
    """Return a site's distribution, without the wrappers of plates, masks and `to_event`.

    Its class is whichever the model chose, and `structure.py` has checked it.
    """
    distribution = site.get("fn")
    while isinstance(distribution, _WRAPPERS):
        distribution = distribution.base_dist
    return distribution


def log_prob(site: Site, value: ArrayLike | None = None) -> Array:
    """Return a site's terms of the model's log density, at its own value or at another."""
    terms = site["fn"].log_prob(site["value"] if value is None else value)
    return terms if site["scale"] is None else site["scale"] * terms


def learned_prior_of(trace: Trace) -> LearnedPrior | None:
    """Return the `LearnedPrior` that the model was given, if any."""
    return (trace.get("shared_scale", {}).get("infer") or {}).get(LEARNED_MARK)


def groups_of(trace: Trace) -> Array | None:
    """Return the `groups` that the model was given, if any."""
    return (trace.get("group_pi", {}).get("infer") or {}).get(GROUPS_MARK)


def submodels_of(trace: Trace) -> dict[Submodel, np.ndarray]:
    """Return the model's submodels, each with its data."""
    marks = ((site.get("infer") or {}).get(SUBMODEL_MARK) for site in trace.values())
    return dict(filter(None, marks))


def component_axes(trace: Trace) -> dict[str, int | None]:
    """Return the components' axis in each site that lies in the same plate as mu."""
    plates = {frame.name for frame in trace["mu"].get("cond_indep_stack", ())}
    axes: dict[str, int | None] = {}
    for name, site in trace.items():
        for frame in site.get("cond_indep_stack", ()):
            shape = np.shape(site["value"])
            if frame.name in plates and site["type"] == "sample":
                axes[name] = len(shape) - site["fn"].event_dim + frame.dim
            elif frame.name in plates and shape[:1] == (frame.size,):
                axes[name] = 0
    return axes


def rows_less_offset(
    x: np.ndarray,
    offset: np.ndarray,
    present: np.ndarray,
    low: np.ndarray | None,
    high: np.ndarray | None,
) -> Observed:
    """Return the rows of a `Conditional` less their offset, with a masked row as missing."""
    offset = np.where(present[:, None], offset, np.nan).astype(float)
    if low is None or high is None:
        return Observed(x - offset)
    return Observed.between(x - offset, low - offset, high - offset)


def _mask_of(distribution: dist.Distribution) -> ArrayLike:
    """Return where a distribution's density counts, under all of its masks."""
    if not isinstance(distribution, _WRAPPERS):
        return True
    return jnp.logical_and(_mask_of(distribution.base_dist), outer_mask(distribution))


def _conjugate(
    trace: Trace, shifted: Trace, scales: Scales, n_components: int, p: int
) -> Conjugate:
    """Return the matrix normal prior that a model states as mu's, and alpha's given mu.

    In `trace` mu is 0, and in `shifted` it is 1. The change in alpha's mean is its slope on mu.
    """
    mu = distribution_at(trace["mu"])
    alpha = distribution_at(trace["alpha"])

    def per_component(value: ArrayLike) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), (n_components, p))

    slope = per_component(distribution_at(shifted["alpha"]).mean - alpha.mean)[:, :1]
    mu_precision = 1 / per_component(mu.variance)[:, :1]
    # An alpha that is held at 0 is still drawn, and any prior will do for that.
    alpha_variance = 1.0 if isinstance(alpha, dist.Delta) else alpha.variance
    alpha_precision = 1 / per_component(alpha_variance)[:, :1]
    cross = -slope * alpha_precision
    precision = jnp.concatenate([mu_precision - slope * cross, cross, cross, alpha_precision], 1)
    mean = jnp.stack([per_component(mu.mean), per_component(alpha.mean) + slope * mu.mean], 1)
    of_sigma = scales.arguments(distribution_at(trace["sigma"]))
    return Conjugate.from_parts(scales, *of_sigma, mean, precision.reshape(n_components, 2, 2))
