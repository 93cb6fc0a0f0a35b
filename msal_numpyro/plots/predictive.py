"""The posterior predictive check: the data beside tables simulated from the fit."""

import numpy as np
from matplotlib.figure import Figure

from msal_numpyro.plots import style
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.prediction import simulate
from msal_numpyro.tables.arguments import check_seed

# A hundred tables leave five on each side of a 90% band, which is enough for the eye.
_SIMULATED_TABLES = 100
# Eight rows of three panels are as many as fit on a page.
_MAX_DEFAULT_COLUMNS = 24


def predictive_check(
    result: Fitted, features: style.Features = None, *, seed: int | None = 0
) -> Figure:
    """Draw each column's histogram over the band that holds 90% of simulated tables' histograms.

    Args:
        result: a fit.
        features: the columns to draw, by name or position. The default is the first 24.
        seed: the seed of the simulation. None gives different tables each time.

    Returns:
        The matplotlib figure, with a panel for each column.
    """
    result._require_plain("simulate rows")
    columns = style.chosen_columns(result, features, _MAX_DEFAULT_COLUMNS)
    rng = np.random.default_rng(check_seed(seed))
    x = result._observed.x[style.shown_rows(result)]
    # All the rows of one table come from the same posterior draw.
    draw_of_row = np.repeat(rng.integers(len(result._ensemble.pi), size=_SIMULATED_TABLES), len(x))
    simulated, _ = simulate(result._ensemble, draw_of_row, rng)
    tables = simulated.reshape(_SIMULATED_TABLES, *x.shape)
    # Simulated values are censored where the data were.
    for name, limits in result.settings.get("limits", {}).items():
        j = result.feature_names.index(name)
        tables[..., j] = np.clip(tables[..., j], *limits)
    figure, panels = style.panels(len(columns), min(len(columns), 3), (4, 3.2))
    for ax, j in zip(panels, columns, strict=True):
        observed = ~np.isnan(x[:, j])
        edges = style.bin_edges(x[observed, j] if observed.any() else tables[0, :, j])
        counts = [np.histogram(table[observed, j], edges)[0] for table in tables]
        low, middle, high = np.quantile(counts, [0.05, 0.5, 0.95], axis=0)
        ax.stairs(
            high, edges, baseline=low, fill=True, color="0.82", label="90% of simulated tables"
        )
        ax.stairs(middle, edges, color="0.45", ls="--", label="their median")
        ax.stairs(
            np.histogram(x[observed, j], edges)[0], edges, color="black", lw=1.5, label="data"
        )
        ax.set(xlabel=style.label_text(result.feature_names[j]), ylabel="rows")
    if note := style.omitted_columns_note(result, features, columns):
        figure.supxlabel(note)
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, fontsize="small")
    return figure
