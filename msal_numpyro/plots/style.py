"""What the plots share: each cluster's style, the layout, and the choice of columns and rows."""

import colorsys
import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, Protocol, TypeAlias, cast

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

from msal_numpyro.data.conversion import column_number
from msal_numpyro.data.standardisation import subsample_of_counted
from msal_numpyro.data.transforms import Arcsinh, Identity
from msal_numpyro.errors import InputError
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.record import Fit

# The user chooses columns by name or by position, or leaves the choice to the plot.
Features: TypeAlias = str | int | Iterable[str | int] | None
_Line: TypeAlias = Literal["solid", "dashed", "dotted", "dashdot"]

# A grid of pairs of more columns than this has panels too small to read.
MAX_GRID_COLUMNS = 5
# A heat map of more columns than this would be wider than a page.
MAX_HEAT_MAP_COLUMNS = 40
# More points than this hide each other and slow the drawing.
_MAX_POINTS = 3000
# These are Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
# Beyond that many clusters, colours and markers are too alike for a legend.
MAX_IN_LEGEND = len(_COLOURS)
_MARKERS = "o^svP<Xp>h"
_LINES: tuple[_Line, ...] = ("solid", "dashed", "dotted", "dashdot")


class _Fitted(Protocol):
    partition: Partition


# A plot is given a `Result` or `Clusters`, and takes only its record.
Plottable: TypeAlias = _Fitted | Partition


def record_of(result: Plottable) -> Partition:
    """Return the record that a plot is drawn from."""
    partition = getattr(result, "partition", result)
    if not isinstance(partition, Partition):
        raise InputError(f"This plot takes a fit or clusters, not a {type(result).__name__}.")
    return partition


class Style(NamedTuple):
    """How one cluster is drawn. The marker and the line identify it in black and white."""

    colour: str
    marker: str
    line: _Line


def numbered(number: int) -> Style:
    """Return the style of the cluster or series with this number."""
    # Steps of the golden ratio never bring a hue back, and keep neighbours far apart.
    further = colorsys.hls_to_rgb(number * 0.618034 % 1, (0.3, 0.68, 0.48)[number % 3], 0.7)
    colour = _COLOURS[number] if number < len(_COLOURS) else to_hex(further)
    return Style(colour, _MARKERS[number % len(_MARKERS)], _LINES[number % len(_LINES)])


def name_clusters(ax: Axes, points: np.ndarray, labels: np.ndarray, names: np.ndarray) -> None:
    """Write each cluster's name on the most central of its points, (n, 2)."""
    is_seen = ~np.isnan(points).any(1)
    for k in np.unique(labels[is_seen]):
        own = points[is_seen & (labels == k)]
        ranks = own.argsort(0).argsort(0)
        x, y = own[np.abs(ranks - len(own) / 2).sum(1).argmin()]
        outline = [withStroke(linewidth=2.5, foreground="white")]
        ax.text(x, y, label_text(names[k], 18), ha="center", va="center", path_effects=outline)


def label_text(name: object, max_length: int = 32) -> str:
    """Return a user's name as a label, in which a dollar sign does not start mathematics.

    A long name loses its middle, since names such as cytometry's gating paths differ at the end.
    """
    text = " ".join(str(name).split())
    if len(text) > max_length:
        head = max_length // 4
        tail = max_length - head - 1
        text = f"{text[:head]}…{text[-tail:]}"
    return text.replace("$", r"\$")


def one_panel(ax: Axes | None, inches: tuple[float, float] = (6.5, 4.5)) -> tuple[Figure, Axes]:
    """Return the user's axes with their figure, or new ones if the user gave none."""
    if ax is None:
        return plt.subplots(figsize=inches, layout="constrained")
    return cast(Figure, ax.figure), ax


def panels(
    n_panels: int,
    n_columns: int,
    inches: tuple[float, float],
    height_ratios: list[float] | None = None,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, row by row. `inches` is a panel's width and mean height."""
    n_rows = math.ceil(n_panels / n_columns)
    figsize = (inches[0] * n_columns, inches[1] * n_rows)
    figure, _ = plt.subplots(
        n_rows, n_columns, figsize=figsize, height_ratios=height_ratios, layout="constrained"
    )
    for unused in figure.axes[n_panels:]:
        unused.remove()
    return figure, figure.axes


class _FewLogTicks(LogLocator):
    """At most six round values. In a small panel, matplotlib's own overprint each other."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        if vmax < 5 * vmin:
            return [tick for tick in MaxNLocator(4).tick_values(vmin, vmax) if tick > 0]
        multiples = (1, 2, 5) if vmax < 30 * vmin else (1, 3) if vmax < 300 * vmin else (1,)
        return LogLocator(subs=multiples, numticks=6).tick_values(vmin, vmax)


def set_axis(ax: Axes, axis: str, label: str, function: Identity) -> None:
    """Label the axis "x" or "y", and space its values as the column's transform does."""
    name, options = function.axis_scale()
    getattr(ax, f"set_{axis}label")(label)
    if name != "linear":
        getattr(ax, f"set_{axis}scale")(name, **options)
    ticks = getattr(ax, f"{axis}axis")
    if name == "log":
        ticks.set_major_locator(_FewLogTicks())
        ticks.set_major_formatter("{x:g}")
        ticks.set_minor_locator(NullLocator())
    if isinstance(function, Arcsinh):
        # matplotlib's own ticks crowd together around zero.
        decades = 10.0 ** (np.ceil(np.log10(3 * function.cofactor)) + np.arange(12))
        ticks.set_major_locator(FixedLocator([*-decades[::-1], 0, *decades]))
        ticks.set_minor_locator(NullLocator())


def chosen_columns(names: tuple[str, ...], features: Features, max_default: int) -> list[int]:
    """Return the positions of the `features` or, by default, of the first few columns."""
    if features is None:
        return list(range(min(len(names), max_default)))
    features = [features] if isinstance(features, str | int | np.integer) else features
    columns = [column_number(feature, names, "features") for feature in features]
    if not columns or len(set(columns)) < len(columns):
        raise InputError(f"features must name some columns, each once; got {features!r}.")
    return columns


def omitted_columns_note(total: int, features: Features, columns: list[int]) -> str:
    """Return a caption if the plot, and not the user, has left some columns out."""
    omitted = features is None and len(columns) < total
    return f"The first {len(columns)} of {total} columns" if omitted else ""


def shown_rows(fit: Fit) -> np.ndarray:
    """Return the positions of the rows to draw, which in a long table are a subsample.

    A row with a count stands for that many observations, so it may be chosen several times.
    """
    return subsample_of_counted(len(fit.table.rows.x), fit.table.rows.counts, _MAX_POINTS)


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Return the edges of histogram bins that cover all but the extreme values."""
    low, high = np.quantile(values, [0.002, 0.998])
    if low == high:
        low -= 0.5
        high += 0.5
    n_bins = np.clip(np.sqrt(len(values)) * 1.5, 10, 60)
    width = (high - low) / n_bins
    # With rounded values, bins that hold unequal numbers of rounding steps would look like a comb.
    gaps = np.diff(np.unique(values))
    step = np.median(gaps) if len(gaps) else width
    width = max(round(width / step), 1) * step
    return np.arange(values[values >= low].min() - step / 2, high + width, width)


def draw_intervals(ax: Axes, table: pd.DataFrame, colour: str) -> None:
    """Draw each row's interval on a line of its own, with the first on top."""
    lines = np.arange(len(table))
    ax.hlines(lines, table["lower"], table["upper"], colour, lw=2)
    ax.plot(table["estimate"], lines, "o", mfc="white", mec=colour, ms=5)
    ax.set_ylim(len(table) - 0.5, -0.5)
