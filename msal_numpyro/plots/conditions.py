"""Plots of what differs between conditions."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msal_numpyro.errors import InputError
from msal_numpyro.plots import style
from msal_numpyro.study.abundances import abundance_table, counted
from msal_numpyro.study.changes import FALSE_DISCOVERY_RATE

# A row of panels is at most this wide.
_PAGE_INCHES = 12


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Draw each cluster's log2 fold change with its interval.

    A point is filled if its adjusted p-value is under 0.05.

    Args:
        table: what `compare` returned.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    _check(table, of_markers=False)
    figure, ax = style.one_panel(ax, (6, 1.3 + 0.22 * len(table)))
    colour = style.numbered(0).colour
    style.draw_intervals(ax, table, colour)
    differs = np.flatnonzero(table["p_adjusted"] < FALSE_DISCOVERY_RATE)
    ax.plot(table["estimate"].iloc[differs], differs, "o", color=colour)
    ax.axvline(0, color="0.5", lw=0.8, zorder=0)
    ax.set_yticks(range(len(table)), _names(table.index))
    ax.set(xlabel=_title(table), ylabel=", ".join(table.index.names))
    return figure


def by_condition(result: style.Plottable, table: pd.DataFrame) -> Figure:
    """Draw each cluster's share of each sample by condition, over a box plot.

    A line joins the samples of one subject. Each panel has the cluster's adjusted p-value.

    Args:
        result: clusters, or a fit, made with `groups=`.
        table: what their `compare` returned.

    Returns:
        The matplotlib figure, with a panel for each cluster.
    """
    _check(table, of_markers=False)
    partition = style.record_of(result)
    shares = abundance_table(counted(partition, table.attrs["within"]), 0.5)["estimate"]
    levels = table.attrs["levels"]
    is_trend = table.attrs["is_trend"]
    places = np.array(levels if is_trend else range(len(levels)), float)
    by_level = zip(places, table.attrs["groups"], strict=True)
    place_of = {group: place for place, groups in by_level for group in groups}
    subject_of = table.attrs.get("pairs", dict(zip(place_of, range(len(place_of)), strict=True)))
    subject = pd.factorize(np.array([subject_of[group] for group in place_of]))[0]
    # A subject is moved sideways as a whole, so that equal shares do not hide each other.
    shift = 0 if is_trend else 0.3 * ((subject + 0.5) / (subject.max() + 1) - 0.5)
    x = np.array(list(place_of.values())) + shift
    names = shares.index.unique(1)
    width = 2.4 if is_trend else 0.9 + 0.55 * len(levels)
    n_columns = min(len(names), max(int(_PAGE_INCHES / width), 1))
    figure, panels = style.panels(len(names), n_columns, (width, 2.3))
    p_adjusted = table["p_adjusted"].to_numpy().reshape(-1, len(names))
    for number, (name, ax) in enumerate(zip(names, panels, strict=True)):
        y = shares.iloc[number :: len(names)].droplevel(1).loc[list(place_of)].to_numpy()
        for one in np.unique(subject):
            means = pd.Series(y[subject == one]).groupby(x[subject == one]).mean()
            ax.plot(means.index, means.to_numpy(), color="0.65", lw=0.8)
        colour = style.numbered(partition.index.get_loc(name)).colour
        ax.plot(x, y, "o", color=colour, ms=4, clip_on=False)
        if not is_trend:
            by_place = [y[np.array(list(place_of.values())) == place] for place in places]
            ax.boxplot(
                by_place,
                positions=places,
                widths=0.55,
                showfliers=False,
                showcaps=False,
                medianprops={"color": "black"},
            )
            ax.set_xticks(places, [style.label_text(level, 12) for level in levels])
            ax.set_xlim(-0.5, len(levels) - 0.5)
        ax.set_ylim(0, 1.1 * y.max() or 1)
        tests = ", ".join(f"{p:.2g}" if p >= 0 else "none" for p in p_adjusted[:, number])
        title = f"{partition.noun} {style.label_text(name, 18)}\nadjusted p {tests}"
        is_found = (p_adjusted[:, number] < FALSE_DISCOVERY_RATE).any()
        ax.set_title(title, fontsize="small", fontweight="bold" if is_found else "normal")
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    whole = "these clusters' rows" if table.attrs["within"] else "the sample's rows"
    figure.supylabel(f"share of {whole}", fontsize="medium")
    return figure


def markers(table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Draw the change in each column in each cluster, with the sign of each discovery.

    Args:
        table: what `compare_markers` returned.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    _check(table, of_markers=True)
    columns = table.index.unique("column")
    # Of many columns, those with the least p-values are shown.
    ranks = table["p_value"].groupby("column", sort=False).min().rank(method="first").to_numpy()
    shown = ranks <= style.MAX_HEAT_MAP_COLUMNS
    estimate = table["estimate"].to_numpy().reshape(-1, len(columns))[:, shown]
    p_adjusted = table["p_adjusted"].to_numpy().reshape(-1, len(columns))[:, shown]
    figure, ax = style.one_panel(ax, (3.5 + 0.3 * shown.sum(), 2 + 0.33 * len(estimate)))
    limit = np.abs(np.nan_to_num(estimate)).max(initial=0) or 1
    image = ax.imshow(estimate, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    ax.set_facecolor("0.6")
    for k, j in np.argwhere(p_adjusted < FALSE_DISCOVERY_RATE):
        colour = "white" if abs(estimate[k, j]) > 0.6 * limit else "black"
        ax.text(
            j,
            k,
            "+" if estimate[k, j] > 0 else "\N{MINUS SIGN}",
            ha="center",
            va="center",
            color=colour,
        )
    rows = table.index[:: len(columns)].droplevel("column")
    ax.set_yticks(range(len(rows)), _names(rows))
    ax.set_xticks(
        range(shown.sum()), _names(columns[shown]), rotation=45, ha="right", rotation_mode="anchor"
    )
    ax.set_ylabel(", ".join(rows.names))
    ax.set_title(_title(table), fontsize="medium")
    figure.colorbar(image, ax=ax)
    return figure


def _check(table: object, of_markers: bool) -> None:
    is_comparison = isinstance(table, pd.DataFrame) and "levels" in table.attrs
    if not is_comparison or ("column" in table.index.names) != of_markers:  # type: ignore[attr-defined]
        call = "compare_markers(data, conditions)" if of_markers else "compare(conditions)"
        raise InputError(f"This plot takes the table that {call} returns.")


def _title(table: pd.DataFrame) -> str:
    return textwrap.fill(style.label_text(table.columns.name, 200), 50)


def _names(index: pd.Index) -> list[str]:
    return [style.label_text(", ".join(map(str, row))) for row in index.to_frame().to_numpy(object)]
