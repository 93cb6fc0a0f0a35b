"""Find out which sites a model has, and refuse one that the updates would sample wrongly."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.gibbs import latent_sample_sites, prototype_trace

from msal_numpyro.distributions.recorded import Recorded
from msal_numpyro.errors import ModelStructureError
from msal_numpyro.model.numpyro_models import OFFSET_MARK
from msal_numpyro.model.parameters import Hyperparameters
from msal_numpyro.model.row_weights import GROUP_DIMS
from msal_numpyro.model.variant import FAMILIES, OUTLIER_MODELS, variant_with
from msal_numpyro.model.variants.scales import SCALES
from msal_numpyro.numerics.numpyro_internals import dependencies
from msal_numpyro.sampler.reading.reader import (
    ModelFunction,
    Structure,
    Trace,
    distribution_at,
    groups_of,
    learned_prior_of,
    log_prob,
    probe_values,
    runner,
    submodels_of,
)

REQUIRED = ("mu", "alpha", "sigma", "z", "w")

# This says what each site must be, in the words of a refusal.
EXPECTED = {
    "pi": "Dirichlet",
    "sigma": "InverseWishart, or InverseGamma for a diagonal sigma",
    "mu": "normal, with a covariance that is a multiple of sigma",
    "alpha": "normal, with a covariance that is a multiple of sigma and a mean linear in mu",
    "z": "Categorical, over pi if there is such a site",
    **dict.fromkeys(("x", "x_latent"), "Normal(offset[z] + mu[z] + w alpha[z], w sigma[z])"),
    "w": " or ".join(mixing.statement for mixing in FAMILIES.values()),
    **{
        name: " or ".join(site.priors)
        for part in (*FAMILIES.values(), *OUTLIER_MODELS)
        for name, site in part.sites.items()  # type: ignore[attr-defined]
    },
    **{name: text for part in OUTLIER_MODELS for name, text in part.row_sites.items()},
    **dict.fromkeys((*Hyperparameters._fields, "floor"), "as a LearnedPrior states it"),
    **dict.fromkeys(GROUP_DIMS, "as sal_mixture states it for groups="),
}
# These are the classes that each site's distribution may have.
_CLASSES: dict[str, tuple[type, ...]] = {
    "pi": (dist.Dirichlet,),
    "sigma": (dist.InverseWishart, dist.InverseGamma),
    "z": (dist.CategoricalProbs, dist.CategoricalLogits),
    "w": (dist.Exponential, dist.Gamma, dist.InverseGamma),
    "outlier": (dist.BernoulliProbs, dist.BernoulliLogits),
    **dict.fromkeys(("mu", "alpha", "x_latent", "x"), (dist.MultivariateNormal, dist.Normal)),
}


def latent_sites(trace: Trace) -> tuple[str, ...]:
    """Return the names of the sample sites that are not observed."""
    return latent_sample_sites(trace)  # type: ignore[arg-type]


def kernel_sites(trace: Trace) -> list[str]:
    """Return the model's latent sites that the kernel has updates for."""
    latent = latent_sites(trace)
    variant = variant_with(latent)
    names = {"pi", "x_latent", *REQUIRED, *variant.sites, *variant.row_sites}
    names |= set(Hyperparameters._fields if learned_prior_of(trace) else ())
    names |= set(GROUP_DIMS if groups_of(trace) is not None else ())
    names |= {one.site for one in submodels_of(trace)}
    return [name for name in latent if name in names]


def refuse(site: str, fault: str, uses_z: bool = False) -> NoReturn:
    """Raise the error that names a site, its fault, and the way out."""
    way_out = (
        "Run NUTS on the model with z and w integrated out (marginal_sal_mixture), which takes any "
        "priors, and any factor that does not use them."
    )
    if uses_z:
        way_out = (
            "Write the model with the rows' densities from msal_numpyro.distributions, sum z out "
            "yourself, and run NUTS. docs/models.md does so for a Markov chain."
        )
    if site == "pi":
        way_out = (
            "Give your own weights another name, and pass them to sal_mixture as weights=. Or "
            "leave 'pi' out of this block's sites, and give it to NUTS in numpyro.infer.Gibbs."
        )
    raise ModelStructureError(
        f"SALGibbs cannot sample this model: site {site!r} {fault}. {way_out}"
    )


def find_structure(
    model: ModelFunction, args: Sequence[object], kwargs: Mapping[str, object]
) -> Structure:
    """Return a model's structure, from its shapes, distributions and dependencies alone."""
    # An abstract run can return only arrays, so it leaves the structure here.
    found: list[Structure] = []

    def inspect() -> None:
        with handlers.block():
            trace = prototype_trace(model, jax.random.key(0), tuple(args), dict(kwargs))
            found.append(_from_trace(trace))

    jax.eval_shape(inspect)
    (structure,) = found

    def users_terms(**values: Array) -> dict[str, Array]:
        return {
            name: log_prob(site)
            for name, site in runner(model, args, kwargs)(values).items()
            if site["type"] == "sample" and name not in (*values, *structure.observed)
        }

    # Of the kernel's sites, a user's own may depend only on z. Those that do are the outcomes.
    probes = jax.eval_shape(lambda: probe_values(structure))
    parents = dependencies(users_terms, **probes)
    for name, used in parents.items():
        if others := sorted(used - {"z"}):
            fault = f"depends on {others}, whose conjugate updates would leave it out"
            refuse(name, fault, "z" in used)
    outcomes = tuple(name for name, used in parents.items() if used)
    terms = jax.eval_shape(users_terms, **probes) if outcomes else {}
    for name in outcomes:
        if terms[name].shape[:1] != structure.shapes["z"]:
            fault = "depends on z, and so must have one term for each row, on its first axis"
            refuse(name, fault, uses_z=True)
    return structure._replace(outcomes=outcomes)


def _from_trace(trace: Trace) -> Structure:
    latent = latent_sites(trace)
    variant = variant_with(latent)._replace(submodels=tuple(submodels_of(trace)))
    if isinstance(distribution_at(trace.get("w", {})), dist.Delta):
        variant = variant._replace(mixing=FAMILIES["normal"])
    learned = learned_prior_of(trace) is not None
    of_prior = Hyperparameters._fields if learned else ()
    of_groups = ("pi", *GROUP_DIMS) if "group_pi" in kernel_sites(trace) else ()
    of_variant = *variant.sites, *variant.row_sites, *(one.site for one in variant.submodels)
    for name in (*REQUIRED, *of_variant, *of_prior, *of_groups):
        if name not in latent:
            refuse(name, "must be a latent sample site that this kernel owns")
    if "x" not in trace or "x" in latent or trace["x"]["type"] != "sample":
        refuse("x", "must be an observed sample site that holds the data")
    if others := [name for name in latent if name not in kernel_sites(trace)]:
        raise ModelStructureError(
            f"SALGibbs has no update for the sites {others}. Use msal_numpyro.fit_model, or give "
            "them to another kernel: "
            "numpyro.infer.Gibbs([(SALGibbs(model), SALGibbs.sites), (NUTS(model), None)])."
        )

    classes = _CLASSES | ({"x": (Recorded,)} if "x_latent" in latent else {})
    classes |= dict.fromkeys(variant.mixing.constants, (dist.Delta,))
    for name, site in variant.sites.items():
        classes[name] = tuple(getattr(dist, class_name) for class_name in site.priors)
    for name in (*latent, "x"):
        if not isinstance(stated := distribution_at(trace[name]), classes.get(name, object)):
            refuse(name, f"is {type(stated).__name__}, and must be {EXPECTED[name]}")

    shapes = {name: jnp.shape(trace[name]["value"]) for name in latent}
    # The nearest structure is taken, so that a sigma of a wrong shape is refused for its shape.
    correlated = isinstance(distribution_at(trace["sigma"]), dist.InverseWishart)
    scales = min(
        (scales for scales in SCALES.values() if scales.correlated == correlated),
        key=lambda scales: abs(len(scales.dims) - len(shapes["sigma"])),
    )
    # A model that is written out by hand may have any offset, so it is read for each component.
    by_component = (trace["x"].get("infer") or {}).get(OFFSET_MARK, True)
    structure = Structure(shapes, variant._replace(scales=scales), learned, by_component)
    _check_shapes(shapes | {"x": jnp.shape(trace["x"]["value"])}, structure)
    return structure


def _check_shapes(shapes: dict[str, tuple[int, ...]], structure: Structure) -> None:
    for name, layout in (("mu", "(components, columns)"), ("x", "(rows, columns)")):
        if len(shapes[name]) != 2:
            refuse(name, f"must have the shape {layout}, but has {shapes[name]}")
    n_components, p = shapes["mu"]
    dims = structure.variant.dims(structure.learned) | GROUP_DIMS
    n_groups = shapes.get("group_pi", (0,))[0]
    lengths = {"component": n_components, "row": shapes["x"][0], "group": n_groups}
    lengths |= {dim: len(terms) for dim, terms in structure.variant.terms.items()}
    for name, shape in shapes.items():
        wanted = tuple(lengths.get(dim, p) for dim in dims.get(name, ("row", "feature")))
        if shape != wanted:
            refuse(name, f"must have the shape {wanted}, but has {shape}")
