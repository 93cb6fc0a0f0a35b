"""Any NumPyro run of a SAL mixture, relabelled and handed to ArviZ."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro.infer import MCMC
from numpyro.infer.gibbs import prototype_trace

from msal_numpyro.errors import InputError, MSALWarning, warn
from msal_numpyro.parameters import ROW_LATENTS, from_site_values
from msal_numpyro.posterior import relabel as relabelling
from msal_numpyro.posterior.groups import DRAW
from msal_numpyro.posterior.inference_data import from_groups
from msal_numpyro.posterior.scalars import site_dims
from msal_numpyro.tables.arguments import check_choice

_ROW_DIMS = dict.fromkeys(ROW_LATENTS, ("row",)) | {"x_latent": ("row", "feature")}


def to_arviz(
    run: MCMC | Mapping[str, Any],
    *,
    relabel: str | None = "assignment",
    component_axes: Mapping[str, int | None] | None = None,
    feature_names: Sequence[str] | None = None,
) -> Any:
    """Relabel the components of a run, order them by weight, and name the dimensions.

    Args:
        run: an `MCMC` that has run, with any kernel; or draws by site, such as SVI's.
        relabel: "assignment", "pi", or None to keep the labels as they were drawn.
        component_axes: for a site of yours outside mu's plate, the axis of one draw that runs
            over components, or None if there is none. Sites inside that plate need no entry.
        feature_names: the columns' names.
    """
    check_choice("relabel", relabel, (*relabelling.METHODS, None))
    draws, stats = _draws_and_statistics(run)
    size, p = draws["mu"].shape[2:]
    covariance, axes, observed, fixed = _layout(run, draws)
    dims = site_dims(covariance) | _ROW_DIMS
    axes |= {name: 0 if "component" in dims[name] else None for name in dims}
    axes |= dict.fromkeys(("counts", "nearest"), 0)
    for name, axis in (component_axes or {}).items():
        shape = draws[name].shape[2:] if name in draws else ()
        if axis is not None and not (-len(shape) <= axis < len(shape) and shape[axis] == size):
            raise InputError(
                f"component_axes: {name!r} is no site with {size} entries on axis {axis}."
            )
        axes[name] = axis if axis is None else axis % len(shape)
    if relabel is not None:
        weights = {"pi": _weights(draws, stats)}
        order = relabelling.find_order(
            from_site_values(draws | weights, covariance), relabel, fixed
        )
        draws, stats = (_relabelled(values, order, axes) for values in (draws, stats))

    features = [f"x{j + 1}" for j in range(p)] if feature_names is None else list(feature_names)
    if len(features) != p:
        raise InputError(f"feature_names must have {p} names, but has {len(features)}.")

    def named(name: str, value: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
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

    groups = {"posterior": {name: named(name, value) for name, value in draws.items()}}
    groups["sample_stats"] = {name: named(name, value) for name, value in stats.items()}
    groups["observed_data"] = {} if observed is None else {"x": (("row", "feature"), observed)}
    return from_groups(
        {name: dataset(variables) for name, variables in groups.items() if variables}
    )


def _draws_and_statistics(run: Any) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    stats = {}
    if isinstance(run, MCMC) and run.last_state is not None:
        draws = {name: np.asarray(value) for name, value in run.get_samples(True).items()}
        for name, value in run.get_extra_fields(True).items():
            if isinstance(value, jax.Array) and name != "rng_key":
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


def _layout(run: Any, draws: dict[str, np.ndarray]) -> tuple[str, dict[str, int | None], Any, Any]:
    """The covariance structure, the sites in mu's plate, the data, and the labelled components."""
    (size, p), shape = draws["mu"].shape[2:], draws["sigma"].shape[2:]
    covariance = {
        (p, p): "tied",
        (size, p): "diag",
        (size, p, p): "full",
        (size,): "spherical",
    }.get(shape)
    if covariance is None:
        raise InputError(f"sigma has the shape {shape}, which fits no covariance structure.")
    if shape == (p, p) and p > 1 and np.allclose(draws["sigma"], draws["sigma"].mT, 1e-4, 0):
        covariance = "tied"
    if getattr(getattr(run, "sampler", None), "model", None) is None:
        return covariance, {}, None, None
    sites: dict[str, Any] = {}

    def record() -> None:
        sites.update(prototype_trace(run.sampler.model, jax.random.key(0), run._args, run._kwargs))

    jax.eval_shape(record)
    plates = {frame.name for frame in sites["mu"].get("cond_indep_stack", ())}
    axes: dict[str, int | None] = {}
    for name, site in sites.items():
        for frame in site.get("cond_indep_stack", ()) if name in draws else ():
            if frame.name in plates and site["type"] == "sample":
                axes[name] = draws[name].ndim - 2 - site["fn"].event_dim + frame.dim
            elif frame.name in plates and draws[name].shape[2:3] == (size,):
                axes[name] = 0
    if shape == (p, p) == (size, p) and plates:
        covariance = "diag" if "sigma" in axes else "tied"
    # sal_mixture converts its x under the trace, so the data is looked for among the arguments.
    x = run._kwargs.get("x", run._args[0] if run._args else None)
    rows = np.shape(sites["x"]["value"]) if "x" in sites else None
    is_data = (
        rows and np.shape(x)[:1] == rows[:1] and np.size(x) == np.prod(rows) and _takes_x_first(run)
    )
    labels = run._kwargs.get("labels")
    fixed = None if labels is None or "labels" not in sites else np.isin(np.arange(size), labels)
    return covariance, axes, np.reshape(np.asarray(x), rows) if is_data else None, fixed


def _takes_x_first(run: MCMC) -> bool:
    return (
        "x" in run._kwargs or next(iter(inspect.signature(run.sampler.model).parameters), "") == "x"
    )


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
        elif name == "z":
            value = relabelling.rename(value, order)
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
