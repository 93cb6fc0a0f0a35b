"""Draws as the xarray data sets that ArviZ expects, for a `Result` or for a user's own run."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from msal_numpyro.model.group_weights import GROUP_DIMS
from msal_numpyro.model.parameters import Parameters, flattened, take
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.prediction import simulate
from msal_numpyro.tables.limits import check_memory

_DRAW = ("chain", "draw")
# Arrays by name, each with the names of its dimensions.
Variables = Mapping[str, tuple[tuple[str, ...], np.ndarray]]


class Run(NamedTuple):
    """What ArviZ is given. Every array of draws has the leading axes (chains, draws).

    Attributes:
        sites, statistics: the draws of the model's sites, and of the sampler's own quantities.
        dims: the dimensions of one draw, by name. A site that is left out gets `default_dims`.
        x: (n, p), the observed table.
        log_likelihood: (chains, draws, n), of each row.
        predictive: (chains, draws, n, p), a simulated table for each draw.
        group_names: the names of the groups of rows, if they have any.
    """

    sites: Mapping[str, np.ndarray]
    statistics: Mapping[str, np.ndarray]
    dims: Mapping[str, Sequence[str]]
    classes: np.ndarray
    feature_names: Sequence[str]
    x: np.ndarray | None
    log_likelihood: np.ndarray | None = None
    predictive: np.ndarray | None = None
    group_names: Sequence[object] = ()

    def groups(self) -> dict[str, xr.Dataset]:
        """Return a data set for each of ArviZ's groups that has anything in it."""

        def with_dims(draws: Mapping[str, np.ndarray]) -> Variables:
            return {
                name: ((*_DRAW, *self.dims.get(name, default_dims(name, value))), value)
                for name, value in draws.items()
            }

        def table(dims: tuple[str, ...], values: np.ndarray | None) -> Variables:
            return {} if values is None else {"x": (dims, values)}

        found = {
            "posterior": with_dims(self.sites),
            "sample_stats": with_dims(self.statistics),
            "observed_data": table(("row", "feature"), self.x),
            "log_likelihood": table((*_DRAW, "row"), self.log_likelihood),
            "posterior_predictive": table((*_DRAW, "row", "feature"), self.predictive),
        }
        return {name: dataset(self, variables) for name, variables in found.items() if variables}


def default_dims(name: str, draws: np.ndarray, component_axis: int | None = None) -> list[str]:
    """Return ArviZ's usual names for the dimensions of one draw of a site."""
    axes = range(draws.ndim - 2)
    return ["component" if axis == component_axis else f"{name}_dim_{axis}" for axis in axes]


def run_of(result: Fitted, thin: int = 1) -> Run:
    """Return every `thin`-th draw of a result. A fit by EM has only its data."""
    run = Run(
        {},
        {},
        {},
        result.classes,
        result.feature_names,
        result._observed.x,
        group_names=result._group_names,
    )
    if result._draws is None:
        return run
    sites = result._variant.to_sites(result._draws) | result._sites
    # ArviZ 0.23 would take a statistic called log_likelihood for the pointwise one.
    statistics = {"total_log_likelihood": np.asarray(result._trace)} | result._statistics
    dims = result._variant.dims(learned=True) | dict.fromkeys(result._statistics, ("component",))
    return run._replace(
        sites={name: value[:, ::thin] for name, value in sites.items()},
        statistics={name: value[:, ::thin] for name, value in statistics.items()},
        dims=dims
        | (GROUP_DIMS if result._group_names else {})
        | result.settings.get("site_dims", {}),
    )


def log_likelihood_draws(result: Fitted, thin: int) -> np.ndarray:
    """Return each row's log-likelihood in each draw, with z and w integrated out."""
    draws = _thinned(result, thin, 4, "The pointwise log-likelihood")
    if result._log_likelihoods is not None:
        return result._log_likelihoods(thin)
    result._require_plain("work out the pointwise log-likelihood once it has been saved")
    rows = result._modelled
    if result._group_names:
        # Each draw has its own weights of the groups.
        group_pi = result._sites["group_pi"][:, ::thin]
        values = np.empty((*group_pi.shape[:2], len(rows.x)))
        for index in np.ndindex(group_pi.shape[:2]):
            values[index] = pointwise(take(draws, index), rows.with_weights(group_pi[index]))[:, 0]
    else:
        values = np.moveaxis(pointwise(draws, rows)[:, 0], 0, -1)
    return rows.fitted_copies * (values + result._transform.log_jacobian(result._observed))


def predictive_draws(result: Fitted, thin: int, rng: np.random.Generator) -> np.ndarray:
    """Return a new table of the same length for each draw."""
    n, p = result._observed.x.shape
    result._require_plain("simulate rows")
    draws = _thinned(
        result, thin, 5 * p + 5 + 2 * result.n_components, "The posterior predictive draws"
    )
    flat = flattened(draws)
    weights = None
    if (group := result._observed.group) is not None:
        weights = result._sites["group_pi"][:, ::thin, group].reshape(-1, result.n_components)
    x, _ = simulate(flat, np.repeat(np.arange(len(flat.pi)), n), rng, weights)
    return result._transform.inverse(x).reshape(*draws.pi.shape[:2], n, p)


def dataset(source: Run, variables: Variables) -> xr.Dataset:
    """Return the variables with the user's names on the components and the columns."""
    data = xr.Dataset(variables, attrs={"inference_library": "msal_numpyro"})
    is_numbered = source.classes.dtype.kind in "if"
    features = [_storable(name) for name in source.feature_names]
    names: dict[str, object] = {
        "component": source.classes if is_numbered else list(map(_storable, source.classes)),
        "feature": features,
        "other_feature": features,
    }
    if groups := source.group_names:
        are_numbers = all(type(name) is int for name in groups)
        names["group"] = list(groups) if are_numbers else list(map(_storable, groups))
    return data.assign_coords(
        {dim: names.get(str(dim), np.arange(n)) for dim, n in data.sizes.items()}
    )


def _storable(name: object) -> str:
    """NetCDF can hold neither a null character nor a lone surrogate."""
    return str(name).replace("\0", "\\0").encode(errors="backslashreplace").decode()


def _thinned(result: Fitted, thin: int, numbers_per_row: int, what: str) -> Parameters:
    assert result._draws is not None
    draws = take(result._draws, np.s_[:, ::thin])
    numbers = draws.pi[..., 0].size * len(result._observed.x) * numbers_per_row
    check_memory(numbers, what, "Keep fewer draws with thin=.")
    return draws
