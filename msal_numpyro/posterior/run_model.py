"""Trace the model of a user's own run, for what its draws alone do not tell."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.gibbs import prototype_trace

from msal_numpyro.errors import InputError, ModelStructureError
from msal_numpyro.model.group_weights import GROUP_DIMS
from msal_numpyro.model.parameters import flattened, take
from msal_numpyro.numerics.numpyro_internals import arguments_of
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.sampler.reading.reader import (
    Trace,
    distribution_at,
    learned_prior_of,
    log_prob,
    read,
    runner,
)
from msal_numpyro.sampler.reading.structure import find_structure, own_sites
from msal_numpyro.tables.limits import check_memory
from msal_numpyro.tables.observed import Observed


class RunModel(NamedTuple):
    """The parts of a user's model that relabelling and ArviZ need.

    Attributes:
        axes: the components' axis in one draw of each site that lies in mu's plate.
        latent: whether the sites z and w are the mixture's.
        learned: whether the model has the sites of a learned prior.
        x: (n, p), the observed table, if it was found.
        fixed: (G,), true for the components that have labelled rows; None without labels.
    """

    axes: dict[str, int | None]
    latent: bool
    learned: bool
    x: np.ndarray | None
    fixed: np.ndarray | None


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


def inspect_run(run: MCMC, draws: Mapping[str, np.ndarray]) -> RunModel:
    """Read a trace of the model, which shows the data and the labels however they reach it."""
    n_components = draws["mu"].shape[2]
    # A compiled function can return only arrays, so it leaves its other findings here.
    found = []

    def arrays() -> tuple[jax.Array | None, jax.Array | None]:
        sites: dict = prototype_trace(run.sampler.model, jax.random.key(0), *arguments_of(run))
        x = sites.get("x", {})
        marginal = isinstance(distribution_at(x), dist.MixtureSameFamily | dist.MixtureGeneral)
        latent = {"z", "w"} <= set(sites) and not marginal
        found.append((component_axes(sites), latent, learned_prior_of(sites) is not None))
        possible = None
        if latent and sites.get("labels", {}).get("type") == "sample":
            values = {name: site["value"] for name, site in sites.items() if "fn" in site}
            again = runner(run.sampler.model, *arguments_of(run))
            terms = [
                log_prob(again(values | {"z": 0 * values["z"] + g})["labels"])
                for g in range(n_components)
            ]
            possible = jax.numpy.stack(terms).reshape(n_components, -1) > -np.inf
        return x["value"] if x.get("is_observed") else None, possible

    with handlers.block():
        x, possible = jax.tree.map(np.asarray, jax.jit(arrays)())
    # A row is labelled if only one component is possible for it.
    fixed = None if possible is None else (possible & (possible.sum(0) == 1)).any(1)
    is_table = x is not None and x.ndim == 2 and x.shape[1] == draws["mu"].shape[3]
    return RunModel(*found[0], x if is_table else None, fixed)


def pointwise_log_likelihood(
    run: MCMC, model: RunModel, draws: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return (chains, draws, n), with z and w integrated out and a row's outcomes included."""
    if model.x is None:
        raise InputError("log_likelihood=True needs a model that observes its rows at a site 'x'.")
    leading = draws["mu"].shape[:2]
    args, kwargs = arguments_of(run)
    check_memory(
        3 * leading[0] * leading[1] * model.x.size, "The pointwise log-likelihood", "Thin the run."
    )
    flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
    if not model.latent:
        at = runner(run.sampler.model, args, kwargs)
        terms = jax.lax.map(lambda values: log_prob(at(values)["x"]), flat)
        return np.asarray(terms).reshape(*leading, -1)

    # Given the user's sites, the model is a plain mixture with offsets and weights for each row.
    own: list[str] = []

    def note_own_sites() -> None:
        names = own_sites(prototype_trace(run.sampler.model, jax.random.key(0), args, kwargs))
        # Once they are given, the weights of groups are like any weights of the user's.
        own.extend(set(names) - {"pi", *GROUP_DIMS} if "group_pi" in names else names)

    jax.eval_shape(note_own_sites)  # This traces the model without computing anything.
    others = {name: value for name, value in flat.items() if name not in own}

    def given(values: dict[str, jax.Array | np.ndarray]) -> Callable[..., object]:
        return handlers.condition(run.sampler.model, values)

    try:
        structure = find_structure(given({k: v[0] for k, v in others.items()}), args, kwargs)
    except ModelStructureError as error:
        raise InputError(f"z and w cannot be integrated out of this model. {error}") from None

    def arrays_at(values: dict[str, jax.Array | np.ndarray]) -> tuple:
        """Return the fields of the `Conditional` between its target and its groups."""
        return read(runner(given(values), args, kwargs), structure)[1:-1]

    # Without sites of the user's, one reading of the model serves every draw.
    if others:
        each = jax.lax.map(arrays_at, others)
    else:
        each = jax.jit(jax.vmap(arrays_at, axis_size=1))({})
    each = jax.tree.map(np.asarray, each)
    # A model without the site pi has all of its weights in `log_weight`.
    sites = dict(draws) | ({} if "pi" in own else {"pi": np.ones(draws["mu"].shape[:3])})
    params = flattened(structure.variant.from_sites(sites))
    terms = []
    for index in range(len(params.mu)):
        x, offset, present, log_weight, low, high = jax.tree.map(lambda a: a[index % len(a)], each)  # noqa: B023
        rows = rows_less_offset(x, offset, present, low, high)
        found = pointwise(take(params, index), rows, log_weight)[:, 0]
        terms.append(np.where(present, found, 0))
    return np.reshape(terms, (*leading, -1))
