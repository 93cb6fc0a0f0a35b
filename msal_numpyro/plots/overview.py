"""Overviews of a study: an embedding of its rows, its samples, and the alignment of its batches."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import ndimage

from msal_numpyro.data.imputation import completed
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.per_group import by_group
from msal_numpyro.data.standardisation import subsample_of_counted, winsorised
from msal_numpyro.errors import InputError
from msal_numpyro.plots import style
from msal_numpyro.posterior import profile

# t-SNE takes a few seconds for this many random rows, and this many steps.
_EMBEDDED_ROWS = 1200
_STEPS = 400
# Each cluster also has this many rows there, so that a rare one is seen.
_ROWS_OF_CLUSTER = 12
# A legend of more names than this would be taller than its panel.
_MAX_NAMED = 20
# The names of more samples than this would be written over each other.
_MAX_ANNOTATED = 12
# Four rows of four panels are as many as fit on a screen.
_MAX_COLUMNS = 16
# A density is estimated from at most this many rows of a batch, in this many bins.
_DENSITY_ROWS = 5000
_BINS = 100


def embedding(result: style.Plottable, conditions: pd.Series | Mapping | None = None) -> Figure:
    """Draw some rows in two dimensions by t-SNE: by cluster, by any batch and by any condition.

    The rows are embedded as they were clustered, after any alignment. Near points are alike, but
    the sizes of the islands and the distances between them mean little.

    Args:
        result: clusters, or a fit.
        conditions: as for `compare`.

    Returns:
        The matplotlib figure.
    """
    from sklearn.manifold import TSNE  # This is slow to import.

    partition = style.record_of(result)
    table = partition.fit.table
    rows = partition.some_rows(table.rows.informative_copies, _EMBEDDED_ROWS, _ROWS_OF_CLUSTER)
    rng = np.random.default_rng(0)
    # In a random order, no batch or condition is drawn over the others.
    rows = rng.permutation(rows)
    x = winsorised(completed(table.transform.of_rows(table.rows.take(rows)).x))
    # The noise parts tied rows, and gives a table of one column a second.
    x = np.c_[x, np.zeros(len(x))] + rng.normal(0, 0.01, (len(x), x.shape[1] + 1))
    perplexity = min(30, (len(x) - 1) / 3)
    points = TSNE(perplexity=perplexity, max_iter=_STEPS, random_state=0).fit_transform(x)

    factors = _factors(table, conditions)
    figure, panels = style.panels(
        1 + len(factors), 1 + len(factors), (4, 4.8) if factors else (7, 6)
    )
    labels = partition.labels[rows]
    panels[0].scatter(
        points[:, 0], points[:, 1], s=6, c=[style.numbered(k).colour for k in labels], lw=0
    )
    style.name_clusters(panels[0], points, labels, partition.classes)
    for ax, levels in zip(panels[1:], factors.values(), strict=True):
        colours = _colours(ax, levels)
        ax.scatter(points[:, 0], points[:, 1], s=6, c=colours[table.rows.take(rows).group], lw=0)
    for ax, title in zip(panels, [partition.noun, *factors], strict=True):
        ax.set(title=f"by {title}", xticks=[], yticks=[])
    return figure


def samples(result: style.Plottable, conditions: pd.Series | Mapping | None = None) -> Figure:
    """Draw the samples in the first two principal components of their columns' means.

    Args:
        result: clusters, or a fit, made with `groups=`.
        conditions: as for `compare`. They colour the samples, and otherwise the batches do.

    Returns:
        The matplotlib figure. If batches were aligned, a second panel shows the samples after that.
    """
    table = _with_groups(result)
    stages = _stages(table)
    title, levels = _factors(table, conditions).popitem()
    group = np.asarray(table.rows.group)
    copies = pd.Series(table.rows.copies)
    spread = np.nanstd(stages["as measured"], 0)
    figure, panels = style.panels(len(stages), len(stages), (5.5, 5))
    for ax, (stage, x) in zip(panels, stages.items(), strict=True):
        values = pd.DataFrame(x / np.where(spread > 0, spread, 1))
        totals, counts = (
            one.mul(copies, axis=0).groupby(group).sum() for one in (values, values.notna())
        )
        means = totals / counts
        centred = np.c_[(means - means.mean()).fillna(0), np.zeros(len(means))]
        left, lengths, _ = np.linalg.svd(centred, full_matrices=False)
        points = (left * lengths)[:, :2]
        shares = lengths**2 / max(np.sum(lengths**2), np.finfo(float).tiny)
        for point, g in (
            zip(points, means.index, strict=True) if len(means) <= _MAX_ANNOTATED else ()
        ):
            name = style.label_text(table.groups[g], 16)
            ax.annotate(
                name, point, (0, 5), textcoords="offset points", ha="center", size="x-small"
            )
        ax.set(title=stage, xlabel=f"PC1 ({shares[0]:.0%})", ylabel=f"PC2 ({shares[1]:.0%})")
        ax.scatter(
            points[:, 0], points[:, 1], s=40, c=_colours(ax, levels, title != "group")[means.index]
        )
        ax.margins(0.15)
        if ax is not panels[0]:
            ax.sharex(panels[0])
            ax.sharey(panels[0])
    return figure


def batches(result: style.Plottable, features: style.Features = None) -> Figure:
    """Draw each column's density in each batch: above the axis as measured, and below as aligned.

    Args:
        result: clusters, or a fit, made with `groups=`. Without batches, each group has a curve.
        features: the clustered columns to draw, by name or position. The default is all or, of over
            16, those that separate the clusters best.

    Returns:
        The matplotlib figure, with a panel for each column.
    """
    table = _with_groups(result)
    columns = (
        profile.shown_columns(style.record_of(result), table.as_source(), _MAX_COLUMNS)
        if features is None
        else style.chosen_columns(table.names, features, _MAX_COLUMNS)
    )
    stages = _stages(table)
    _, levels = _factors(table, None).popitem()
    batch = pd.factorize(levels)[0][table.rows.group]
    copies = table.rows.copies
    by_batch = {
        number: rows[subsample_of_counted(len(rows), copies[rows], _DENSITY_ROWS)]
        for number, rows in pd.Series(batch).groupby(batch).indices.items()
    }
    figure, panels = style.panels(len(columns), min(len(columns), 4), (3, 1 + len(stages) * 0.9))
    for ax, j in zip(panels, columns, strict=True):
        function = table.transform.columns[j]
        style.set_axis(ax, "x", style.label_text(table.names[j]), function)
        shown = stages["as measured"][np.concatenate(list(by_batch.values())), j]
        edges = np.histogram_bin_edges([], _BINS, tuple(np.nanquantile(shown, [0.002, 0.998])))
        for sign, x in zip((1, -1), stages.values(), strict=False):
            for number, rows in by_batch.items():
                shares = np.histogram(x[rows, j], edges)[0] / max(len(rows), 1)
                density = sign * ndimage.gaussian_filter1d(shares, 1.5)
                middles = function.inverse((edges[1:] + edges[:-1]) / 2)
                ax.plot(middles, density, color=style.numbered(number).colour, lw=1)
        ax.axhline(0, color="0.6", lw=0.6)
        ax.set_yticks([])
    for ax in panels[::4]:
        ax.set_ylabel("   ".join(reversed(stages)), fontsize="small")
    if handles := _handles(pd.unique(levels)):
        figure.legend(
            handles=handles,
            loc="outside upper center",
            ncols=min(len(columns), 4) + 1,
            frameon=False,
        )
    return figure


def _with_groups(result: style.Plottable) -> InputTable:
    table = style.record_of(result).fit.table
    if len(table.groups) < 2:
        raise InputError("This plot needs a fit with groups=, such as each row's sample.")
    return table


def _stages(table: InputTable) -> dict[str, np.ndarray]:
    """Return the transformed rows before and after any alignment."""
    x = table.transform.forward(table.rows.x)
    shift = table.rows.shift
    return {"as measured": x} | ({} if shift is None else {"aligned": x - shift})


def _factors(table: InputTable, conditions: object) -> dict[str, pd.Series]:
    """Return each group's batch, or else its name, and any condition."""
    names = table.alignment and table.alignment.batches
    factors = {"batch" if names else "group": pd.Series(names or table.groups, dtype=object)}
    if conditions is not None:
        if not table.groups:
            raise InputError("conditions are those of groups, so they need a fit with groups=.")
        stated = by_group("conditions", conditions, table.groups).astype(object)
        factors["condition"] = stated.reindex(range(len(table.groups)), fill_value="none")
    return factors if len(table.groups) > 1 else {}


def _colours(ax: Axes, levels: pd.Series, with_legend: bool = True) -> np.ndarray:
    """Return each group's colour, and put a legend of those under the axes."""
    codes, names = pd.factorize(levels)
    if with_legend and (handles := _handles(names)):
        below = 0.5, -0.12 if ax.get_xlabel() else 0
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=below,
            ncols=2,
            frameon=False,
            fontsize="small",
        )
    return np.array([style.numbered(code).colour for code in codes])


def _handles(names: pd.Index | np.ndarray) -> list[Line2D]:
    return [
        Line2D(
            [],
            [],
            ls="",
            marker="o",
            color=style.numbered(k).colour,
            label=style.label_text(name, 20),
        )
        for k, name in enumerate(names if len(names) <= _MAX_NAMED else ())
    ]
