"""Plots of each cluster's profile over the columns, and of its share of each group."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from msal_numpyro.data.argument_checks import check_probability
from msal_numpyro.data.categories import split_levels
from msal_numpyro.data.further_columns import further_columns
from msal_numpyro.plots import style
from msal_numpyro.posterior import category_shares, profile
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.study.abundances import abundance_table, counted

# More groups than this are drawn without their names, which would overlap.
_MAX_NAMED_GROUPS = 40
# With more columns than this, the cells are too narrow to hold their numbers.
_MAX_NUMBERED_COLUMNS = 16


def heat_map(result: style.Plottable, data: object = None, *, ax: Axes | None = None) -> Figure:
    """Draw each cluster's median in each column, as cytometrists do to name their populations.

    The medians are on the scale of any transform, and the shade runs from a column's 1st to its
    99th percentile. A dendrogram of the medians, by average linkage, orders the clusters. Of more
    than 40 columns, those that separate the clusters best are shown, with the best first.
    Categories follow, with their shares, and of a column with two only the second is shown.

    Args:
        result: clusters, or a fit.
        data: a table of the same rows, whose columns are shown in place of the fitted ones.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    partition = style.record_of(result)
    fit = partition.fit
    source = (
        partition.source if data is None else further_columns(fit.table, partition.labels, data)
    )
    shown = profile.shown_columns(partition, source, style.MAX_HEAT_MAP_COLUMNS)
    medians = profile.medians(partition, source, shown)
    source = source.columns(shown)
    medians = source.transform.forward(medians)
    rows = source.transform.forward(source.values[style.shown_rows(fit)])
    low, high = np.nanquantile(rows, [0.01, 0.99], 0)
    shades = (medians - low) / np.where(high > low, high - low, 1)
    columns = list(map(style.label_text, source.names))
    if fit.table.categorical and data is None:
        levels = _shown_levels(partition)
        medians = np.c_[medians, *levels.values()]
        shades = np.c_[shades, *levels.values()]
        columns += list(map(style.label_text, levels))
    n_clusters, p = medians.shape
    has_numbers = p <= _MAX_NUMBERED_COLUMNS
    inches = 4.2 + p * (0.55 if has_numbers else 0.25), 1.8 + 0.28 * n_clusters
    figure, ax = style.one_panel(ax, inches)
    order = _dendrogram(ax, np.nan_to_num(shades)) if n_clusters > 1 else [0]
    medians = medians[order]
    shades = shades[order]
    image = ax.imshow(shades, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (k, j), median in np.ndenumerate(medians) if has_numbers else ():
        colour = "white" if shades[k, j] > 0.6 else "black"
        text = f"{median:.0f}" if 100 <= abs(median) < 1e6 else f"{median:.2g}"
        text = text if j < len(shown) else f"{median:.0%}"
        ax.text(j, k, text, ha="center", va="center", color=colour, fontsize="small")
    shares = partition.sizes[order] / partition.sizes.sum()
    names = map(style.label_text, partition.classes[order])
    ax.set_yticks(range(n_clusters), list(map("{} ({:.1%})".format, names, shares)))
    ax.set_xticks(range(p), columns, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_ylabel(partition.noun)
    if source.transform.changes.any():
        ax.set_title("medians on the transformed scale", fontsize="medium")
    figure.colorbar(image, ax=ax, shrink=0.6).set_ticks([0, 1], labels=["low", "high"])
    return figure


def _shown_levels(partition: Partition) -> dict[str, np.ndarray]:
    """Return each cluster's share of the categories of the columns that separate them best."""
    columns = partition.fit.table.categorical
    blocks = split_levels(columns, category_shares.shares(partition, 0)[0])
    found = {
        f"{columns[j].name}: {level}": shares
        for j in category_shares.by_association(partition)
        for level, shares in zip(columns[j].levels, blocks[j].T, strict=True)
        if len(columns[j].levels) > 2 or level == columns[j].levels[-1]
    }
    return dict(list(found.items())[: style.MAX_HEAT_MAP_COLUMNS])


def _dendrogram(ax: Axes, profiles: np.ndarray) -> list[int]:
    """Draw the tree of the clusters to the right of the axes, and return their order in it."""
    joins = hierarchy.linkage(profiles, "average", optimal_ordering=True)
    tree = hierarchy.dendrogram(joins, no_plot=True)
    beside = ax.inset_axes((1.01, 0, 0.15, 1))
    beside.plot(np.transpose(tree["dcoord"]), np.transpose(tree["icoord"]), color="0.3", lw=0.8)
    # SciPy puts the leaves at 5, 15 and so on.
    beside.set(xlim=(0, None), ylim=(10 * len(profiles), 0))
    beside.set_axis_off()
    return tree["leaves"]


def abundance(result: style.Plottable, *, prob: float = 0.95) -> Figure:
    """Draw each cluster's share of each group with its interval, in a panel for each cluster.

    Args:
        result: clusters, or a fit, made with `groups=`.
        prob: the posterior probability of each interval.

    Returns:
        The matplotlib figure.
    """
    partition = style.record_of(result)
    table = abundance_table(counted(partition), check_probability("prob", prob))
    groups = table.index.unique("group")
    is_named = len(groups) <= _MAX_NAMED_GROUPS
    n_columns = min(len(partition.classes), 4)
    height = 1.0 + 0.2 * min(len(groups), _MAX_NAMED_GROUPS)
    figure, panels = style.panels(len(partition.classes), n_columns, (2.8, height))
    for k, (name, ax) in enumerate(zip(partition.classes, panels, strict=True)):
        style.draw_intervals(ax, table.iloc[k :: len(partition.classes)], style.numbered(k).colour)
        shows_names = is_named and k % n_columns == 0
        names = [style.label_text(group) if shows_names else "" for group in groups]
        ax.set_yticks(*((range(len(groups)), names) if is_named else ([], [])))
        ax.set_title(f"{partition.noun} {style.label_text(name)}", fontsize="medium")
        ax.set_xlim(left=0)
        ax.locator_params("x", nbins=4)
        ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    figure.supxlabel(f"share of the group's rows, with its {prob:.0%} interval", fontsize="medium")
    return figure
