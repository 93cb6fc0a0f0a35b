"""The rows, by component."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from msal_numpyro.errors import InputError
from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters, margin, take
from msal_numpyro.plots import style
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.prediction import simulate

_CONTOUR_MASSES = (0.95, 0.8, 0.5)
_APEX: dict[str, Any] = {"marker": "D", "color": "black", "mec": "white", "ms": 7, "ls": "none"}


def clusters(result: Fitted, features: Any = None, *, ax: Axes | None = None) -> Figure:
    """The rows by label, with each component's apex and its 50%, 80% and 95% contours.

    One column gives a histogram with the density, and more than two a grid of pairs. `features`
    names the columns; by default the first five, or with `ax` the first two.
    """
    columns = style.chosen_columns(result, features, style.MOST_FEATURES if ax is None else 2)
    if len(columns) > 2:
        if ax is not None:
            raise InputError(f"One ax holds one or two features, but {len(columns)} were given.")
        return _pairs(result, columns)
    figure, ax = style.one_panel(ax)
    _panel(ax, result, columns)
    ax.legend(handles=_legend(result, points=len(columns) == 2), fontsize="small")
    return figure


def uncertainty(result: Fitted, features: Any = None, *, ax: Axes | None = None) -> Figure:
    """The rows, drawn larger and darker the likelier it is that their label is wrong."""
    columns = style.chosen_columns(result, features, 2)
    if len(columns) > 2:
        raise InputError(f"This plot takes one or two features, but {len(columns)} were given.")
    figure, ax = style.one_panel(ax)
    rows = style.shown_rows(result)
    doubt = 1 - result.probabilities[rows].max(1)
    x, doubt = result._observed.x[rows[np.argsort(doubt)]][:, columns], np.sort(doubt)
    what = "probability of another component"
    shades = {"c": doubt, "cmap": "Greys", "vmin": 0, "vmax": max(0.5, doubt.max())}
    height = x[:, 1] if len(columns) == 2 else doubt
    points = ax.scatter(
        x[:, 0], height, 6 + 200 * doubt, edgecolors="0.35", linewidths=0.5, **shades
    )
    figure.colorbar(points, ax=ax, label=what)
    names = [style.plain(result.feature_names[j]) for j in columns]
    ax.set(xlabel=names[0], ylabel=names[1] if len(names) == 2 else what)
    return figure


def _pairs(result: Fitted, columns: list[int]) -> Figure:
    figure, grid = style.panels(len(columns), len(columns), (2.5, 2.3))
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.remove()
            continue
        _panel(ax, result, [columns[column]] + [columns[row]] * (row != column))
        if row < len(columns) - 1:
            ax.set_xlabel("")
        if 0 < column < row:
            ax.set_ylabel("")
    figure.legend(handles=_legend(result, points=True), loc="upper right")
    return figure


def _panel(ax: Axes, result: Fitted, columns: list[int]) -> None:
    law, names = margin(result.params, columns), result.feature_names
    if len(columns) == 1:
        _histogram(ax, result._observed.x[:, columns[0]], law)
        ax.set(xlabel=style.plain(names[columns[0]]), ylabel="density")
        return
    rows = style.shown_rows(result)
    x, labels = result._observed.x[rows][:, columns], result.probabilities[rows].argmax(1)
    for g in range(result.n_components):
        colour, marker, _ = style.look(g)
        ax.plot(*x[labels == g].T, marker, ms=3.5, mfc="none", mec=colour, mew=0.7, alpha=0.7)
    ax.plot(*law.mu[np.bincount(labels, minlength=len(law.pi)) > 0].T, **_APEX, zorder=3)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    for g in np.unique(labels):
        _contours(ax, take(law, [g]), g)
    ax.set(xlabel=style.plain(names[columns[0]]), ylabel=style.plain(names[columns[1]]), **limits)


def _histogram(ax: Axes, values: np.ndarray, law: Parameters) -> None:
    values = values[~np.isnan(values)]
    edges = style.bin_edges(values)
    ax.stairs(
        np.histogram(values, edges)[0] / len(values) / np.diff(edges),
        edges,
        fill=True,
        color="0.85",
    )
    grid = np.sort(
        np.r_[np.linspace(edges[0], edges[-1], 400), np.clip(law.mu[:, 0], *edges[[0, -1]])]
    )
    parts = np.exp(density.log_joint(law, grid[:, None]))
    ax.plot(grid, parts.sum(0), color="black", lw=0.8)
    for g, part in enumerate(parts):
        colour, _, line = style.look(g)
        ax.plot(grid, part, color=colour, ls=line, lw=1.8)


def _contours(ax: Axes, component: Parameters, g: int) -> None:
    """Each level is the density that a given share of simulated rows exceeds."""
    x, _ = simulate(take(component, None), np.zeros(4000, int), np.random.default_rng(0))
    heights = density.log_joint(component, x)[0]
    levels = np.quantile(heights, 1 - np.array(_CONTOUR_MASSES))
    inside = x[heights >= levels[0]]
    border = 0.2 * np.ptp(inside, axis=0)
    grid = np.meshgrid(*np.linspace(inside.min(0) - border, inside.max(0) + border, 120).T)
    surface = density.log_joint(component, np.stack(grid, -1).reshape(-1, 2)).reshape(grid[0].shape)
    colour, _, line = style.look(g)
    ax.contour(*grid, surface, levels, colors=colour, linestyles=line, linewidths=1.1)


def _legend(result: Fitted, points: bool) -> list[Line2D]:
    handles = []
    for g, name in enumerate(result.classes):
        colour, marker, line = style.look(g)
        label = f"component {style.plain(name)}"
        handles.append(
            Line2D([], [], color=colour, marker=marker * points, mfc="none", ls=line, label=label)
        )
    last = (
        Line2D([], [], **_APEX, label="apex")
        if points
        else Line2D([], [], c="k", lw=0.8, label="mixture")
    )
    return [*handles, last]
