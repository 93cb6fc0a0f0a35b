"""The plots that apply to a result, as PNG images with captions."""

import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from msal_numpyro import plots
from msal_numpyro.errors import MSALWarning, warn
from msal_numpyro.plots.style import MAX_IN_LEGEND
from msal_numpyro.posterior.partition import Partition

# These names are those of the command's files too.
CAPTIONS = {
    "embedding": "Some of the rows, laid out by t-SNE after any alignment. Near points are alike, "
    "but the islands' sizes and distances mean little.",
    "clusters": "The rows by label. Of up to four clusters, the contours enclose 50%, 80% and 95% "
    "of each fitted one, and of up to seven, only 80%. In a regression, the lines are the "
    "components' locations.",
    "heat_map": "Each cluster's median in each column, or share of each category. Darker is "
    "higher, and the tree joins the clusters that are most alike.",
    "samples": "The samples, by the first two principal components of their columns' means.",
    "batches": "Each column's density in each batch. Above the axis are the values as measured, "
    "and below it as aligned.",
    "stability": "How sure the clusters are. Left: how many clusters each run found. Right: the "
    "share of its rows that each cluster would keep in common with its match under another seed.",
    "abundance": "Each cluster's share of each group, with its 95% interval.",
    "comparison": "The change in each cluster's share, with its 95% interval. A filled point has "
    "an adjusted p-value under 0.05.",
    "by_condition": "Each cluster's share of each sample. Any box holds the middle half of a "
    "condition's samples.",
    "markers": "The change in each column within each cluster. A sign marks those whose "
    "adjusted p-value is under 0.05, and grey those with too few rows to test.",
    "uncertainty": "The larger and darker a row, the likelier its label is to be wrong.",
    "predictive_check": "A check of the model: the data should stay near the grey band. "
    "Each histogram checks a column's bulk, and the quantile plot beside it checks the tails.",
    "intervals": "The components' parameters, with their 95% intervals.",
    "criteria": "How well each number of components describes the data.",
}
_DOTS_PER_INCH = 120  # Text is then sharp on a screen, and a picture takes about 100 kB.
_MISSING_FONT = (
    "The plots' font lacks some characters of the names, and shows boxes. Name a font that has "
    "them as font.family in a matplotlibrc file."
)


class Picture(NamedTuple):
    """One of the plots that `CAPTIONS` lists."""

    name: str
    png: bytes


class Comparisons(NamedTuple):
    """The tables of any `compare`, and of any `compare_markers` with the same design."""

    abundances: pd.DataFrame | None = None
    markers: pd.DataFrame | None = None


def pictures(partition: Partition, comparisons: Comparisons) -> list[Picture]:
    """Draw each plot that applies to a fit or to its clusters."""
    fit = partition.fit
    is_fit = partition.noun == "component"
    has_several = len(partition.classes) > 1
    is_checkable = not fit.additions or fit.table.rows.log_weight is not None
    p = len(fit.table.names)
    # Many clusters in many columns lie over each other in any plane.
    is_crowded = len(partition.classes) > MAX_IN_LEGEND and p > 2
    applies = {
        "embedding": is_crowded or (len(fit.table.groups) > 1 and p > 2),
        "clusters": True,
        "samples": len(fit.table.groups) > 2,
        "batches": fit.table.rows.shift is not None,
        "heat_map": has_several and (not is_fit or bool(fit.table.categorical)),
        "stability": partition.stability is not None,
        "abundance": bool(fit.table.groups),
        "uncertainty": has_several,
        "predictive_check": is_checkable,
        "intervals": is_fit and fit.draws is not None,
        "criteria": fit.selection is not None,
    }
    drawings = {name: partial(getattr(plots, name), partition) for name in applies if applies[name]}
    if comparisons.abundances is not None:
        design = comparisons.abundances.attrs
        by_level = zip(design["levels"], design["groups"], strict=True)
        conditions = {group: level for level, groups in by_level for group in groups}
        for name in drawings.keys() & {"embedding", "samples"}:
            drawings[name] = partial(drawings[name], conditions)
        drawings["comparison"] = partial(plots.comparison, comparisons.abundances)
        drawings["by_condition"] = partial(plots.by_condition, partition, comparisons.abundances)
    if comparisons.markers is not None:
        drawings["markers"] = partial(plots.markers, comparisons.markers)
    return rendered(drawings)


def rendered(drawings: Mapping[str, Callable[[], Figure]]) -> list[Picture]:
    """Call each function, and return its figure as an image. No window is opened."""
    found = []
    with warnings.catch_warnings(record=True) as caught, plt.ioff():
        for name, draw in drawings.items():
            figure = draw()
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=_DOTS_PER_INCH)
            plt.close(figure)
            found.append(Picture(name, image.getvalue()))
    # matplotlib warns once for each missing character in each plot, and one warning is enough.
    texts = [str(warning.message) for warning in caught]
    texts = [_MISSING_FONT if "missing from" in text else text for text in texts]
    for text in dict.fromkeys(texts):
        warn(MSALWarning(text))
    return found
