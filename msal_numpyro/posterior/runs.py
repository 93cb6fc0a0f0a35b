"""Any NumPyro run of a SAL mixture, relabelled and handed to ArviZ."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro.infer import MCMC

from msal_numpyro.errors import InputError, MSALWarning, warn
from msal_numpyro.model.parameters import Hyperparameters
from msal_numpyro.model.variant import Variant, variant_with
from msal_numpyro.model.variants.scales import SCALES
from msal_numpyro.posterior import relabel as relabelling
from msal_numpyro.posterior.groups import DRAW
from msal_numpyro.posterior.inference_data import from_groups
from msal_numpyro.posterior.run_model import RunModel, inspect_run, pointwise_log_likelihood
from msal_numpyro.runtime.forking import check_not_forked
from msal_numpyro.tables.arguments import check_choice, check_flag


def to_arviz(
    run: MCMC | Mapping[str, Any],
    *,
    relabel: str | None = "assignment",
    component_axes: Mapping[str, int | None] | None = None,
    feature_names: Sequence[str] | None = None,
    log_likelihood: bool = False,
) -> Any:
    """Relabel the components of a run, order them by weight, and name the dimensions.

    Args:
        run: an `MCMC` that has run, with any kernel; or draws by site, such as SVI's.
        relabel: "assignment", "pi", or None to keep the labels as they were drawn.
        component_axes: for a site of yours outside mu's plate, the axis of one draw that runs
            over components, or None if there is none. Sites inside that plate need no entry.
        feature_names: the columns' names.
        log_likelihood: add each row's, with z and w integrated out, as `az.loo` needs.
    """
    if isinstance(run, MCMC):  # Its model will be run again.
        check_not_forked()
    check_choice("relabel", relabel, (*relabelling.METHODS, None))
    draws, stats = _draws_and_statistics(run)
    size, p = draws["mu"].shape[2:]
    has_model = getattr(getattr(run, "sampler", None), "model", None) is not None
    model = inspect_run(run, draws) if isinstance(run, MCMC) and has_model else _guessed(draws)
    variant, dims = _own_sites(draws, model)
    axes = model.axes | {name: 0 if "component" in own else None for name, own in dims.items()}
    for name, axis in (component_axes or {}).items():
        shape = draws[name].shape[2:] if name in draws else ()
        if axis is not None and not (-len(shape) <= axis < len(shape) and shape[axis] == size):
            raise InputError(
                f"component_axes: {name!r} is no site with {size} entries on axis {axis}."
            )
        axes[name] = axis if axis is None else axis % len(shape)
    groups: dict[str, Any] = {}
    if check_flag("log_likelihood", log_likelihood):
        if not (isinstance(run, MCMC) and has_model):
            raise InputError("log_likelihood=True needs an MCMC, which knows the model and data.")
        terms = pointwise_log_likelihood(run, model, draws)
        groups["log_likelihood"] = {"x": ((*DRAW, "row"), terms)}
    stats_axes: dict[str, int | None] = dict.fromkeys(("counts", "nearest"), 0)
    if relabel is not None:
        own = {name: draws[name] for name in dims}
        params = variant.from_sites(own | {"pi": _weights(own, stats)})
        order = relabelling.find_order(params, relabel, model.fixed)
        draws, stats = _relabelled(draws, order, axes), _relabelled(stats, order, stats_axes)
        if "z" in dims:
            draws["z"] = relabelling.rename(draws["z"], order)

    features = [f"x{j + 1}" for j in range(p)] if feature_names is None else list(feature_names)
    if len(features) != p:
        raise InputError(f"feature_names must have {p} names, but has {len(features)}.")

    def named(name: str, value: np.ndarray, axes: Any, dims: Any) -> tuple[Any, np.ndarray]:
        own = (
            f"{name}_dim_{k}" if k != axes.get(name) else "component" for k in range(value.ndim - 2)
        )
        return DRAW + (dims.get(name) or tuple(own)), value

    def dataset(variables: dict[str, Any]) -> xr.Dataset:
        data = xr.Dataset(variables)
        return data.assign_coords(
            {
                dim: features if "feature" in str(dim).split("_")[-1:] else np.arange(n)
                for dim, n in data.sizes.items()
            }
        )

    groups["posterior"] = {name: named(name, value, axes, dims) for name, value in draws.items()}
    groups["sample_stats"] = {
        name: named(name, value, stats_axes, {}) for name, value in stats.items()
    }
    groups["observed_data"] = {} if model.x is None else {"x": (("row", "feature"), model.x)}
    return from_groups(
        {name: dataset(variables) for name, variables in groups.items() if variables}
    )


def _draws_and_statistics(run: Any) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    stats = {}
    if isinstance(run, MCMC) and run.last_state is not None:
        draws = {name: np.asarray(value) for name, value in run.get_samples(True).items()}
        for name, value in run.get_extra_fields(True).items():
            if isinstance(value, jax.Array | np.ndarray) and name != "rng_key":
                stats[name.replace("log_likelihood", "total_log_likelihood")] = np.asarray(value)
    elif isinstance(run, Mapping):
        chain = None if np.ndim(run.get("mu", 0)) == 3 else ...
        draws = {name: np.asarray(value)[chain] for name, value in run.items()}
    else:
        raise InputError(f"run must be an MCMC that has run, or draws by site; got {run!r:.60}.")
    if not {"mu", "alpha", "sigma"} <= set(draws) or draws["mu"].ndim != 4:
        raise InputError(
            f"The run needs draws of mu, alpha (G, p) and sigma; it has {sorted(draws)}."
        )
    return draws, stats


def _guessed(draws: dict[str, np.ndarray]) -> RunModel:
    """Without the model, sites count as the mixture's if they come together as its do."""
    z, w = draws.get("z"), draws.get("w")
    latent = (
        z is not None and z.ndim == 3 and z.dtype.kind in "iu" and (w is None or w.shape == z.shape)
    )
    return RunModel({}, latent, set(Hyperparameters._fields) <= set(draws), None, None)


def _own_sites(
    draws: dict[str, np.ndarray], model: RunModel
) -> tuple[Variant, dict[str, tuple[str, ...]]]:
    """The variant, and the dimensions of those of the draws that are the mixture's own."""
    (size, p), sigma = draws["mu"].shape[2:], draws["sigma"]
    fitting = [scales for scales in SCALES.values() if scales.shape(size, p) == sigma.shape[2:]]
    if not fitting:
        raise InputError(
            f"sigma has the shape {sigma.shape[2:]}, which fits no covariance structure."
        )
    if len(fitting) > 1:  # as many components as columns
        one_matrix = (
            "sigma" not in model.axes
            if model.axes
            else p > 1 and np.allclose(sigma, sigma.mT, 1e-4, 0)
        )
        fitting = [scales for scales in fitting if scales.correlated == one_matrix]
    per_component = [name for name, value in draws.items() if value.shape[2:] == (size,)]
    variant = variant_with(per_component, fitting[0])
    if not set(variant.sites) <= set(draws):
        variant = variant_with((), fitting[0])
    dims = variant.dims(model.learned) | {"x_latent": ("row", "feature")}
    return variant, {
        name: own
        for name, own in dims.items()
        if name in draws and draws[name].ndim == 2 + len(own) and (model.latent or "row" not in own)
    }


def _weights(draws: dict[str, np.ndarray], stats: dict[str, np.ndarray]) -> np.ndarray:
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
    size, result = order.shape[-1], {}
    for name, value in values.items():
        if (axis := axes.get(name)) is not None:
            value = relabelling.reorder(value, order, axis)
        elif name not in axes and size in value.shape[2:] and (order != np.arange(size)).any():
            warn(
                MSALWarning(
                    f"The site {name!r} has an axis of length {size} and was not relabelled. "
                    f"Pass component_axes={{{name!r}: axis}} if that runs over components, or "
                    "None as the axis if not."
                )
            )
        result[name] = value
    return result
