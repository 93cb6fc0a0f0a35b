"""Plots of each cluster's profile over the columns, and of its share of each group."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msal_numpyro.errors import InputError
from msal_numpyro.plots import style
from msal_numpyro.posterior import profile
from msal_numpyro.posterior.comparison import abundance_table
from msal_numpyro.tables.arguments import check_probability

# More groups than this are drawn without their names, which would overlap.
_MAX_NAMED_GROUPS = 40
# With more columns than this, the cells are too narrow to hold their numbers.
_MAX_NUMBERED_COLUMNS = 16
# A heat map of more columns than this would be wider than a page.
_MAX_COLUMNS = 40


def heat_map(result: style.Plottable, *, ax: Axes | None = None) -> Figure:
    """Draw each cluster's median in each column, as cytometrists do to name their populations.

    The shade runs from a column's 1st to its 99th percentile, on the scale of any transform. Of
    more than 40 columns, those that separate the clusters best are shown, with the best first.

    Args:
        result: clusters, or a fit.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    partition = style.record_of(result)
    fit = partition.fit
    shown = profile.shown_columns(partition, partition.source, _MAX_COLUMNS)
    source = partition.source.columns(shown)
    medians = profile.medians(partition, shown)
    n_clusters, p = medians.shape
    has_numbers = p <= _MAX_NUMBERED_COLUMNS
    inches = 3.2 + p * (0.7 if has_numbers else 0.25), 1.8 + 0.35 * n_clusters
    figure, ax = style.one_panel(ax, inches)
    rows = source.transform.forward(source.values[style.shown_rows(fit)])
    low, high = np.nanquantile(rows, [0.01, 0.99], 0)
    shades = (source.transform.forward(medians) - low) / np.where(high > low, high - low, 1)
    image = ax.imshow(shades, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (k, j), median in np.ndenumerate(medians) if has_numbers else ():
        colour = "white" if shades[k, j] > 0.6 else "black"
        text = f"{median:.0f}" if 100 <= abs(median) < 1e6 else f"{median:.2g}"
        ax.text(j, k, text, ha="center", va="center", color=colour, fontsize="small")
    shares = partition.sizes / partition.sizes.sum()
    names = map(style.label_text, partition.classes)
    ax.set_yticks(range(n_clusters), list(map("{} ({:.1%})".format, names, shares)))
    columns = list(map(style.label_text, source.names))
    ax.set_xticks(range(p), columns, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_ylabel(partition.noun)
    figure.colorbar(image, ax=ax, ticks=[0, 1], format=lambda end, _: "high" if end else "low")
    return figure


def abundance(result: style.Plottable, *, prob: float = 0.95) -> Figure:
    """Draw each cluster's share of each group with its interval, in a panel for each cluster.

    Args:
        result: clusters, or a fit, made with `groups=`.
        prob: the posterior probability of each interval.

    Returns:
        The matplotlib figure.
    """
    partition = style.record_of(result)
    table = abundance_table(partition, check_probability("prob", prob))
    groups = table.index.unique("group")
    is_named = len(groups) <= _MAX_NAMED_GROUPS
    n_columns = min(len(partition.classes), 4)
    height = 1.0 + 0.2 * min(len(groups), _MAX_NAMED_GROUPS)
    figure, panels = style.panels(len(partition.classes), n_columns, (2.8, height))
    for k, (name, ax) in enumerate(zip(partition.classes, panels, strict=True)):
        _intervals(ax, table.iloc[k :: len(partition.classes)], style.numbered(k).colour)
        shows_names = is_named and k % n_columns == 0
        names = [style.label_text(group) if shows_names else "" for group in groups]
        ax.set_yticks(*((range(len(groups)), names) if is_named else ([], [])))
        ax.set_title(f"{partition.noun} {style.label_text(name)}", fontsize="medium")
        ax.set_xlim(left=0)
        ax.locator_params("x", nbins=4)
        ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    figure.supxlabel(f"share of the group's rows, with its {prob:.0%} interval", fontsize="medium")
    return figure


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Draw each cluster's log2 fold change with its interval. A filled point excludes zero.

    Args:
        table: what `compare` returned.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    if not isinstance(table, pd.DataFrame) or "levels" not in table.attrs:
        raise InputError("plots.comparison takes the table that compare(conditions) returns.")
    figure, ax = style.one_panel(ax, (6, 1.3 + 0.3 * len(table)))
    colour = style.numbered(0).colour
    _intervals(ax, table, colour)
    differs = np.flatnonzero((table["lower"] > 0) | (table["upper"] < 0))
    ax.plot(table["estimate"].iloc[differs], differs, "o", color=colour)
    ax.axvline(0, color="0.5", lw=0.8, zorder=0)
    names = table.index.to_frame().astype(str).agg(", ".join, axis=1)
    ax.set_yticks(range(len(table)), list(map(style.label_text, names)))
    reference, *others = map(style.label_text, table.attrs["levels"])
    label = f"log2 fold change, {' or '.join(others)} over {reference}"
    ax.set(xlabel=label, ylabel=", ".join(table.index.names))
    return figure


def _intervals(ax: Axes, table: pd.DataFrame, colour: str) -> None:
    """Draw each row's interval on a line of its own, with the first on top."""
    lines = np.arange(len(table))
    ax.hlines(lines, table["lower"], table["upper"], colour, lw=2)
    ax.plot(table["estimate"], lines, "o", mfc="white", mec=colour, ms=5)
    ax.set_ylim(len(table) - 0.5, -0.5)
