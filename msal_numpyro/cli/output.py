"""What the command writes: its messages, the labelled rows and the plots."""

import os
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import pandas as pd

import msal_numpyro as msal
from msal_numpyro.cli.folder import FIT_FILE
from msal_numpyro.cli.stopping import discard_output
from msal_numpyro.errors import InputError, MSALWarning, warn
from msal_numpyro.files import real_path, replacing

PLOTS = ("clusters", "uncertainty", "predictive_check", "intervals", "criteria", "merged")
FIT_FILES = (FIT_FILE, "labels.csv", "summary.csv", *(f"{name}.png" for name in PLOTS))
_MISSING_FONT = (
    "The plots' font lacks some characters of the names, and shows boxes. Name a font that has "
    "them as font.family in a matplotlibrc file."
)


def check_targets(targets: Iterable[Path], inputs: Iterable[Path | None], overwrite: bool) -> None:
    """Refuse to replace an input, and any other file unless `overwrite` allows it."""
    sources = [path for path in inputs if path is not None]
    for target in targets:
        # A path such as absent/../table.csv does not exist as it is spelled, but leads to a file.
        real = real_path(target)
        if any(_is_same_file(real, source) for source in sources):
            raise InputError(f"Writing {target} would replace an input. Give another --out.")
        if (os.path.lexists(target) or os.path.lexists(real)) and not overwrite:
            raise InputError(f"{target} exists. Give another --out, or pass --overwrite.")
        if os.path.lexists(real) and not (real.is_file() and os.access(real, os.W_OK)):
            raise InputError(f"Cannot write {target}: it is a directory or read-only.")


def _is_same_file(target: Path, source: Path) -> bool:
    """Compare the files themselves, to see through hard links, letter case and redirection."""
    with suppress(AttributeError, OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if source == Path("-") else source.stat()
        return os.path.samestat(target.stat(), status)
    # One of them does not exist yet, as with a new checkpoint.
    return target == real_path(source)


def say(text: str) -> None:
    """Print a line. If the reader has gone, as after `| head`, the work still goes on."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        discard_output()


def labelled(
    rows: pd.DataFrame, result: "msal.Result", new: pd.DataFrame | None = None, **limits: object
) -> pd.DataFrame:
    """Add columns of labels and probabilities to a table, under names that it does not use.

    Args:
        rows: every column of the user's table.
        result: the fit.
        new: the measurements of `rows`, or None if these are the rows that were fitted.
        limits: the `limits=` argument for predicting `new`, if it has censored cells.
    """
    probabilities = result.probabilities if new is None else result.predict_proba(new, **limits)
    added = {"label": result.classes[probabilities.argmax(1)]}
    if "merge" in result.settings:
        clusters = result.merge(result.settings["merge"])
        added["cluster"] = clusters.labels if new is None else clusters.predict(new, **limits)
    added |= {
        f"probability_{name}": column
        for name, column in zip(result.classes, probabilities.T, strict=True)
    }
    if (outliers := result.outlier_probabilities) is not None:
        added["outlier_probability"] = (
            outliers if new is None else result.predict_outlier_proba(new, **limits)
        )
    prefix = ""
    while any(prefix + name in rows for name in added):
        prefix += "msal_"
    return pd.concat([rows, pd.DataFrame(added).add_prefix(prefix)], axis=1)


def write_plots(result: "msal.Result", directory: Path) -> None:
    """Write each plot that applies to this fit as a PNG file."""
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    from msal_numpyro import plots

    applies = {
        "intervals": result.prior is not None,  # A fit by EM has no prior, and no intervals.
        "criteria": result.selection is not None,
        "merged": "merge" in result.settings,
    }
    with warnings.catch_warnings(record=True) as caught:
        for name in PLOTS:
            if not applies.get(name, True):
                continue
            if name == "merged":
                figure = result.merge(result.settings["merge"]).plot()
            else:
                figure = getattr(plots, name)(result)
            with replacing(directory / f"{name}.png") as temporary:
                figure.savefig(temporary, format="png", dpi=120)
            plt.close(figure)
    # matplotlib warns once for each missing character in each plot, and one warning is enough.
    texts = [str(warning.message) for warning in caught]
    texts = [_MISSING_FONT if "missing from" in text else text for text in texts]
    for text in dict.fromkeys(texts):
        warn(MSALWarning(text))
