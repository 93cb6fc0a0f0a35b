"""Draws as the xarray data sets that ArviZ expects, for a `Result` or for a user's own run."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from msal_numpyro.data.capacity import check_memory
from msal_numpyro.data.name_matching import storable
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.predictors import terms_of
from msal_numpyro.errors import InputError
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.model.row_weights import COEFFICIENTS, GROUP_DIMS, with_row_weights
from msal_numpyro.model.submodels.categorical import Categorical
from msal_numpyro.posterior.by_column import Tables, by_column, log_likelihood_by_column
from msal_numpyro.posterior.category_shares import share_draws
from msal_numpyro.posterior.criteria import pointwise
from msal_numpyro.posterior.draws import COMPONENT_STATISTICS
from msal_numpyro.posterior.inference_data import InferenceData, from_groups
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.prediction import simulate, simulate_codes
from msal_numpyro.posterior.record import Addition, Fit

_DRAW = ("chain", "draw")
# Arrays by name, each with the names of its dimensions.
Variables = Mapping[str, tuple[tuple[str, ...], np.ndarray]]


class NamedDraws(NamedTuple):
    """What ArviZ is given. Every array of draws has the leading axes (chains, draws).

    Attributes:
        sites, statistics: the draws of the model's sites, and of the sampler's own quantities.
        dims: the dimensions of one draw, by name. A site that is left out gets `default_dims`.
        x: (n, p), the observed table.
        log_likelihood: (chains, draws, n), of each row.
        labels: those of any further dimensions, such as the groups of rows.
    """

    sites: Mapping[str, np.ndarray]
    statistics: Mapping[str, np.ndarray]
    dims: Mapping[str, Sequence[str]]
    classes: np.ndarray
    feature_names: Sequence[str]
    x: np.ndarray | None
    log_likelihood: np.ndarray | None = None
    labels: Mapping[str, Sequence[object]] = {}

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
        }
        return {name: dataset(self, variables) for name, variables in found.items() if variables}


class PriorDraws(NamedTuple):
    """Draws of the sites from the prior, with a table for each; and the posterior's log prior."""

    sites: Mapping[str, np.ndarray]
    tables: Tables
    log_prior: Mapping[str, np.ndarray]


def default_dims(name: str, draws: np.ndarray, component_axis: int | None = None) -> list[str]:
    """Return ArviZ's usual names for the dimensions of one draw of a site."""
    axes = range(draws.ndim - 2)
    return ["component" if axis == component_axis else f"{name}_dim_{axis}" for axis in axes]


def named_draws(fit: Fit, thin: int = 1) -> NamedDraws:
    """Return every `thin`-th draw of a fit. One by EM has only its data."""
    table = fit.table
    terms = ["intercept", *terms_of(table.predictors)[0]]
    labels: dict[str, Sequence[object]] = {"group": table.groups, "term": terms}
    labels |= fit.variant.terms
    named = NamedDraws({}, {}, {}, fit.classes, table.names, table.rows.x, labels=labels)
    if fit.draws is None:
        return named
    # ArviZ 0.23 would take a statistic called log_likelihood for the pointwise one.
    statistics = {"total_log_likelihood": fit.draws.log_likelihood} | fit.draws.statistics
    dims = fit.variant.dims(learned=True) | dict.fromkeys(COMPONENT_STATISTICS, ("component",))
    return named._replace(
        sites={name: value[:, ::thin] for name, value in fit.site_draws.items()},
        statistics={name: value[:, ::thin] for name, value in statistics.items()},
        dims={
            **dims,
            **(GROUP_DIMS if table.groups else {}),
            **({COEFFICIENTS: ("term", "component")} if table.predictors else {}),
            **(fit.user.dims if fit.user else {}),
        },
    )


def for_arviz(
    fit: Fit,
    thin: int,
    log_likelihood: bool = False,
    replicates: Tables | None = None,
    prior: PriorDraws | None = None,
) -> InferenceData:
    """Return copies of the draws, with any simulated tables and any draws from the prior."""
    require_draws(fit)
    table = fit.table
    named = named_draws(fit, thin)
    pointwise = log_likelihood_draws(fit, thin) if log_likelihood else None
    groups = named._replace(log_likelihood=pointwise).groups()
    outcomes = fit.user.outcomes if fit.user else {}
    observed = Tables(table.rows.x, fit.variant.codes_of(table.rows), outcomes)
    columns = by_column(table, observed, observed, bool(replicates or prior))
    groups["observed_data"] = groups["observed_data"].assign(columns)
    simulated = {"posterior_predictive": replicates, "prior_predictive": prior and prior.tables}
    for name, tables in simulated.items():
        if tables:
            whole = dataset(named, {"x": ((*_DRAW, "row", "feature"), tables.x)})
            groups[name] = whole.assign(by_column(table, observed, tables))
    for name, sites in (
        {"prior": prior.sites, "log_prior": prior.log_prior}.items() if prior else ()
    ):
        dims = named.dims if name == "prior" else {}
        groups[name] = named._replace(sites=sites, dims=dims, statistics={}).groups()["posterior"]
    groups = {name: data.copy(deep=True) for name, data in groups.items()}
    if log_likelihood and replicates:
        groups["log_likelihood"] = log_likelihood_by_column(groups["log_likelihood"], columns)
    return from_groups(groups)


def clusters_for_arviz(partition: Partition) -> InferenceData:
    """Return the draws of the clusters' weights and means, and of any categories' shares."""
    fit = partition.fit
    require_draws(fit)
    weights, means = partition.weights_and_means()
    dims = {"weight": ["cluster"], "mean": ["cluster", "feature"]}
    sites = {"weight": weights, "mean": means}
    if fit.table.categorical:
        sites[Categorical.site] = share_draws(partition, weights.shape[:2])
        dims[Categorical.site] = ["cluster", "category"]
    named = NamedDraws(sites, {}, dims, partition.classes, fit.table.names, None)
    return from_groups(named._replace(labels=fit.variant.terms).groups())


def log_likelihood_draws(fit: Fit, thin: int) -> np.ndarray:
    """Return each row's log-likelihood in each draw, with z and w integrated out."""
    draws = _thinned(fit, thin, 4, "The pointwise log-likelihood")
    if fit.additions and fit.user and fit.user.function:
        from msal_numpyro.posterior import traced_model  # This imports JAX.

        return traced_model.mixture_log_likelihood(fit.user.function, named_draws(fit, thin).sites)
    fit.require_plain(
        "work out the pointwise log-likelihood once it has been saved", list(Addition)
    )
    rows = fit.modelled
    if rows.log_weight is not None:
        values = [pointwise(draw, given)[:, 0] for draw, given in _with_rows(fit, thin)]
        by_draw = np.reshape(values, (*draws.pi.shape[:2], -1))
    else:
        by_draw = np.moveaxis(pointwise(draws, rows)[:, 0], 0, -1)
    return rows.fitted_copies * (by_draw + fit.table.transform.log_jacobian(fit.table.rows))


def predictive_draws(fit: Fit, thin: int, rng: np.random.Generator) -> Tables:
    """Return a new table of the same length for each draw."""
    n, p = fit.table.rows.x.shape
    fit.require_terms("simulate rows")
    draws = _thinned(fit, thin, 3 * p, "The posterior predictive draws")
    first = np.zeros(n, int)
    tables = []
    codes = []
    for draw, rows in _with_rows(fit, thin):
        x, z = simulate(take(draw, None), first, rng, rows)
        tables.append(x)
        codes.append(simulate_codes(take(draw, None), first, z, rng))
    shape = *draws.pi.shape[:2], n
    x = fit.table.transform.inverse(np.reshape(tables, (*shape, p)))
    stacked = {column: np.reshape([one[column] for one in codes], shape) for column in codes[0]}
    return Tables(x, stacked, {})


def _with_rows(fit: Fit, thin: int) -> Iterator[tuple[Parameters, Observed]]:
    """Yield every `thin`-th draw of each chain, and the rows with the weights of that draw."""
    rows = fit.table.transform.of_rows(fit.table.rows)
    n_chains, n_draws = fit.posterior.log_likelihood.shape
    for chain, draw in product(range(n_chains), range(0, n_draws, thin)):
        sites = {name: value[chain, draw][None, None] for name, value in fit.sites.items()}
        yield take(fit.posterior.params, (chain, draw)), with_row_weights(rows, sites)


def dataset(source: NamedDraws, variables: Variables) -> xr.Dataset:
    """Return the variables with the user's names on the components and the columns."""
    data = xr.Dataset(variables, attrs={"inference_library": "msal_numpyro"})
    is_numbered = source.classes.dtype.kind in "if"
    classes = source.classes if is_numbered else list(map(storable, source.classes))
    features = [storable(name) for name in source.feature_names]
    names: dict[str, object] = {
        "component": classes,
        "cluster": classes,
        "feature": features,
        "other_feature": features,
    }
    for dim, labels in source.labels.items():
        if len(labels) == data.sizes.get(dim):
            are_numbers = all(type(name) is int for name in labels)
            names[dim] = list(labels) if are_numbers else list(map(storable, labels))
    return data.assign_coords(
        {dim: names.get(str(dim), np.arange(n)) for dim, n in data.sizes.items()}
    )


def _thinned(fit: Fit, thin: int, numbers_per_row: int, what: str) -> Parameters:
    draws = take(fit.posterior.params, np.s_[:, ::thin])
    numbers = draws.pi[..., 0].size * len(fit.table.rows.x) * numbers_per_row
    check_memory(numbers, what, "Keep fewer draws with thin=.")
    return draws


def require_draws(fit: Fit) -> None:
    """Refuse a fit by EM."""
    if fit.draws is None:
        raise InputError('EM gives no posterior draws for ArviZ. Fit with method="gibbs".')
