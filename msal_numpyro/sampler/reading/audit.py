"""Compare, site by site, a model's own log density with the one that the updates would sample."""

from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import init_to_sample
from numpyro.infer.gibbs import GIBBS_SITES_KWARG

from msal_numpyro.errors import InputError
from msal_numpyro.model.learned_prior import starting_hyper
from msal_numpyro.model.numpyro_models import row_distribution, sample_parameters
from msal_numpyro.model.row_weights import GROUP_CONCENTRATION_RANGE
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics.linalg import cholesky
from msal_numpyro.sampler.conjugate import Conjugate
from msal_numpyro.sampler.reading.reader import (
    COMPILE_QUICKLY,
    Conditional,
    ModelFunction,
    Structure,
    Trace,
    TraceAt,
    distribution_at,
    learned_prior_of,
    log_prob,
    probe_values,
    read,
    runner,
    weights_of,
)
from msal_numpyro.sampler.reading.structure import EXPECTED, refuse

# Two different densities differ at almost any point. There are several, since some may overflow.
_NUM_POINTS = 6
# Among the sites' errors, this key says whether the table itself is at fault.
_BAD_DATA = "the data"


def audit(
    model: ModelFunction, args: Sequence[object], kwargs: Mapping[str, object], structure: Structure
) -> None:
    """Raise `ModelStructureError` if the two densities differ at random values of all sites."""
    # The sites of other Gibbs blocks are drawn from their priors, not held at their present values.
    others: tuple[str, ...] = tuple(kwargs.get(GIBBS_SITES_KWARG, ()))  # type: ignore[arg-type]
    if others:
        kwargs = {**kwargs, GIBBS_SITES_KWARG: {}}

    def errors_at(point: tuple[Array, dict[str, Array]]) -> dict[str, Array]:
        """Draw the other blocks' sites given these values of the kernel's, and compare there."""
        seed, values = point
        drawn = handlers.substitute(
            handlers.seed(model, jax.random.key(seed)), substitute_fn=init_to_sample
        )
        trace = runner(handlers.condition(drawn, values), args, kwargs)({}) if others else {}
        given = {name: trace[name]["value"] for name in others}
        return _errors(runner(handlers.substitute(model, given), args, kwargs), structure, values)

    rng = np.random.default_rng(0)
    points = [(seed, random_values(structure, rng)) for seed in range(_NUM_POINTS)]
    stacked = jax.tree.map(lambda *values: np.stack(values), *points)
    compare = partial(jax.lax.map, errors_at)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs))):
        jax.debug.callback(partial(_refuse_errors, structure), compare(stacked))
    else:
        with jax.core.eval_context():
            _refuse_errors(structure, jax.jit(compare, compiler_options=COMPILE_QUICKLY)(stacked))


def random_values(structure: Structure, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return valid but otherwise arbitrary values of the kernel's sites."""
    n_components, p = structure.shapes["mu"]
    (n_rows,) = structure.shapes["z"]
    variant = structure.variant
    root = rng.normal(size=(n_components, p, 2 * p + 2)) * rng.uniform(0.3, 3, (n_components, 1, 1))
    sigma = root @ root.mT / p
    values = {
        "pi": rng.dirichlet(np.ones(n_components)),
        "sigma": variant.scales.site(sigma),
        "mu": 3 * rng.normal(size=(n_components, p)),
        "alpha": 2 * rng.normal(size=(n_components, p)),
        "z": rng.integers(n_components, size=n_rows),
        "w": 0.1 + rng.exponential(size=n_rows),
        "outlier": rng.integers(2, size=n_rows),
        **{name: rng.uniform(*site.typical, n_components) for name, site in variant.sites.items()},
        **starting_hyper(sigma, variant.scales)._asdict(),
        **{
            one.site: rng.uniform(0.1, 0.9, structure.shapes[one.site]) for one in variant.submodels
        },
        "x_latent": rng.normal(size=(n_rows, p)),
        "group_pi": rng.dirichlet(np.ones(n_components), structure.shapes.get("group_pi", (0,))[0]),
        "group_concentration": np.array(rng.uniform(2, 20)),
    }
    return {name: variant.mixing.site_value(name, values[name]) for name in structure.shapes}


def _refuse_errors(structure: Structure, errors: dict[str, ArrayLike]) -> None:
    """Refuse the first site, in the model's order, whose error is more than rounding explains."""
    if np.any(errors.pop(_BAD_DATA)):
        raise InputError(
            "x has infinite cells, or NaN cells that the model does not treat as missing."
        )
    expected = EXPECTED | {"w": structure.variant.mixing.statement}
    for one in structure.variant.submodels:
        names = one.site, getattr(one, "observed_site", one.site)
        expected |= dict.fromkeys(names, "as sal_mixture states it")
    for name in sorted(errors, key=lambda name: [*expected, name].index(name)):
        error = np.asarray(errors[name])
        tolerance = 10 * np.finfo(error.dtype).eps ** 0.5 + 1e-5
        # A wild draw from another block's prior may overflow at some points, but not at them all.
        if np.isnan(error).all() or np.nanmax(error) > tolerance:
            if name not in expected:
                refuse(name, "ties rows together through z, or has terms for masked rows", True)
            refuse(name, f"must be {expected[name]}, unscaled, and masked as the rows' sites are")


def _errors(trace_at: TraceAt, structure: Structure, values: dict[str, Array]) -> dict[str, Array]:
    """Return each site's largest relative error at these values."""
    conditional = read(trace_at, structure)
    trace = trace_at(values)
    implied = _implied_by_variant(conditional, values)
    if isinstance(prior := conditional.target.prior, Conjugate):
        for name, usual in _implied_by_conjugate(prior, structure.variant.scales, values).items():
            implied[name] = structure.variant.mixing.site_prior(name, usual)
    else:
        implied = _implied_by_learned(trace, structure, values) | implied
    if "pi" not in values:
        weights = weights_of(trace_at(probe_values(structure)), structure)
        normalised = weights / weights.sum(1, keepdims=True)
        implied["z"] = dist.Categorical(normalised).mask(conditional.present)

    # Without the barrier, XLA would check the table while it compiles, which is slow.
    x = jax.lax.optimization_barrier(conditional.x)
    errors = {_BAD_DATA: jnp.any(~jnp.isfinite(x) & conditional.present[:, None])}
    if "x_latent" in values:
        errors[_BAD_DATA] = jnp.isinf(x).any()
        recorded = distribution_at(trace["x"])
        low, high = recorded.ends(conditional.x)
        errors["x"] = _relative_error(recorded.loc, values["x_latent"])
        errors["x"] += _relative_error(low, conditional.low)
        errors["x"] += _relative_error(high, conditional.high)
    for name, distribution in implied.items():
        # The rows are tried near their mean, where a small change of density is not drowned out.
        at = distribution_at({"fn": distribution}).loc + 1 if name == "x" else trace[name]["value"]
        errors[name] = _relative_error(log_prob(trace[name], at), distribution.log_prob(at))
    for name in structure.outcomes:
        errors[name] = _outcome_error(name, trace_at, values, conditional.present)
    return errors


def _outcome_error(name: str, trace_at: TraceAt, values: dict[str, Array], present: Array) -> Array:
    """Return how far a site is from having one term for each row, given that row's z alone.

    The term of a masked row must also be 0.
    """
    z = values["z"]

    def with_all_rows_in(g: Array) -> Array:
        return log_prob(trace_at(values | {"z": jnp.full_like(z, g)})[name])

    by_component = jax.vmap(with_all_rows_in)(jnp.arange(len(values["mu"])))
    by_row = by_component[z, np.arange(len(z))]
    of_masked = jnp.where(present, 0, jnp.abs(by_row).reshape(len(z), -1).sum(1))
    return _relative_error(log_prob(trace_at(values)[name]), by_row) + of_masked.max()


def _relative_error(stated: Array, implied: ArrayLike | None) -> Array:
    implied = jnp.asarray(implied)
    if stated.shape != implied.shape:
        stated = stated.sum()
        implied = implied.sum()
    scale = 1 + jnp.minimum(jnp.abs(stated), jnp.abs(implied))
    return jnp.max(jnp.where(stated == implied, 0, jnp.abs(stated - implied) / scale))


def _implied_by_variant(
    conditional: Conditional, values: dict[str, Array]
) -> dict[str, Distribution]:
    """Return what the updates take pi, the variant's parameters and the rows' sites to be."""
    target = conditional.target
    n_components, p = values["mu"].shape
    implied = {name: prior.expand([n_components]) for name, prior in target.family_priors.items()}
    of_rows = dict(target.variant.row_distributions(values, values["z"]))
    implied |= {
        one.site: one.distribution(p).expand([n_components]) for one in target.variant.submodels
    }
    for kind in target.variant.observations:
        of_rows[kind.observed_site] = kind.row_distribution(values[kind.site][values["z"]])
    if target.concentration is not None:
        implied["pi"] = dist.Dirichlet(target.concentration)
        of_rows["z"] = dist.Categorical(values["pi"])
    if conditional.group is not None:
        implied["group_concentration"] = dist.LogUniform(*GROUP_CONCENTRATION_RANGE)
        implied["group_pi"] = dist.Dirichlet(values["group_concentration"] * values["pi"])
        of_rows["z"] = dist.Categorical(values["group_pi"][conditional.group])
    sigma = target.variant.scales.matrices(values["sigma"], n_components, p)
    true_rows = "x_latent" if "x_latent" in values else "x"
    offset = conditional.offset
    if conditional.component_offset is not None:
        offset = offset[:, None] + conditional.component_offset
    of_rows[true_rows] = row_distribution(
        target.variant, values, sigma, offset, conditional.further
    )
    return implied | {name: one.mask(conditional.present) for name, one in of_rows.items()}


def _implied_by_learned(
    trace: Trace, structure: Structure, values: dict[str, Array]
) -> dict[str, Distribution]:
    """Return the distributions that the model's `LearnedPrior` gives its sites, unaltered."""
    # Any weights will do. Giving some leaves out the site pi, which is checked elsewhere.
    arguments = {"variant": structure.variant, "weights": 0.0, "replaced": {}}
    sites = runner(sample_parameters, [learned_prior_of(trace)], arguments)(values)
    return {name: site["fn"] for name, site in sites.items() if site["type"] == "sample"}


def _implied_by_conjugate(
    prior: Conjugate, scales: Scales, values: dict[str, Array]
) -> dict[str, Distribution]:
    """Return the distributions of sigma, mu and alpha under the prior that was read."""
    n_components, p = values["mu"].shape
    root = cholesky(scales.matrices(values["sigma"], n_components, p))
    # These three lines invert `Conjugate.from_parts`.
    scale = scales.site(prior.scale) * scales.repeats(p)
    power = scales.site(prior.power[..., None] * jnp.eye(p)) * scales.repeats(p)
    df = (power[..., 0, 0] if scales.correlated else power) - scales.block_size(p) - 1
    of_mu, cross, _, of_alpha = prior.precision.reshape(n_components, 4).T[..., None]
    alpha_mean = prior.mean[:, 1] - cross / of_alpha * (values["mu"] - prior.mean[:, 0])

    def normal(mean: Array, precision: Array) -> Distribution:
        return dist.MultivariateNormal(mean, scale_tril=root / jnp.sqrt(precision)[..., None])

    return {
        "sigma": scales.inverse_wishart(df, scale),
        "mu": normal(prior.mean[:, 0], of_mu - cross**2 / of_alpha),
        "alpha": normal(alpha_mean, of_alpha),
    }
