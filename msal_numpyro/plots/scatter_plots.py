"""Plots of the table's rows, by the component or cluster that each belongs to."""

from dataclasses import replace

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from msal_numpyro.data.transforms import Identity
from msal_numpyro.errors import InputError
from msal_numpyro.errors.problems import Cause
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.plots import style
from msal_numpyro.plots.regression_lines import regressions
from msal_numpyro.plots.view import View, choose_view, separating_plane
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.peakedness import nearly_normal
from msal_numpyro.posterior.prediction import simulate

# Contours enclose these probabilities. The outermost comes first.
_CONTOUR_PROBABILITIES = (0.95, 0.8, 0.5)
# With more clusters than this, three contours of each would be a tangle.
_FEW_CLUSTERS = 4
# This many simulated rows place each contour to within about 0.01 in probability.
_CONTOUR_DRAWS = 4000
# A density's curve, and each side of a contour's grid, look smooth with this many points.
_CURVE_POINTS = 400
_GRID_POINTS = 120  # The grid has the square of this, so it is kept coarser than the curve.


def clusters(
    result: style.Plottable,
    features: style.Features = None,
    *,
    data: object = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the rows by label, with the contours that hold 50%, 80% and 95% of each cluster.

    One column gives a histogram with the fitted density, two a scatter plot, and three or more a
    grid of pairs. Of more than four clusters, each gets only its 80% contour, and of more than
    seven, its name in place of contours. A fit's plot marks each component's location, unless the
    component is so nearly normal that this means little. A fit with regressors is by default drawn
    by `regressions`. Under those or an offset, a component has no contours.

    Args:
        result: a fit, or clusters.
        features: the columns to draw, by name or position. The default is all of up to five
            columns, or the first two if `ax` is given. More than five are shown in `projection`.
        data: a table of the same rows, to take the columns from. They are drawn as they are,
            with no contours.
        ax: axes to draw in, which hold one or two columns. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    partition = style.record_of(result)
    if partition.fit.table.regressors and features is None and data is None:
        return regressions(partition, ax=ax)
    max_default = style.MAX_GRID_COLUMNS if ax is None else 2
    view = choose_view(partition, features, max_default, data)
    if len(view.names) <= 2:
        return _single_panel(view, partition, ax)
    if ax is not None:
        raise InputError(f"One ax holds one or two features, but {len(view.names)} were given.")
    return _grid_of_pairs(view, partition)


def projection(result: style.Plottable, *, ax: Axes | None = None) -> Figure:
    """Draw the rows in the two directions that best separate the clusters.

    Args:
        result: a fit or clusters, of two columns or more.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    partition = style.record_of(result)
    if len(partition.fit.table.names) < 2:
        raise InputError("A projection needs two columns or more.")
    return _single_panel(separating_plane(partition.fit, partition.members), partition, ax)


def uncertainty(
    result: style.Plottable,
    features: style.Features = None,
    *,
    data: object = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each row larger and darker the likelier it is that its label is wrong.

    Args:
        result: a fit, or clusters.
        features: one or two columns, by name or position. The default is the first two or, of
            more than five, their `projection`.
        data: as for `clusters`.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    partition = style.record_of(result)
    view = choose_view(partition, features, 2, data)
    if len(view.names) > 2:
        raise InputError(f"This plot takes one or two features, but {len(view.names)} were given.")
    figure, ax = style.one_panel(ax)
    error_probability = 1 - partition.probabilities[view.rows].max(1)
    # The least certain rows are drawn last, so that nothing covers them.
    x = view.in_units(view.x[np.argsort(error_probability)])
    error_probability = np.sort(error_probability)
    label = f"probability of another {partition.noun}"
    points = ax.scatter(
        x[0],
        x[1] if len(view.names) == 2 else error_probability,
        s=6 + 200 * error_probability,
        c=error_probability,
        cmap="Greys",
        vmin=0,
        vmax=max(0.5, error_probability.max()),
        edgecolors="0.35",
        linewidths=0.5,
    )
    figure.colorbar(points, ax=ax, label=label)
    ax.set_ylabel(label)
    for axis, name, function in zip("xy", view.names, view.functions, strict=False):
        style.set_axis(ax, axis, name, function)
    ax.set_title(view.note, fontsize="medium")
    return figure


def _single_panel(view: View, partition: Partition, ax: Axes | None) -> Figure:
    figure, ax = style.one_panel(ax)
    has_points = len(view.names) == 2
    draw = _scatter if has_points else _histogram
    draw(ax, view, partition)
    handles = _legend(partition, has_points, view.params is not None)
    if not has_points or len(partition.members) <= style.MAX_IN_LEGEND:
        ncols = 1 + len(handles) // 20
        ax.legend(
            handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=ncols
        )
    if view.note:
        ax.set_title(view.note, fontsize="medium")
    return figure


def _grid_of_pairs(view: View, partition: Partition) -> Figure:
    """Draw histograms on the diagonal, and a scatter plot of each pair of columns below it."""
    n_columns = len(view.names)
    figure, panels = style.panels(n_columns**2, n_columns, (2.5, 2.3))
    grid = np.reshape(np.array(panels), (n_columns, n_columns))
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.remove()
            continue
        if row > column:
            ax.sharex(grid[column, column])
        if column == row:
            _histogram(ax, view.on_axes([column]), partition)
            ax.set(yticks=[], ylabel="" if row else "density")
        else:
            if column:
                ax.sharey(grid[row, 0])
            _scatter(ax, view.on_axes([column, row]), partition)
        if row < n_columns - 1:
            ax.set_xlabel("")
            ax.tick_params(which="both", labelbottom=False)
        if 0 < column < row:
            ax.set_ylabel("")
            ax.tick_params(which="both", labelleft=False)
    # The upper triangle is empty, so a legend there covers nothing.
    handles = _legend(partition, has_points=True, has_model=view.params is not None)
    figure.legend(handles=handles, loc="upper right", frameon=False, ncols=1 + len(handles) // 16)
    return figure


def _scatter(ax: Axes, view: View, partition: Partition) -> None:
    for axis, name, function in zip("xy", view.names, view.functions, strict=True):
        style.set_axis(ax, axis, name, function)
    labels = partition.labels[view.rows]
    # Many points are drawn smaller, so that they hide neither each other nor the contours.
    size = 3.5 if len(labels) < 1000 else 2
    for k in range(len(partition.members)):
        colour, marker, _ = style.numbered(k)
        points = view.in_units(view.x[labels == k])
        ax.plot(*points, marker, ms=size, mfc="none", mec=colour, mew=size / 5, alpha=0.7)
    if len(partition.members) > style.MAX_IN_LEGEND:
        style.name_clusters(ax, np.transpose(view.in_units(view.x)), labels, partition.classes)
        return
    if view.params is None:
        return
    ax.add_line(_location_markers(*view.in_units(view.params.mu[_with_locations(partition)])))
    probabilities = _CONTOUR_PROBABILITIES if len(partition.members) <= _FEW_CLUSTERS else (0.8,)
    # The most typical run of a consensus may lack a cluster that the others have.
    for k in (k for k in np.unique(labels) if partition.members[k]):
        group = take(view.params, partition.members[k])
        _contours(
            ax, view, replace(group, pi=group.pi / group.pi.sum()), probabilities, style.numbered(k)
        )
    ax.autoscale_view()


def _histogram(ax: Axes, view: View, partition: Partition) -> None:
    (function,) = view.functions
    style.set_axis(ax, "x", view.names[0], function)
    values = view.x[~np.isnan(view.x)]
    edges = style.bin_edges(values)
    bars = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    ax.stairs(bars, function.inverse(edges), fill=True, color="0.85")
    ax.set_ylabel("density" if function == Identity() else "density on this scale")
    if view.params is None:
        for k, weights in enumerate(partition.probabilities[view.rows][~np.isnan(view.x[:, 0])].T):
            bars = np.histogram(values, edges, weights=weights)[0] / len(values) / np.diff(edges)
            colour, _, line = style.numbered(k)
            ax.stairs(bars, function.inverse(edges), color=colour, ls=line, lw=1.8)
        return
    # A component's density has a sharp peak at its location, which an even grid would miss.
    locations = np.clip(view.params.mu[:, 0], edges[0], edges[-1])
    grid = np.sort(np.r_[np.linspace(edges[0], edges[-1], _CURVE_POINTS), locations])
    weighted_densities = np.exp(mixture_density.log_joint(view.params, grid[:, None]))
    grid = function.inverse(grid)
    ax.plot(grid, weighted_densities.sum(0), color="black", lw=0.8)
    for k, members in enumerate(partition.members):
        colour, _, line = style.numbered(k)
        ax.plot(grid, weighted_densities[members].sum(0), color=colour, ls=line, lw=1.8)


def _contours(
    ax: Axes, view: View, params: Parameters, probabilities: tuple[float, ...], look: style.Style
) -> None:
    """Draw highest-density regions, whose levels are quantiles of simulated rows' densities."""

    def log_density(rows: np.ndarray) -> np.ndarray:
        return mixture_density.normalise(mixture_density.log_joint(params, rows))[1]

    one_draw = take(params, None)
    x, _ = simulate(one_draw, np.zeros(_CONTOUR_DRAWS, int), np.random.default_rng(0))
    at_rows = log_density(x)
    levels = np.quantile(at_rows, 1 - np.array(probabilities))
    # The grid covers the rows within the outermost contour, with a border around them.
    inside = x[at_rows >= levels[0]]
    border = 0.2 * np.ptp(inside, axis=0)
    ticks = np.linspace(inside.min(0) - border, inside.max(0) + border, _GRID_POINTS)
    grid = np.stack(np.meshgrid(ticks[:, 0], ticks[:, 1]), -1)
    surface = log_density(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    # The lines are added by hand, so that the axes grow to hold them and not the whole grid.
    across, upwards = view.in_units(grid)
    generator = contour_generator(across, upwards, surface)
    lines = [np.asarray(line) for level in levels for line in generator.lines(level)]
    ax.add_collection(LineCollection(lines, colors=look.colour, ls=look.line, lw=1.1, zorder=2.5))
    for line in lines:
        ax.update_datalim(line)


def _with_locations(partition: Partition) -> np.ndarray:
    """Return, for each component, whether its location is worth marking."""
    fit = partition.fit
    if partition.noun == "cluster" or fit.diagnostics.cause == Cause.FROZEN_LOCATION:
        return np.zeros(fit.n_components, bool)
    return (partition.sizes > 0) & ~nearly_normal(fit.params)


def _location_markers(x: np.ndarray, y: np.ndarray) -> Line2D:
    look = {"marker": "D", "color": "black", "mec": "white", "ms": 7, "ls": "none"}
    return Line2D(x, y, zorder=3, label="location", **look)  # type: ignore[arg-type]


def _legend(partition: Partition, has_points: bool, has_model: bool) -> list[Line2D]:
    handles = []
    for k, name in enumerate(partition.classes):
        colour, marker, line = style.numbered(k)
        label = f"{partition.noun} {style.label_text(name)}"
        marker = marker if has_points else ""
        handles.append(
            Line2D([], [], color=colour, marker=marker, mfc="none", ls=line, label=label)
        )
    if has_model and not has_points:
        handles.append(Line2D([], [], color="black", lw=0.8, label="mixture"))
    elif has_model and _with_locations(partition).any():
        handles.append(_location_markers(*np.empty((2, 0))))
    return handles
