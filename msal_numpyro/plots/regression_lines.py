"""The plot of a mixture of regressions."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msal_numpyro.data.predictors import terms_of
from msal_numpyro.errors import InputError
from msal_numpyro.plots import style

# More measurements or regressors than this would not fit on a page.
_MAX_PANELS_A_SIDE = 4
# A line is curved on a transformed axis, and looks smooth with this many points.
_POINTS = 50


def regressions(
    result: style.Plottable, features: style.Features = None, *, ax: Axes | None = None
) -> Figure:
    """Draw each measurement against each regressor, with the line of each component's location.

    With several regressors, a row is drawn less what its component's slopes make of the others.
    The first four regressors are shown.

    Args:
        result: a fit with `regressors=`, or its clusters.
        features: the measurements to draw, by name or position. The default is the first four.
        ax: axes to draw in, which hold the first measurement and the first regressor.

    Returns:
        The matplotlib figure.
    """
    partition = style.record_of(result)
    fit = partition.fit
    table = fit.table
    slopes = fit.params.slopes
    if slopes is None or table.rows.regressors is None:
        raise InputError("This needs a fit with regressors=.")
    columns = style.chosen_columns(table.names, features, _MAX_PANELS_A_SIDE)
    names, scales = terms_of(table.regressors)
    centres = np.concatenate([one.centre for one in table.regressors])
    terms = range(min(len(names), _MAX_PANELS_A_SIDE))
    if ax is None:
        inches = (6.5, 4.5) if len(columns) * len(terms) == 1 else (4, 3.2)
        figure, panels = style.panels(len(columns) * len(terms), len(terms), inches)
    else:
        figure, ax = style.one_panel(ax)
        panels = [ax]

    shown = style.shown_rows(fit)
    regressors = table.rows.regressors[shown]
    z = fit.memberships[shown].sum(1).argmax(1)
    effects = regressors[..., None] * slopes[z]
    residuals = table.transform.forward(table.rows.x[shown]) - effects.sum(1)
    for panel, (j, k) in zip(panels, product(columns, terms), strict=False):
        function = table.transform.columns[j]
        adjusted = ", adjusted" * (len(names) > 1)
        style.set_axis(panel, "y", style.label_text(table.names[j]) + adjusted, function)
        panel.set_xlabel(style.label_text(names[k]))
        across = centres[k] + scales[k] * regressors[:, k]
        upwards = function.inverse(residuals[:, j] + effects[:, k, j])
        for number, name in enumerate(partition.classes):
            colour, marker, line = style.numbered(number)
            is_in = partition.labels[shown] == number
            label = f"{partition.noun} {style.label_text(name)}"
            look = {"ms": 3.5, "mfc": "none", "mec": colour, "mew": 0.7, "alpha": 0.7}
            panel.plot(across[is_in], upwards[is_in], marker, label=label, **look)  # type: ignore[arg-type]
            for g in np.intersect1d(partition.members[number], z):
                grid = np.linspace(
                    regressors[z == g, k].min(), regressors[z == g, k].max(), _POINTS
                )
                location = function.inverse(fit.params.mu[g, j] + grid * slopes[g, k, j])
                panel.plot(centres[k] + scales[k] * grid, location, color=colour, ls=line, lw=1.8)
    panels[len(terms) - 1 if ax is None else 0].legend(
        loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    return figure
