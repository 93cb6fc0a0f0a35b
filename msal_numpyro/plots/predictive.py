"""The data beside tables simulated from the fit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from msal_numpyro.plots import style
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.prediction import simulate
from msal_numpyro.tables.arguments import check_seed

_TABLES, _MOST_COLUMNS = 100, 24


def predictive_check(result: Fitted, features: Any = None, *, seed: int | None = 0) -> Figure:
    """Each column's histogram, over the band in which 90% of simulated tables' histograms lie."""
    columns = style.chosen_columns(result, features, _MOST_COLUMNS)
    rng, x = np.random.default_rng(check_seed(seed)), result._observed.x[style.shown_rows(result)]
    which = np.repeat(rng.integers(len(result._ensemble.pi), size=_TABLES), len(x))
    tables = simulate(result._ensemble, which, rng)[0].reshape(_TABLES, *x.shape)
    for name, ends in result.settings.get("limits", {}).items():
        j = result.feature_names.index(name)
        tables[..., j] = np.clip(tables[..., j], *ends)
    figure, grid = style.panels(-(-len(columns) // 3), min(len(columns), 3), (4, 3.2))
    for ax, j in zip(grid.flat, columns, strict=False):
        seen = ~np.isnan(x[:, j])
        edges = style.bin_edges(x[seen, j] if seen.any() else tables[0, :, j])
        counts = [np.histogram(table[seen, j], edges)[0] for table in tables]
        low, middle, high = np.quantile(counts, [0.05, 0.5, 0.95], axis=0)
        ax.stairs(
            high, edges, baseline=low, fill=True, color="0.82", label="90% of simulated tables"
        )
        ax.stairs(middle, edges, color="0.45", ls="--", label="their median")
        ax.stairs(np.histogram(x[seen, j], edges)[0], edges, color="black", lw=1.5, label="data")
        ax.set(xlabel=style.plain(result.feature_names[j]), ylabel="rows")
    for ax in grid.flat[len(columns) :]:
        ax.remove()
    if note := style.left_out(result, features, columns):
        figure.supxlabel(note)
    legend = grid[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, fontsize="small")
    return figure
