"""Plots of the table's rows, by the component or cluster that each belongs to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from msal_numpyro.errors import InputError
from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.plots import style
from msal_numpyro.plots.view import View, choose_view, separating_plane
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.prediction import simulate

# Contours enclose these probabilities. matplotlib needs the lowest density first.
_CONTOUR_PROBABILITIES = (0.95, 0.8, 0.5)
# This many simulated rows place each contour to within about 0.01 in probability.
_CONTOUR_DRAWS = 4000
# A density's curve, and each side of a contour's grid, look smooth with this many points.
_CURVE_POINTS = 400
_GRID_POINTS = 120  # The grid has the square of this, so it is kept coarser than the curve.


class Grouping(NamedTuple):
    """What the colours stand for.

    Attributes:
        noun: the legend's word for a group, "component" or "cluster".
        names: each group's name.
        members: the components in each group.
        of_rows: the number of each row's group.
    """

    noun: str
    names: np.ndarray
    members: list[list[int]]
    of_rows: np.ndarray


def clusters(result: Fitted, features: style.Features = None, *, ax: Axes | None = None) -> Figure:
    """Draw the rows by label, with each component's location and its 50%, 80% and 95% contours.

    One column gives a histogram with the fitted density, two a scatter plot, and three or more a
    grid of pairs.

    Args:
        result: a fit.
        features: the columns to draw, by name or position. The default is all of up to five
            columns, or the first two if `ax` is given. More than five are shown in `projection`.
        ax: axes to draw in, which hold one or two columns. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    return draw_clusters(result, _by_component(result), features, ax)


def projection(result: Fitted, *, ax: Axes | None = None) -> Figure:
    """Draw the rows in the two directions that best separate the components.

    Args:
        result: a fit of two columns or more.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    if len(result.feature_names) < 2:
        raise InputError("A projection needs two columns or more.")
    grouping = _by_component(result)
    return _single_panel(separating_plane(result, grouping.members), grouping, ax)


def uncertainty(
    result: Fitted, features: style.Features = None, *, ax: Axes | None = None
) -> Figure:
    """Draw each row larger and darker the likelier it is that its label is wrong.

    Args:
        result: a fit.
        features: one or two columns, by name or position. The default is the first two or, of
            more than five, their `projection`.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    view = choose_view(result, features, 2, _by_component(result).members)
    if len(view.names) > 2:
        raise InputError(f"This plot takes one or two features, but {len(view.names)} were given.")
    figure, ax = style.one_panel(ax)
    error_probability = 1 - result.probabilities[view.rows].max(1)
    # The least certain rows are drawn last, so that nothing covers them.
    x = view.x[np.argsort(error_probability)]
    error_probability = np.sort(error_probability)
    label = "probability of another component"
    points = ax.scatter(
        x[:, 0],
        x[:, 1] if len(view.names) == 2 else error_probability,
        s=6 + 200 * error_probability,
        c=error_probability,
        cmap="Greys",
        vmin=0,
        vmax=max(0.5, error_probability.max()),
        edgecolors="0.35",
        linewidths=0.5,
    )
    figure.colorbar(points, ax=ax, label=label)
    ax.set(xlabel=view.names[0], ylabel=view.names[1] if len(view.names) == 2 else label)
    ax.set_title(view.note, fontsize="medium")
    return figure


def draw_clusters(
    result: Fitted, grouping: Grouping, features: style.Features, ax: Axes | None
) -> Figure:
    """Draw the plot that `clusters` describes, for any grouping of the components."""
    max_default = style.MAX_GRID_COLUMNS if ax is None else 2
    view = choose_view(result, features, max_default, grouping.members)
    if len(view.names) <= 2:
        return _single_panel(view, grouping, ax)
    if ax is not None:
        raise InputError(f"One ax holds one or two features, but {len(view.names)} were given.")
    return _grid_of_pairs(view, grouping)


def _by_component(result: Fitted) -> Grouping:
    members = [[g] for g in range(result.n_components)]
    return Grouping("component", result.classes, members, result.probabilities.argmax(1))


def _single_panel(view: View, grouping: Grouping, ax: Axes | None) -> Figure:
    figure, ax = style.one_panel(ax)
    has_points = len(view.names) == 2
    draw = _scatter if has_points else _histogram
    draw(ax, view, grouping)
    ax.legend(handles=_legend(grouping, has_points), fontsize="small")
    if view.note:
        ax.set_title(view.note, fontsize="medium")
    return figure


def _grid_of_pairs(view: View, grouping: Grouping) -> Figure:
    """Draw histograms on the diagonal, and a scatter plot of each pair of columns below it."""
    n_columns = len(view.names)
    figure, panels = style.panels(n_columns**2, n_columns, (2.5, 2.3))
    for (row, column), ax in zip(np.ndindex(n_columns, n_columns), panels, strict=True):
        if column > row:
            ax.remove()
        elif column == row:
            _histogram(ax, view.on_axes([column]), grouping)
        else:
            _scatter(ax, view.on_axes([column, row]), grouping)
        if row < n_columns - 1:
            ax.set_xlabel("")
        if 0 < column < row:
            ax.set_ylabel("")
    figure.legend(handles=_legend(grouping, has_points=True), loc="upper right")
    return figure


def _scatter(ax: Axes, view: View, grouping: Grouping) -> None:
    labels = grouping.of_rows[view.rows]
    for k in range(len(grouping.members)):
        colour, marker, _ = style.numbered(k)
        ax.plot(*view.x[labels == k].T, marker, ms=3.5, mfc="none", mec=colour, mew=0.7, alpha=0.7)
    occupied = [g for k in np.unique(labels) for g in grouping.members[k]]
    ax.add_line(_location_markers(view.params.mu[occupied]))
    ax.autoscale_view()
    # The axes keep the range of the rows, however far a contour extends.
    ranges = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    for k in np.unique(labels):
        group = take(view.params, grouping.members[k])
        _contours(ax, replace(group, pi=group.pi / group.pi.sum()), style.numbered(k))
    ax.set(xlabel=view.names[0], ylabel=view.names[1], **ranges)


def _histogram(ax: Axes, view: View, grouping: Grouping) -> None:
    values = view.x[~np.isnan(view.x)]
    edges = style.bin_edges(values)
    bars = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    ax.stairs(bars, edges, fill=True, color="0.85")
    # A component's density has a sharp peak at its location, which an even grid would miss.
    locations = np.clip(view.params.mu[:, 0], edges[0], edges[-1])
    grid = np.sort(np.r_[np.linspace(edges[0], edges[-1], _CURVE_POINTS), locations])
    weighted_densities = np.exp(density.log_joint(view.params, grid[:, None]))
    ax.plot(grid, weighted_densities.sum(0), color="black", lw=0.8)
    for k, members in enumerate(grouping.members):
        colour, _, line = style.numbered(k)
        ax.plot(grid, weighted_densities[members].sum(0), color=colour, ls=line, lw=1.8)
    ax.set(xlabel=view.names[0], ylabel="density")


def _contours(ax: Axes, params: Parameters, look: style.Style) -> None:
    """Draw highest-density regions, whose levels are quantiles of simulated rows' densities."""

    def log_density(rows: np.ndarray) -> np.ndarray:
        return density.normalise(density.log_joint(params, rows))[1]

    one_draw = take(params, None)
    x, _ = simulate(one_draw, np.zeros(_CONTOUR_DRAWS, int), np.random.default_rng(0))
    at_rows = log_density(x)
    levels = np.quantile(at_rows, 1 - np.array(_CONTOUR_PROBABILITIES))
    # The grid covers the rows within the outermost contour, with a border around them.
    inside = x[at_rows >= levels[0]]
    border = 0.2 * np.ptp(inside, axis=0)
    ticks = np.linspace(inside.min(0) - border, inside.max(0) + border, _GRID_POINTS)
    grid = np.meshgrid(ticks[:, 0], ticks[:, 1])
    surface = log_density(np.stack(grid, -1).reshape(-1, 2)).reshape(grid[0].shape)
    ax.contour(*grid, surface, levels, colors=look.colour, linestyles=look.line, linewidths=1.1)


def _location_markers(locations: np.ndarray) -> Line2D:
    x, y = locations.T
    return Line2D(x, y, marker="D", color="black", mec="white", ms=7, ls="none", zorder=3)


def _legend(grouping: Grouping, has_points: bool) -> list[Line2D]:
    handles = []
    for k, name in enumerate(grouping.names):
        colour, marker, line = style.numbered(k)
        label = f"{grouping.noun} {style.label_text(name)}"
        marker = marker if has_points else ""
        handles.append(
            Line2D([], [], color=colour, marker=marker, mfc="none", ls=line, label=label)
        )
    last = _location_markers(np.empty((0, 2))) if has_points else Line2D([], [], c="k", lw=0.8)
    last.set_label("location" if has_points else "mixture")
    return [*handles, last]
