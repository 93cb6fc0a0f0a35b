"""Draws of the missing cells from their posterior predictive distribution."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from msal_numpyro.data.discrete_columns import Codes, Uncertainties
from msal_numpyro.data.observed import Observed
from msal_numpyro.model import mixture_density
from msal_numpyro.model.censored_probability import draw_missing_cells
from msal_numpyro.model.parameters import Parameters, parts_of, take
from msal_numpyro.model.row_weights import with_row_weights
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.record import Fit

# Beyond this many imputations, several share a posterior draw, which saves most of the time.
_MAX_POSTERIOR_DRAWS = 200
# Rows are drawn this many at a time, since each has a few dozen numbers for each cell.
_CHUNK_ROWS = 2048


def multiple_imputations(
    fit: Fit, rows: Observed, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, Codes]:
    """Return `count` completed copies of x and of the other columns. `rows` are transformed."""
    x = np.tile(rows.x, (count, 1, 1))
    known = fit.variant.codes_of(rows)
    codes = {column: np.tile(cells, (count, 1)) for column, cells in known.items()}
    is_incomplete = np.any([np.isnan(rows.x).any(1), *(cells < 0 for cells in known.values())], 0)
    draws = fit.posterior.params
    n_used = min(count, _MAX_POSTERIOR_DRAWS, draws.pi[..., 0].size)
    for first, number in enumerate(rng.choice(draws.pi[..., 0].size, n_used, replace=False)):
        index = np.s_[number // draws.pi.shape[1], number % draws.pi.shape[1], None]
        sites = {name: value[index][None] for name, value in fit.sites.items()}
        pairs = np.meshgrid(range(first, count, n_used), np.flatnonzero(is_incomplete))
        copies, positions = np.reshape(pairs, (2, -1)).astype(int)
        for start in range(0, len(copies), _CHUNK_ROWS):
            place = copies[start : start + _CHUNK_ROWS], positions[start : start + _CHUNK_ROWS]
            x[place], drawn = _completed(fit, take(draws, index), sites, rows.take(place[1]), rng)
            for column, cells in codes.items():
                cells[place] = np.where(cells[place] < 0, drawn[column], cells[place])
    return x, codes


def point_imputations(fit: Fit, rows: Observed) -> tuple[Codes, Uncertainties]:
    """Return the columns that are no measurements, filled in, and each cell's uncertainty."""
    draws = fit.ensemble

    def expected(site: str, rows: Observed) -> np.ndarray:
        weights = prediction.responsibilities(draws, rows).sum(0) / len(draws.pi)
        return np.tensordot(weights, draws.submodel_params[site], ((0, 1), (0, 1)))

    codes = fit.variant.codes_of(rows)
    uncertainties = {}
    for kind in draws.observations:
        estimates, errors = kind.impute(
            prediction.by_rows(partial(expected, kind.site), draws, rows)
        )
        for column in estimates:
            is_missing = codes[column] < 0
            codes[column] = np.where(is_missing, estimates[column], codes[column])
            uncertainties[column] = np.where(is_missing, errors[column], 0)
    return codes, uncertainties


def _completed(
    fit: Fit,
    draw: Parameters,
    sites: Mapping[str, np.ndarray],
    rows: Observed,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Codes]:
    """Draw each row's component under one posterior draw, and then its missing x and its codes."""
    rows = with_row_weights(rows, sites)
    weights = prediction.responsibilities(draw, rows).reshape(-1, len(rows.x))
    choice = np.sum(np.cumsum(weights, 0)[:-1] < rng.random(len(rows.x)), 0)
    part, z = np.divmod(choice, fit.n_components)
    x = rows.x.copy()
    offset = mixture_density.offsets(take(draw, 0), rows)
    for index, is_exact, is_censored in mixture_density.patterns(rows.x, rows.censored):
        if (is_missing := ~is_exact & ~is_censored).any():
            some = np.arange(len(x))[index]
            function = partial(_in_each_component, rng=rng)
            cells = mixture_density.by_component(function, draw, rows.take(some), axis=-3)
            cells = cells[part[some], 0, z[some], :, np.arange(len(some))]
            x[np.ix_(some, is_missing)] = cells + (
                0 if offset is None else offset[z[some], some][:, is_missing]
            )
    return x, prediction.simulate_codes(draw, np.zeros_like(z), z, rng)


def _in_each_component(draw: Parameters, rows: Observed, rng: np.random.Generator) -> np.ndarray:
    """Return (parts, 1, G, missing cells, n), for rows with one pattern."""
    sides = np.zeros(rows.x.shape, int) if rows.censored is None else rows.censored
    return np.array([draw_missing_cells(one, rows.edges(), sides, rng) for one in parts_of(draw)])
