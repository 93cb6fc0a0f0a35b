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
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.record import Addition

# These names are those of the command's files too.
CAPTIONS = {
    "clusters": "The rows by label. The contours enclose 50%, 80% and 95% of each fitted cluster, "
    "or only 80% if there are many.",
    "heat_map": "Each cluster's median in each column. Darker is higher within that column.",
    "abundance": "Each cluster's share of each group, with its 95% interval.",
    "comparison": "The change in each cluster's share, with its 95% interval.",
    "uncertainty": "The larger and darker a row, the likelier its label is to be wrong.",
    "predictive_check": "A check of the model: the data's line should stay near the grey band. "
    "The bins at the ends also hold all values beyond them.",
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


def pictures(partition: Partition, comparison: pd.DataFrame | None = None) -> list[Picture]:
    """Draw each plot that applies to a fit or to its clusters, and to any `compare` of them."""
    fit = partition.fit
    additions = fit.additions
    is_fit = partition.noun == "component"
    applies = {
        "clusters": Addition.OFFSET not in additions,
        "heat_map": not is_fit and Addition.OFFSET not in additions,
        "abundance": bool(fit.table.groups),
        "comparison": comparison is not None,
        "uncertainty": Addition.OFFSET not in additions,
        "predictive_check": not additions,
        "intervals": is_fit and fit.draws is not None,
        "criteria": fit.selection is not None,
    }
    drawings = {
        name: partial(getattr(plots, name), comparison if name == "comparison" else partition)
        for name in CAPTIONS
        if applies[name]
    }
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
