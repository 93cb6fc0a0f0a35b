"""Any NumPyro run of a SAL mixture, relabelled and handed to ArviZ."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike
from numpyro.infer import MCMC

from msal_numpyro.data.argument_checks import check_choice, check_flag
from msal_numpyro.errors import InputError, MSALWarning, warn
from msal_numpyro.model.parameters import Hyperparameters
from msal_numpyro.model.row_weights import GROUP_DIMS
from msal_numpyro.model.variant import Variant, variant_with
from msal_numpyro.model.variants.scales import SCALES
from msal_numpyro.posterior import relabel as relabelling
from msal_numpyro.posterior.inference_data import InferenceData, from_groups
from msal_numpyro.posterior.traced_model import RunModel, inspect_run, pointwise_log_likelihood
from msal_numpyro.posterior.xarray_groups import NamedDraws, default_dims
from msal_numpyro.runtime.forking import check_not_forked

# These statistics of `SALGibbs` have one entry for each component.
_STATISTIC_AXES: dict[str, int | None] = {"counts": 0, "nearest": 0}


def to_arviz(
    run: MCMC | Mapping[str, ArrayLike],
    *,
    relabel: str | None = "assignment",
    component_axes: Mapping[str, int | None] | None = None,
    feature_names: Sequence[str] | None = None,
    log_likelihood: bool = False,
) -> InferenceData:
    """Relabel the components of a run, order them by weight, and name the dimensions.

    Args:
        run: an `MCMC` that has run, with any kernel; or draws by site, such as SVI's.
        relabel: "assignment", "pi", or None to keep the labels as they were drawn.
        component_axes: for a site of yours outside mu's plate, the axis of one draw that runs
            over components, or None if there is none. Sites inside that plate need no entry.
        feature_names: the columns' names.
        log_likelihood: add each row's, with z and w integrated out, as `az.loo` needs.

    Returns:
        An `InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on.
    """
    if isinstance(run, MCMC):  # Its model will be run again.
        check_not_forked()
    check_choice("relabel", relabel, (*relabelling.METHODS, None))
    draws, stats = _draws_and_statistics(run)
    n_components, p = draws["mu"].shape[2:]
    features = [f"x{j + 1}" for j in range(p)] if feature_names is None else list(feature_names)
    if len(features) != p:
        raise InputError(f"feature_names must have {p} names, but has {len(features)}.")
    has_model = getattr(getattr(run, "sampler", None), "model", None) is not None
    model = inspect_run(run, draws) if isinstance(run, MCMC) and has_model else _guessed(draws)
    variant, dims = _mixture_sites(draws, model)
    axes = model.axes | {
        name: of_mixture.index("component") if "component" in of_mixture else None
        for name, of_mixture in dims.items()
    }
    for name, axis in (component_axes or {}).items():
        shape = draws[name].shape[2:] if name in draws else ()
        if axis is not None and not (
            -len(shape) <= axis < len(shape) and shape[axis] == n_components
        ):
            raise InputError(
                f"component_axes: {name!r} is no site with {n_components} entries on axis {axis}."
            )
        axes[name] = axis if axis is None else axis % len(shape)
    pointwise = None
    if check_flag("log_likelihood", log_likelihood):
        if not (isinstance(run, MCMC) and has_model):
            raise InputError("log_likelihood=True needs an MCMC, which knows the model and data.")
        pointwise = pointwise_log_likelihood(run, model, draws)
    if relabel is not None:
        of_mixture = {name: draws[name] for name in dims}
        params = variant.from_sites(of_mixture | {"pi": _weights(of_mixture, stats)})
        order = relabelling.find_order(params, relabel, model.fixed)
        draws = _relabelled(draws, order, axes)
        stats = _relabelled(stats, order, _STATISTIC_AXES)
        if "z" in dims:
            draws["z"] = relabelling.rename(draws["z"], order)
    all_dims = {
        name: dims.get(name) or default_dims(name, value, axes.get(name))
        for name, value in draws.items()
    }
    # A statistic may have the name of one of the user's sites, so each has its own dimensions.
    stat_dims = {k: default_dims(k, v, _STATISTIC_AXES.get(k)) for k, v in stats.items()}
    named = NamedDraws(draws, {}, all_dims, np.arange(n_components), features, model.x, pointwise)
    named = named._replace(labels=variant.terms)
    of_sampler = NamedDraws({}, stats, stat_dims, named.classes, features, None)
    return from_groups(named.groups() | of_sampler.groups())


def _draws_and_statistics(run: object) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the draws of the sites and the sampler's statistics, each with an axis of chains."""
    stats = {}
    if isinstance(run, MCMC) and run.last_state is not None:
        draws = {name: np.asarray(value) for name, value in run.get_samples(True).items()}
        for name, value in run.get_extra_fields(True).items():
            if isinstance(value, jax.Array | np.ndarray) and name != "rng_key":
                stats[name.replace("log_likelihood", "total_log_likelihood")] = np.asarray(value)
    elif isinstance(run, Mapping):
        draws = {name: np.asarray(value) for name, value in run.items()}
        if np.ndim(run.get("mu", 0)) == 3:
            draws = {name: value[None] for name, value in draws.items()}
    else:
        raise InputError(f"run must be an MCMC that has run, or draws by site; got {run!r:.60}.")
    if not {"mu", "alpha", "sigma"} <= set(draws) or draws["mu"].ndim != 4:
        raise InputError(
            f"The run needs draws of mu, alpha (G, p) and sigma; it has {sorted(draws)}."
        )
    return draws, stats


def _guessed(draws: dict[str, np.ndarray]) -> RunModel:
    """Without a model to trace, tell the mixture's sites by their names, shapes and types."""
    z = draws.get("z")
    w = draws.get("w")
    latent = (
        z is not None and z.ndim == 3 and z.dtype.kind in "iu" and (w is None or w.shape == z.shape)
    )
    return RunModel({}, latent, set(Hyperparameters._fields) <= set(draws), None, None)


def _mixture_sites(
    draws: dict[str, np.ndarray], model: RunModel
) -> tuple[Variant, dict[str, tuple[str, ...]]]:
    """Return the variant, and the dimensions of those of the draws that are the mixture's own."""
    n_components, p = draws["mu"].shape[2:]
    sigma = draws["sigma"]
    fitting = [
        scales for scales in SCALES.values() if scales.shape(n_components, p) == sigma.shape[2:]
    ]
    if not fitting:
        raise InputError(
            f"sigma has the shape {sigma.shape[2:]}, which fits no covariance structure."
        )
    # With as many components as columns, a tied sigma has the same shape as diagonal ones.
    if len(fitting) > 1:
        if model.axes:  # A tied sigma lies outside the components' plate.
            is_tied = "sigma" not in model.axes
        else:
            is_tied = p > 1 and np.allclose(sigma, sigma.mT, rtol=1e-4, atol=0)
        fitting = [scales for scales in fitting if scales.correlated == is_tied]
    per_component = [name for name, value in draws.items() if value.shape[2:] == (n_components,)]
    variant = variant_with(per_component, fitting[0])
    if not set(variant.sites) <= set(draws):
        variant = variant_with((), fitting[0])
    variant = variant._replace(submodels=model.submodels)
    dims = variant.dims(model.learned) | {"x_latent": ("row", "feature")}
    dims |= GROUP_DIMS if set(GROUP_DIMS) <= set(draws) else {}
    return variant, {
        name: of_mixture
        for name, of_mixture in dims.items()
        if name in draws
        and draws[name].ndim == 2 + len(of_mixture)
        and (model.latent or "row" not in of_mixture)
    }


def _weights(draws: dict[str, np.ndarray], stats: dict[str, np.ndarray]) -> np.ndarray:
    """Return draws of pi or, if the model has no such site, the best stand-in for relabelling."""
    shape = draws["mu"].shape[:3]
    if "pi" in draws and draws["pi"].shape == shape:
        return np.maximum(draws["pi"], 1e-30)
    if "z" in draws:
        counts = np.stack([np.sum(draws["z"] == g, -1) for g in range(shape[2])], -1) + 1
        return counts / counts.sum(-1, keepdims=True)
    return stats["counts"] + 1 if "counts" in stats else np.full(shape, 1 / shape[2])


def _relabelled(
    values: dict[str, np.ndarray], order: np.ndarray, axes: dict[str, int | None]
) -> dict[str, np.ndarray]:
    """Reorder each site along its axis, and warn of one that may have an undeclared axis."""
    n_components = order.shape[-1]
    result = {}
    for name, value in values.items():
        if (axis := axes.get(name)) is not None:
            value = relabelling.reorder(value, order, axis)
        elif (
            name not in axes
            and n_components in value.shape[2:]
            and (order != np.arange(n_components)).any()
        ):
            warn(
                MSALWarning(
                    f"The site {name!r} has an axis of length {n_components} and was not "
                    f"relabelled. Pass component_axes={{{name!r}: axis}} if that runs over "
                    "components, or None as the axis if not."
                )
            )
        result[name] = value
    return result
