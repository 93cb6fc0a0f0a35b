"""Compare, site by site, a model's own log density with the one that the updates would sample."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_sample
from numpyro.infer.gibbs import GIBBS_SITES_KWARG

from msal_numpyro.errors import InputError
from msal_numpyro.model.hierarchy import starting_hyper
from msal_numpyro.model.mixture import row_law, sample_parameters
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics.linalg import cholesky
from msal_numpyro.sampler.reading.reader import (
    Reading,
    Structure,
    bare,
    learned_prior_of,
    log_prob,
    read,
    runner,
)
from msal_numpyro.sampler.reading.structure import EXPECTED, refuse

_POINTS = 6
_DATA = "the data"


def audit(
    model: Callable[..., Any], args: Any, kwargs: Mapping[str, Any], structure: Structure
) -> None:
    """Raise `ModelStructureError` if they differ at random values of all sites."""
    others = tuple(kwargs.get(GIBBS_SITES_KWARG, ()))
    if others:  # the other blocks' sites are drawn from their priors, not held at present values
        kwargs = {**kwargs, GIBBS_SITES_KWARG: {}}

    def errors_at(point: tuple[Array, dict[str, Array]]) -> dict[str, Array]:
        seed, values = point
        drawn = handlers.substitute(
            handlers.seed(model, jax.random.key(seed)), substitute_fn=init_to_sample
        )
        trace = runner(handlers.condition(drawn, values), args, kwargs)({}) if others else {}
        given = {name: trace[name]["value"] for name in others}
        return _errors(runner(handlers.substitute(model, given), args, kwargs), structure, values)

    rng = np.random.default_rng(0)
    points = [(seed, _random_values(structure, rng)) for seed in range(_POINTS)]
    stacked = jax.tree.map(lambda *values: np.stack(values), *points)
    compare = jax.jit(lambda points: jax.lax.map(errors_at, points))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs))):
        jax.debug.callback(partial(_judge, structure), compare(stacked))
    else:
        with jax.core.eval_context():
            _judge(structure, compare(stacked))


def _judge(structure: Structure, errors: dict[str, Any]) -> None:
    if np.any(errors.pop(_DATA)):
        raise InputError(
            "x has infinite cells, or NaN cells that the model does not treat as missing."
        )
    for name in sorted(errors, key=lambda name: [*EXPECTED, name].index(name)):
        error = np.asarray(errors[name])
        # A wild draw from another block's prior may overflow at some points, but not at all.
        if np.isnan(error).all() or np.nanmax(error) > 10 * np.finfo(error.dtype).eps ** 0.5 + 1e-5:
            refuse(
                name,
                None if name in EXPECTED else "ties rows together through z",
                {"w": f"the law {structure.variant.mixing.statement}"},
            )


def _random_values(structure: Structure, rng: np.random.Generator) -> dict[str, np.ndarray]:
    (size, p), (n,) = structure.shapes["mu"], structure.shapes["z"]
    root = rng.normal(size=(size, p, 2 * p + 2)) * rng.uniform(0.3, 3, (size, 1, 1))
    scales, sigma = structure.variant.scales, root @ root.mT / p
    values = {
        "pi": rng.dirichlet(np.ones(size)),
        "sigma": scales.site(sigma),
        "mu": 3 * rng.normal(size=(size, p)),
        "alpha": 2 * rng.normal(size=(size, p)),
        "z": rng.integers(size, size=n),
        "w": 0.1 + rng.exponential(size=n),
        "outlier": rng.integers(2, size=n),
        **{
            name: rng.uniform(*site.typical, size) for name, site in structure.variant.sites.items()
        },
        **starting_hyper(sigma, scales)._asdict(),
        "x_latent": rng.normal(size=(n, p)),
    }
    return {name: values[name] for name in structure.shapes}


def _errors(run: Any, structure: Structure, values: dict[str, Array]) -> dict[str, Array]:
    """Each site's relative error."""
    reading, trace = read(run, structure), run(values)
    laws = _implied_laws(reading, values)
    if structure.learned:
        own: tuple[Any, ...] = (learned_prior_of(trace), structure.variant, 0.0, {})
        sites = runner(sample_parameters, own, {})(values).items()
        laws = {name: site["fn"] for name, site in sites if site["type"] == "sample"} | laws
    else:
        laws |= _conjugate_laws(reading.target.prior, reading.target.variant.scales, values)
    if "pi" not in values:
        laws["z"] = dist.Categorical(_weights(run, structure)).mask(reading.present)
    x = jax.lax.optimization_barrier(reading.x)  # or XLA checks it while compiling, slowly
    errors = {_DATA: jnp.any(~jnp.isfinite(x) & reading.present[:, None])}
    if "x_latent" in values:
        errors[_DATA] = jnp.isinf(x).any()
        stated = bare(trace["x"]["fn"])
        errors["x"] = _relative(stated.loc, values["x_latent"])
        for end, read_end in zip(stated.ends(reading.x), (reading.low, reading.high), strict=True):
            errors["x"] += _relative(end, read_end)
    for name, law in laws.items():
        # The rows are tried near their mean, where a small change of law is not drowned out.
        at = bare(law).loc + 1 if name == "x" else trace[name]["value"]
        stated, implied = log_prob(trace[name], at), law.log_prob(at)
        errors[name] = _relative(stated, implied)
    rows = np.arange(len(reading.x))
    for name in structure.outcomes:
        table = jax.vmap(
            lambda g, name=name: log_prob(run(values | {"z": g + 0 * values["z"]})[name])
        )
        by_row = table(jnp.arange(len(values["mu"])))[values["z"], rows]
        errors[name] = _relative(log_prob(trace[name]), by_row)
        masked = jnp.where(reading.present, 0, jnp.abs(by_row).reshape(len(rows), -1).sum(1))
        errors[name] += masked.max()
    return errors


def _weights(run: Any, structure: Structure) -> Array:
    reading = read(run, structure._replace(outcomes=()))
    assert reading.log_weight is not None
    return jax.nn.softmax(reading.log_weight)


def _relative(stated: Any, implied: Any) -> Array:
    if stated.shape != implied.shape:
        stated, implied = stated.sum(), implied.sum()
    scale = 1 + jnp.minimum(jnp.abs(stated), jnp.abs(implied))
    return jnp.max(jnp.where(stated == implied, 0, jnp.abs(stated - implied) / scale))


def _implied_laws(reading: Reading, values: dict[str, Array]) -> dict[str, Any]:
    target, (size, p) = reading.target, values["mu"].shape
    laws = {name: law.expand([size]) for name, law in target.own_priors.items()}
    per_row = dict(target.variant.row_distributions(values, values["z"]))
    if target.concentration is not None:
        laws["pi"], per_row["z"] = (
            dist.Dirichlet(target.concentration),
            dist.Categorical(values["pi"]),
        )
    sigma = target.variant.scales.matrices(values["sigma"], size, p)
    true_rows = "x_latent" if "x_latent" in values else "x"
    per_row[true_rows] = row_law(target.variant, values, sigma, reading.offset)
    return laws | {name: law.mask(reading.present) for name, law in per_row.items()}


def _conjugate_laws(prior: Any, scales: Scales, values: dict[str, Array]) -> dict[str, Any]:
    mu = values["mu"]
    size, p = mu.shape
    root = cholesky(scales.matrices(values["sigma"], size, p))
    scale = scales.site(prior.scale) * scales.repeats(p)
    power = scales.site(prior.power[..., None] * jnp.eye(p)) * scales.repeats(p)
    freedom = (power[..., 0, 0] if scales.correlated else power) - scales.block_size(p) - 1
    of_mu, cross, _, of_alpha = prior.precision.reshape(size, 4).T[..., None]
    mean = prior.mean[:, 1] - cross / of_alpha * (mu - prior.mean[:, 0])
    return {
        "sigma": scales.inverse_wishart(freedom, scale),
        "mu": _normal(prior.mean[:, 0], root, (of_mu - cross**2 / of_alpha) ** -0.5),
        "alpha": _normal(mean, root, of_alpha**-0.5),
    }


def _normal(mean: Array, root: Array, factor: Array) -> dist.Distribution:
    return dist.MultivariateNormal(mean, scale_tril=factor[..., None] * root)
