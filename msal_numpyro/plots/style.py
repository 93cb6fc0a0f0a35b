"""What the plots share: a look for each component, and the choice of columns and rows."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msal_numpyro.errors import InputError
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.tables.scales import subsample_index
from msal_numpyro.tables.table import column_number

MOST_FEATURES = 5
_MOST_POINTS = 3000
# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_MARKERS = "o^svP<Xp>h"
_LINES = ("solid", "dashed", "dotted", "dashdot")


def look(g: int) -> tuple[str, str, Any]:
    """A colour, a marker and a line style."""
    return _COLOURS[g % len(_COLOURS)], _MARKERS[g % len(_MARKERS)], _LINES[g % len(_LINES)]


def plain(name: object, most: int = 32) -> str:
    """A user's name as a label, in which a dollar sign does not start mathematics.

    A long one loses its middle, since paths of gates differ at their ends.
    """
    text = " ".join(str(name).split())
    text = text if len(text) <= most else f"{text[: most // 4]}…{text[most // 4 - most + 1 :]}"
    return text.replace("$", r"\$")


def one_panel(ax: Axes | None) -> tuple[Any, Axes]:
    """The user's axes, or new ones."""
    return (
        (ax.figure, ax) if ax is not None else plt.subplots(figsize=(6, 4.5), layout="constrained")
    )


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    """A grid of axes of this size each."""
    figsize = (size[0] * columns, size[1] * rows)
    return plt.subplots(
        rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options
    )


def chosen_columns(result: Fitted, features: Any, most: int = MOST_FEATURES) -> list[int]:
    """Positions, from names or positions; by default the first few."""
    names = result.feature_names
    if features is None:
        return list(range(min(len(names), most)))
    features = [features] if isinstance(features, str | int) else features
    columns = [column_number(feature, names, "features") for feature in features]
    if not columns or len(set(columns)) < len(columns):
        raise InputError(f"features must name some columns, each once; got {features!r}.")
    return columns


def left_out(result: Fitted, features: Any, columns: list[int]) -> str:
    """A line for a plot that, unasked, shows only some of the columns."""
    total = len(result.feature_names)
    cut = features is None and len(columns) < total
    return f"The first {len(columns)} of {total} columns; features= names others" if cut else ""


def shown_rows(result: Fitted) -> np.ndarray:
    """All rows or, of a long table, a subsample. A counted row comes as often as it is drawn."""
    if (counts := result._observed.counts) is None:
        return subsample_index(len(result._observed.x), _MOST_POINTS)
    return np.searchsorted(np.cumsum(counts), subsample_index(counts.sum(), _MOST_POINTS), "right")


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Bins over the bulk of the values, in whole steps if those lie on a lattice."""
    low, high = np.quantile(values, [0.002, 0.998])
    low, high = (low, high) if low < high else (low - 0.5, high + 0.5)
    width = (high - low) / np.clip(np.sqrt(len(values)) * 1.5, 10, 60)
    gaps = np.diff(np.unique(values))
    step = np.median(gaps) if len(gaps) else width
    width = max(round(width / step), 1) * step
    return np.arange(values[values >= low].min() - step / 2, high + width, width)
