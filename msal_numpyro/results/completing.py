"""Rows in the user's own form: with their missing cells filled in, or simulated."""

from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.data.capacity import check_memory
from msal_numpyro.data.discrete_columns import Codes, inserted
from msal_numpyro.data.frame_labels import FrameLabels
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.predictors import original_columns
from msal_numpyro.model.parameters import flattened
from msal_numpyro.model.row_weights import with_row_weights
from msal_numpyro.posterior import imputation, prediction
from msal_numpyro.posterior.record import Fit


def means_and_sds(
    fit: Fit, given: np.ndarray, rows: Observed, labels: FrameLabels
) -> tuple[Any, Any]:
    """Return the `given` values with their missing cells filled in, and their uncertainties.

    `rows` are the same, censored. `Result.impute` describes the two results.
    """
    transform = fit.table.transform
    modelled = with_row_weights(transform.of_rows(rows), fit.sites)
    mean, sd = np.moveaxis(prediction.impute(fit.ensemble, modelled), 1, 0)
    mean = mean if rows.shift is None else mean + rows.shift
    half_range = (transform.inverse(mean + sd) - transform.inverse(mean - sd)) / 2
    sd = np.where(transform.changes, half_range, sd)
    mean = np.where(np.isnan(given), transform.inverse(mean), given)
    codes, uncertainties = imputation.point_imputations(fit, modelled)
    return _with_codes(mean, codes, labels), inserted(_labelled(sd, labels), uncertainties)


def drawn(
    fit: Fit,
    given: np.ndarray,
    rows: Observed,
    labels: FrameLabels,
    count: int,
    rng: np.random.Generator,
) -> Any:
    """Return `count` copies of the `given` values, with draws in their missing cells."""
    n, p = given.shape
    width = p + len(fit.variant.discrete_columns)
    check_memory(5 * count * n * width, f"{count:,} imputations", "Ask for fewer.")
    transform = fit.table.transform
    x, codes = imputation.multiple_imputations(fit, transform.of_rows(rows), count, rng)
    x = np.where(
        np.isnan(given), transform.inverse(x if rows.shift is None else x + rows.shift), given
    )
    codes = {column: cells.ravel() for column, cells in codes.items()}
    if labels.columns is None:
        return _with_codes(x.reshape(-1, p), codes, FrameLabels()).reshape(count, n, width)
    index = pd.RangeIndex(n) if labels.rows is None else labels.rows
    levels = [
        index.get_level_values(j).take(np.tile(range(n), count)) for j in range(index.nlevels)
    ]
    index = pd.MultiIndex.from_arrays([pd.Index(np.repeat(range(count), n), name="draw"), *levels])
    return _with_codes(x.reshape(-1, p), codes, labels._replace(rows=index))


def simulated(fit: Fit, n: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Return n new rows, each from its own posterior draw, and their components."""
    table = fit.table
    check_memory(5 * n * (len(table.names) + 1), f"{n:,} rows", "Ask for fewer.")
    draws = flattened(fit.draws.params) if fit.draws else fit.ensemble
    which = rng.integers(len(draws.pi), size=n)
    like = None
    if table.regressors:
        chosen = rng.choice(len(table.rows.x), n, p=table.rows.copies / table.rows.copies.sum())
        like = with_row_weights(table.rows.take(chosen), fit.sites)
    x, z = prediction.simulate(draws, which, rng, like)
    codes = prediction.simulate_codes(draws, which, z, rng)
    rows = _with_codes(table.transform.inverse(x), codes, table.frame_labels._replace(rows=None))
    if like is None or like.regressors is None:
        return rows, z
    regressors = pd.DataFrame(original_columns(table.regressors, like.regressors))
    both = pd.concat([pd.DataFrame(rows), regressors], axis=1)
    return both if isinstance(rows, pd.DataFrame) else both.to_numpy(), z


def _with_codes(x: np.ndarray, codes: Codes, labels: FrameLabels) -> Any:
    cells = {column: column.values(of_rows) for column, of_rows in codes.items()}
    return inserted(_labelled(x, labels), cells)


def _labelled(values: np.ndarray, labels: FrameLabels) -> Any:
    """Return (n, p) values as a frame, a Series or an array, whichever the labels came from."""
    if labels.columns is None:
        return values if labels.rows is None else pd.Series(values[:, 0], labels.rows)
    return pd.DataFrame(values, labels.rows, labels.columns, copy=True)
