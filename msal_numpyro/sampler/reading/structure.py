"""Find out which sites a model has, and refuse one that the updates would sample wrongly."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.gibbs import latent_sample_sites, prototype_trace

from msal_numpyro.distributions.recorded import Recorded
from msal_numpyro.errors import ModelStructureError
from msal_numpyro.model.parameters import Hyperparameters
from msal_numpyro.model.variant import FAMILIES, OUTLIER_MODELS, variant_with
from msal_numpyro.model.variants.scales import SCALES
from msal_numpyro.numerics.numpyro_internals import dependencies
from msal_numpyro.sampler.reading.reader import (
    Structure,
    Trace,
    bare,
    learned_prior_of,
    log_prob,
    probe_values,
    runner,
)

REQUIRED = ("mu", "alpha", "sigma", "z", "w")

EXPECTED = {
    "pi": "a Dirichlet law",
    "sigma": "an InverseWishart law, or InverseGamma laws for a diagonal sigma",
    "mu": "a normal law whose covariance is a multiple of sigma",
    "alpha": "a normal law whose covariance is a multiple of sigma, with a mean linear in mu",
    "z": "a Categorical law, over pi if there is such a site",
    "x": "the law Normal(offset + mu[z] + w alpha[z], w sigma[z])",
    "x_latent": "the law Normal(offset + mu[z] + w alpha[z], w sigma[z])",
}
EXPECTED["w"] = f"the law {FAMILIES['sal'].statement}"
for _mixing in FAMILIES.values():
    EXPECTED |= {name: f"one of the laws {site.priors}" for name, site in _mixing.sites.items()}
for _outliers in OUTLIER_MODELS:
    EXPECTED |= {name: f"a {site.priors[0]} law" for name, site in _outliers.sites.items()}
    EXPECTED |= {name: f"the law {text}" for name, text in _outliers.row_sites.items()}
EXPECTED |= dict.fromkeys(
    (*Hyperparameters._fields, "floor"), "the law that a LearnedPrior gives it"
)
_NORMAL = (dist.MultivariateNormal, dist.Normal)
_FAMILIES: dict[str, Any] = {
    "pi": dist.Dirichlet,
    "sigma": (dist.InverseWishart, dist.InverseGamma),
    "z": (dist.CategoricalProbs, dist.CategoricalLogits),
    "w": (dist.Exponential, dist.Gamma),
} | dict.fromkeys(("mu", "alpha", "x_latent", "x"), _NORMAL)


def own_sites(trace: Trace) -> list[str]:
    """The model's latent sites that the kernel has updates for."""
    latent = latent_sample_sites(trace)  # type: ignore[arg-type]
    variant = variant_with(latent)
    own = {"pi", "x_latent", *REQUIRED, *variant.sites, *variant.row_sites}
    own |= set(Hyperparameters._fields if learned_prior_of(trace) else ())
    return [name for name in latent if name in own]


def refuse(site: str, fault: str | None = None, wanted: Mapping[str, str] = {}) -> NoReturn:
    """Name the site, and the way out."""
    fault = (
        fault
        or f"must have {wanted.get(site) or EXPECTED[site]}, unscaled, and with the same mask as "
        "other rows' sites"
    )
    way_out = (
        "Leave 'pi' out of this block's sites, and give it to NUTS in numpyro.infer.Gibbs."
        if site == "pi"
        else "Run NUTS on the model with z and w integrated out (marginal_sal_mixture), which "
        "takes any priors and factors."
    )
    raise ModelStructureError(
        f"SALGibbs cannot sample this model: site {site!r} {fault}. {way_out}"
    )


def find_structure(model: Callable[..., Any], args: Any, kwargs: Mapping[str, Any]) -> Structure:
    """From the model's shapes, families and dependencies; nothing is computed."""
    found: list[Structure] = []

    def inspect(key: jax.Array) -> None:
        with handlers.block():
            found.append(_from_trace(prototype_trace(model, key, args, dict(kwargs))))

    jax.eval_shape(lambda: inspect(jax.random.key(0)))
    (structure,) = found

    stated = ("x", "floor") if structure.learned else ("x",)

    def other_terms(**values: Any) -> dict[str, jax.Array]:
        return {
            name: log_prob(site)
            for name, site in runner(model, args, kwargs)(values).items()
            if site["type"] == "sample" and name not in values and name not in stated
        }

    probes = jax.eval_shape(lambda: probe_values(structure))
    parents = dependencies(other_terms, **probes)
    for name, used in parents.items():
        if beyond := sorted(used - {"z"}):
            refuse(name, f"depends on {beyond}, whose conjugate updates would leave it out")
    outcomes = tuple(name for name, used in parents.items() if used)
    terms = jax.eval_shape(other_terms, **probes) if outcomes else {}
    for name in outcomes:
        if terms[name].shape[:1] != structure.shapes["z"]:
            refuse(name, "depends on z, and so must have one term for each row, on its first axis")
    return structure._replace(outcomes=outcomes)


def _from_trace(trace: Trace) -> Structure:
    latent = latent_sample_sites(trace)  # type: ignore[arg-type]
    variant, learned = variant_with(latent), learned_prior_of(trace) is not None
    for name in (*REQUIRED, *variant.sites, *variant.row_sites, *Hyperparameters._fields * learned):
        if name not in latent:
            refuse(name, "must be a latent sample site that this kernel owns")
    if "x" not in trace or "x" in latent or trace["x"]["type"] != "sample":
        refuse("x", "must be an observed sample site that holds the data")
    if others := [name for name in latent if name not in own_sites(trace)]:
        raise ModelStructureError(
            f"SALGibbs has no update for the sites {others}. Give them to another kernel: "
            "numpyro.infer.Gibbs([(SALGibbs(model), SALGibbs.sites), (NUTS(model), None)])."
        )
    families = _FAMILIES | {"outlier": (dist.BernoulliProbs, dist.BernoulliLogits)}
    families |= {
        k: tuple(getattr(dist, name) for name in v.priors) for k, v in variant.sites.items()
    }
    families |= {"x": Recorded} if "x_latent" in latent else {}
    for name in (*latent, "x"):
        if not isinstance(stated := bare(trace[name]["fn"]), families.get(name, object)):
            refuse(name, f"has a {type(stated).__name__} law, and must have {EXPECTED[name]}")
    shapes = {name: jax.numpy.shape(trace[name]["value"]) for name in latent}
    correlated = isinstance(bare(trace["sigma"]["fn"]), dist.InverseWishart)
    scales = min(
        (scales for scales in SCALES.values() if scales.correlated == correlated),
        key=lambda scales: abs(len(scales.dims) - len(shapes["sigma"])),
    )
    structure = Structure(shapes, variant._replace(scales=scales), learned)
    _check_shapes(shapes | {"x": jax.numpy.shape(trace["x"]["value"])}, structure)
    return structure


def _check_shapes(shapes: dict[str, tuple[int, ...]], structure: Structure) -> None:
    for name, layout in (("mu", "(components, columns)"), ("x", "(rows, columns)")):
        if len(shapes[name]) != 2:
            refuse(name, f"must have the shape {layout}, but has {shapes[name]}")
    (size, p), dims = shapes["mu"], structure.variant.dims(structure.learned)
    lengths = {"component": size, "row": shapes["x"][0]}
    for name, shape in shapes.items():
        wanted = tuple(lengths.get(dim, p) for dim in dims.get(name, ("row", "feature")))
        if shape != wanted:
            refuse(name, f"must have the shape {wanted}, but has {shape}")
