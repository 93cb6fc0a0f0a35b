"""The rows, by component."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from msal_numpyro.errors import InputError
from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.plots import style
from msal_numpyro.plots.view import View, separating_plane, view
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.prediction import simulate

_CONTOUR_MASSES = (0.95, 0.8, 0.5)
_APEX: dict[str, Any] = {"marker": "D", "color": "black", "mec": "white", "ms": 7, "ls": "none"}


class Grouping(NamedTuple):
    """What the colours stand for: the groups' `names`, their components, and each row's group."""

    noun: str
    names: np.ndarray
    members: list[list[int]]
    of_rows: np.ndarray


def clusters(result: Fitted, features: Any = None, *, ax: Axes | None = None) -> Figure:
    """The rows by label, with each component's apex and its 50%, 80% and 95% contours.

    One column gives a histogram with the density, up to five a grid of pairs, and more their
    `projection`. `features` names the columns; with `ax`, the default is two.
    """
    return draw_clusters(result, _by_component(result), features, ax)


def projection(result: Fitted, *, ax: Axes | None = None) -> Figure:
    """The rows in the two directions that best separate the components."""
    if len(result.feature_names) < 2:
        raise InputError("A projection needs two columns or more.")
    grouping = _by_component(result)
    return _alone(separating_plane(result, grouping.members), grouping, ax)


def draw_clusters(result: Fitted, grouping: Grouping, features: Any, ax: Axes | None) -> Figure:
    """`clusters`, for any grouping of the components."""
    seen = view(result, features, style.MOST_FEATURES if ax is None else 2, grouping.members)
    if len(seen.names) <= 2:
        return _alone(seen, grouping, ax)
    if ax is not None:
        raise InputError(f"One ax holds one or two features, but {len(seen.names)} were given.")
    return _pairs(seen, grouping)


def uncertainty(result: Fitted, features: Any = None, *, ax: Axes | None = None) -> Figure:
    """The rows, drawn larger and darker the likelier it is that their label is wrong."""
    rows, x, _, names, note = view(result, features, 2, _by_component(result).members)
    if len(names) > 2:
        raise InputError(f"This plot takes one or two features, but {len(names)} were given.")
    figure, ax = style.one_panel(ax)
    doubt = 1 - result.probabilities[rows].max(1)
    x, doubt = x[np.argsort(doubt)], np.sort(doubt)
    what = "probability of another component"
    shades = {"c": doubt, "cmap": "Greys", "vmin": 0, "vmax": max(0.5, doubt.max())}
    height = x[:, 1] if len(names) == 2 else doubt
    points = ax.scatter(
        x[:, 0], height, 6 + 200 * doubt, edgecolors="0.35", linewidths=0.5, **shades
    )
    figure.colorbar(points, ax=ax, label=what)
    ax.set(xlabel=names[0], ylabel=names[1] if len(names) == 2 else what)
    ax.set_title(note, fontsize="medium")
    return figure


def _by_component(result: Fitted) -> Grouping:
    members = [[g] for g in range(result.n_components)]
    return Grouping("component", result.classes, members, result.probabilities.argmax(1))


def _alone(seen: View, grouping: Grouping, ax: Axes | None) -> Figure:
    figure, ax = style.one_panel(ax)
    _panel(ax, seen, grouping)
    ax.legend(handles=_legend(grouping, points=len(seen.names) == 2), fontsize="small")
    if seen.note:
        ax.set_title(seen.note, fontsize="medium")
    return figure


def _pairs(seen: View, grouping: Grouping) -> Figure:
    count = len(seen.names)
    figure, grid = style.panels(count, count, (2.5, 2.3))
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.remove()
            continue
        _panel(ax, seen.of([column] + [row] * (row != column)), grouping)
        if row < count - 1:
            ax.set_xlabel("")
        if 0 < column < row:
            ax.set_ylabel("")
    figure.legend(handles=_legend(grouping, points=True), loc="upper right")
    return figure


def _panel(ax: Axes, seen: View, grouping: Grouping) -> None:
    rows, x, law, names, _ = seen
    if len(names) == 1:
        _histogram(ax, x[:, 0], law, grouping.members)
        ax.set(xlabel=names[0], ylabel="density")
        return
    labels = grouping.of_rows[rows]
    for k in range(len(grouping.members)):
        colour, marker, _ = style.look(k)
        ax.plot(*x[labels == k].T, marker, ms=3.5, mfc="none", mec=colour, mew=0.7, alpha=0.7)
    used = [g for k in np.unique(labels) for g in grouping.members[k]]
    ax.plot(*law.mu[used].T, **_APEX, zorder=3)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    for k in np.unique(labels):
        group = take(law, grouping.members[k])
        _contours(ax, replace(group, pi=group.pi / group.pi.sum()), k)
    ax.set(xlabel=names[0], ylabel=names[1], **limits)


def _histogram(ax: Axes, values: np.ndarray, law: Parameters, groups: list[list[int]]) -> None:
    values = values[~np.isnan(values)]
    edges = style.bin_edges(values)
    heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="0.85")
    apexes = np.clip(law.mu[:, 0], *edges[[0, -1]])
    grid = np.sort(np.r_[np.linspace(edges[0], edges[-1], 400), apexes])
    parts = np.exp(density.log_joint(law, grid[:, None]))
    ax.plot(grid, parts.sum(0), color="black", lw=0.8)
    for k, group in enumerate(groups):
        colour, _, line = style.look(k)
        ax.plot(grid, parts[group].sum(0), color=colour, ls=line, lw=1.8)


def _contours(ax: Axes, component: Parameters, g: int) -> None:
    """Each level is the density that a given share of simulated rows exceeds."""
    x, _ = simulate(take(component, None), np.zeros(4000, int), np.random.default_rng(0))
    heights = density.normalise(density.log_joint(component, x))[1]
    levels = np.quantile(heights, 1 - np.array(_CONTOUR_MASSES))
    inside = x[heights >= levels[0]]
    border = 0.2 * np.ptp(inside, axis=0)
    grid = np.meshgrid(*np.linspace(inside.min(0) - border, inside.max(0) + border, 120).T)
    joint = density.log_joint(component, np.stack(grid, -1).reshape(-1, 2))
    surface = density.normalise(joint)[1].reshape(grid[0].shape)
    colour, _, line = style.look(g)
    ax.contour(*grid, surface, levels, colors=colour, linestyles=line, linewidths=1.1)


def _legend(grouping: Grouping, points: bool) -> list[Line2D]:
    handles = []
    for g, name in enumerate(grouping.names):
        colour, marker, line = style.look(g)
        label = f"{grouping.noun} {style.plain(name)}"
        handles.append(
            Line2D([], [], color=colour, marker=marker * points, mfc="none", ls=line, label=label)
        )
    last = (
        Line2D([], [], **_APEX, label="apex")
        if points
        else Line2D([], [], c="k", lw=0.8, label="mixture")
    )
    return [*handles, last]
