"""Trace the model of a user's own run, for what its draws alone do not tell."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.gibbs import prototype_trace

from msal_numpyro.data.capacity import check_memory
from msal_numpyro.errors import InputError, ModelStructureError
from msal_numpyro.model.mixture_density import TINY
from msal_numpyro.model.parameters import take
from msal_numpyro.model.row_weights import GROUP_DIMS
from msal_numpyro.model.submodels.submodel import Submodel
from msal_numpyro.numerics.numpyro_internals import arguments_of
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.driver import picked
from msal_numpyro.runtime.forking import check_not_forked
from msal_numpyro.sampler.reading.reader import (
    Conditional,
    component_axes,
    distribution_at,
    learned_prior_of,
    log_prob,
    read,
    rows_less_offset,
    runner,
    submodels_of,
)
from msal_numpyro.sampler.reading.structure import find_structure, kernel_sites


class RunModel(NamedTuple):
    """The parts of a user's model that relabelling and ArviZ need.

    Attributes:
        axes: the components' axis in one draw of each site that lies in mu's plate.
        latent: whether the sites z and w are the mixture's.
        learned: whether the model has the sites of a learned prior.
        x: (n, p), the observed table, if it was found.
        fixed: (G,), true for the components that have labelled rows; None without labels.
        submodels: the mixture's.
    """

    axes: dict[str, int | None]
    latent: bool
    learned: bool
    x: np.ndarray | None
    fixed: np.ndarray | None
    submodels: tuple[Submodel, ...] = ()


def inspect_run(run: MCMC, draws: Mapping[str, np.ndarray]) -> RunModel:
    """Read a trace of the model, which shows the data and the labels however they reach it."""
    n_components = draws["mu"].shape[2]
    # A compiled function can return only arrays, so it leaves its other findings here.
    found = []
    submodels: list[Submodel] = []

    def arrays() -> tuple[jax.Array | None, jax.Array | None]:
        sites: dict = prototype_trace(run.sampler.model, jax.random.key(0), *arguments_of(run))
        x = sites.get("x", {})
        marginal = isinstance(distribution_at(x), dist.MixtureSameFamily | dist.MixtureGeneral)
        latent = {"z", "w"} <= set(sites) and not marginal
        found.append((component_axes(sites), latent, learned_prior_of(sites) is not None))
        submodels.extend(submodels_of(sites))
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
    return RunModel(*found[0], x if is_table else None, fixed, tuple(submodels))


def pointwise_log_likelihood(
    run: MCMC, model: RunModel, draws: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return (chains, draws, n), with z and w integrated out and a row's outcomes included."""
    if model.x is None:
        raise InputError("log_likelihood=True needs a model that observes its rows at a site 'x'.")
    numbers = 3 * draws["mu"][..., 0, 0].size * model.x.size
    check_memory(numbers, "The pointwise log-likelihood", "Thin the run.")
    args, kwargs = arguments_of(run)
    if model.latent:
        return mixture_log_likelihood(partial(run.sampler.model, *args, **kwargs), draws)
    at = runner(run.sampler.model, args, kwargs)
    terms = jax.lax.map(lambda values: log_prob(at(values)["x"]), _flat(draws))
    return np.reshape(terms, (*draws["mu"].shape[:2], -1))


@jax_settings()
def mixture_log_likelihood(
    model: Callable[[], object], draws: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return the same for a model without arguments that has the sites z and w.

    Given the user's sites, such a model is a plain mixture with an offset and weights for each row.
    """
    check_not_forked()
    of_kernel: set[str] = set()

    def note_kernel_sites() -> None:
        names = kernel_sites(prototype_trace(model, jax.random.key(0), (), {}))
        # Once they are given, the weights of groups are like any weights of the user's.
        of_kernel.update(set(names) - {"pi", *GROUP_DIMS} if "group_pi" in names else names)

    jax.eval_shape(note_kernel_sites)  # This traces the model without computing anything.
    flat = _flat(draws)
    others = {name: value for name, value in flat.items() if name not in of_kernel}
    try:
        first = jax.device_put(picked(others, 0))
        structure = find_structure(handlers.condition(model, first), (), {})
    except ModelStructureError as error:
        raise InputError(f"z and w cannot be integrated out of this model. {error}") from None

    @jax.jit
    def conditional_at(values: dict[str, jax.Array]) -> Conditional:
        return read(runner(handlers.condition(model, values)), structure)._replace(target=None)  # type: ignore[arg-type]

    # A model without the site pi has all of its weights in `log_weight`.
    pi = flat["pi"] if "pi" in of_kernel else np.ones(flat["mu"].shape[:2])
    params = structure.variant.from_sites(flat | {"pi": pi})
    terms = []
    for index in range(len(pi)):
        given = jax.device_get(conditional_at(picked(others, index)))
        rows = rows_less_offset(given.x, given.offset, given.present, given.low, given.high)
        rows = rows._replace(offset=given.component_offset, **given.further)
        if given.log_weight is not None:
            rows = rows._replace(log_weight=given.log_weight + np.log(np.maximum(pi[index], TINY)))
        terms.append(np.where(given.present, pointwise(take(params, index), rows)[:, 0], 0))
    return np.reshape(terms, (*draws["mu"].shape[:2], -1))


def _flat(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
