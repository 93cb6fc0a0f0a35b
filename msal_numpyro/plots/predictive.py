"""The posterior predictive check: the data beside tables simulated from the fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msal_numpyro.data.argument_checks import check_seed
from msal_numpyro.data.transforms import Identity
from msal_numpyro.model.parameters import flattened
from msal_numpyro.plots import style
from msal_numpyro.posterior.prediction import simulate

# A hundred tables leave five on each side of a 90% band, which is enough for the eye.
_SIMULATED_TABLES = 100
# Twelve rows of two columns each are as many as anyone will scroll through.
_MAX_DEFAULT_COLUMNS = 24


def predictive_check(
    result: style.Plottable, features: style.Features = None, *, seed: int | None = 0
) -> Figure:
    """Draw each column over the band that holds 90% of tables simulated from the fit.

    A histogram checks the bulk, and its end bins also hold all values beyond them. Beside it, a
    quantile plot checks the tails: it sets each sorted value against the simulated tables' median
    in that place.

    Args:
        result: a fit, or clusters.
        features: the columns to draw, by name or position. The default is the first 24.
        seed: the seed of the simulation. None gives different tables each time.

    Returns:
        The matplotlib figure, with a pair of panels for each column.
    """
    fit = style.record_of(result).fit
    fit.require_terms("simulate rows")
    columns = style.chosen_columns(fit.table.names, features, _MAX_DEFAULT_COLUMNS)
    rng = np.random.default_rng(check_seed(seed))
    shown = style.shown_rows(fit)
    rows = fit.table.rows.take(shown)
    x = fit.table.transform.forward(fit.table.as_aligned().values[shown])
    draws = flattened(fit.pooled_draws)
    # All the rows of one table come from the same posterior draw.
    draw_of_row = np.repeat(rng.integers(len(draws.pi), size=_SIMULATED_TABLES), len(x))
    like = fit.modelled.take(np.tile(shown, _SIMULATED_TABLES))
    tables = simulate(draws, draw_of_row, rng, like)[0].reshape(_SIMULATED_TABLES, *x.shape)
    # Simulated values are censored where the data were. Of limits that were given for each row,
    # only those of the censored cells are known, so a column's typical one stands for them all.
    limits = fit.table.limit_array
    sides = np.zeros(x.shape) if rows.censored is None else rows.censored
    for end, is_censored in enumerate([sides < 0, sides > 0]):
        for j in np.flatnonzero(is_censored.any(0)).tolist():
            limits[end, j] = np.median(rows.x[is_censored[:, j], j])
    tables = np.clip(tables, *fit.table.transform.forward(limits))

    # The simulated values are not rounded, so the quantile plot spreads the data's ties.
    resolution = like.resolution
    spread = (
        x
        if resolution is None
        else x + resolution[: len(x)] * rng.uniform(-0.5, 0.5, x.shape) * (sides == 0)
    )

    figure, panels = style.panels(2 * len(columns), min(2 * len(columns), 4), (3.3, 2.9))
    for ax, beside, j in zip(panels[::2], panels[1::2], columns, strict=True):
        observed = ~np.isnan(x[:, j])
        edges = style.bin_edges(x[observed, j] if observed.any() else tables[0, :, j])
        counts = [_counts(table[observed, j], edges) for table in tables]
        in_data = _counts(x[observed, j], edges)
        function = fit.table.transform.columns[j]
        style.set_axis(ax, "x", style.label_text(fit.table.names[j]), function)
        edges = function.inverse(edges)
        low, middle, high = np.quantile(counts, [0.05, 0.5, 0.95], axis=0)
        ax.stairs(
            high, edges, baseline=low, fill=True, color="0.82", label="90% of simulated tables"
        )
        ax.stairs(middle, edges, color="0.45", ls="--", label="their median")
        ax.stairs(in_data, edges, color="black", lw=1.5, label="data")
        ax.set_ylabel("rows")
        name = style.label_text(fit.table.names[j])
        _quantiles(beside, spread[observed, j], tables[:, observed, j], name, function)
    if note := style.omitted_columns_note(len(fit.table.names), features, columns):
        figure.supxlabel(note)
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, fontsize="small")
    return figure


def _quantiles(
    ax: Axes, values: np.ndarray, tables: np.ndarray, name: str, function: Identity
) -> None:
    """Draw the sorted values against those of some simulated tables, (tables, n)."""
    style.set_axis(ax, "x", f"simulated {name}", function)
    style.set_axis(ax, "y", name, function)
    low, middle, high = function.inverse(np.quantile(np.sort(tables), [0.05, 0.5, 0.95], axis=0))
    ax.fill_between(middle, low, high, color="0.82", lw=0)
    ax.plot(middle, middle, color="0.45", ls="--", lw=1)
    ax.plot(middle, function.inverse(np.sort(values)), "o", color="black", ms=2)


def _counts(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Count the values in each bin, with those beyond the edges in the nearest."""
    return np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]
