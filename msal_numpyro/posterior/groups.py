"""A result as xarray data sets, in the groups that ArviZ expects."""

from typing import Any

import numpy as np
import xarray as xr

from msal_numpyro.model.parameters import Parameters, flattened, take
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.prediction import simulate
from msal_numpyro.tables.limits import check_memory

DRAW = ("chain", "draw")


def base_groups(result: Fitted, thin: int = 1) -> dict[str, xr.Dataset]:
    """The observed data and, unless the fit is EM's, the draws and their log-likelihood."""
    groups = {"observed_data": dataset(result, {"x": (("row", "feature"), result._observed.x)})}
    if result._draws is None:
        return groups
    dims, values = (
        result._variant.dims(True),
        result._variant.to_sites(result._draws) | result._sites,
    )
    posterior = {name: (DRAW + dims[name], value[:, ::thin]) for name, value in values.items()}
    # ArviZ 0.23 would take a statistic called log_likelihood for the pointwise one.
    stats = {"total_log_likelihood": (DRAW, np.asarray(result._trace)[:, ::thin])}
    return {
        "posterior": dataset(result, posterior),
        "sample_stats": dataset(result, stats),
        **groups,
    }


def log_likelihood_group(result: Fitted, thin: int) -> xr.Dataset:
    """Each row's log-likelihood in each draw, with z and w integrated out."""
    draws = _thinned(result, thin, 4, "The pointwise log-likelihood")
    values = np.moveaxis(pointwise(draws, result._observed)[:, 0], 0, -1).copy()
    counts = result._observed.counts
    return dataset(result, {"x": ((*DRAW, "row"), values if counts is None else counts * values)})


def predictive_group(result: Fitted, thin: int, rng: np.random.Generator) -> xr.Dataset:
    """A new table of the same length for each draw."""
    n, p = result._observed.x.shape
    draws = _thinned(result, thin, 5 * p + 5, "The posterior predictive draws")
    flat = flattened(draws)
    x, _ = simulate(flat, np.repeat(np.arange(len(flat.pi)), n), rng)
    return dataset(result, {"x": ((*DRAW, "row", "feature"), x.reshape(*draws.pi.shape[:2], n, p))})


def dataset(result: Fitted, variables: dict[str, Any]) -> xr.Dataset:
    """With the user's names on the components and the columns."""
    data = xr.Dataset(variables, attrs={"inference_library": "msal_numpyro"})
    numbered = result.classes.dtype.kind in "if"
    features = [_storable(name) for name in result.feature_names]
    names = {
        "component": result.classes if numbered else [_storable(name) for name in result.classes],
        "feature": features,
        "other_feature": features,
    }
    return data.assign_coords(
        {dim: names.get(str(dim), np.arange(n)) for dim, n in data.sizes.items()}
    )


def _storable(name: object) -> str:
    return str(name).replace("\0", "\\0").encode(errors="backslashreplace").decode()


def _thinned(result: Fitted, thin: int, numbers_per_row: int, what: str) -> Parameters:
    assert result._draws is not None
    draws = take(result._draws, np.s_[:, ::thin])
    numbers = draws.pi[..., 0].size * len(result._observed.x) * numbers_per_row
    check_memory(numbers, what, "Keep fewer draws with thin=.")
    return draws
