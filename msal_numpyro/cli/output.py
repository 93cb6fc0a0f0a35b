"""The files that the command writes."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msal_numpyro as msal
from msal_numpyro.errors import InputError
from msal_numpyro.files import provisional, replacing

PLOTS = ("clusters", "uncertainty", "predictive_check", "intervals", "criteria")
FIT_FILES = ("fit.nc", "labels.csv", "summary.csv", *(f"{name}.png" for name in PLOTS))


def check_targets(targets: Iterable[Path], inputs: Iterable[Path | None], overwrite: bool) -> None:
    """Refuse to replace a file unless told to, and an input in any case."""
    sources = [path.resolve() for path in inputs if path is not None]
    for target in targets:
        if target.resolve() in sources:
            raise InputError(f"Writing {target} would replace an input. Give another --out.")
        if os.path.lexists(target) and not overwrite:
            raise InputError(f"{target} exists. Give another --out, or pass --overwrite.")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise InputError(f"Cannot write {target}: it is a directory or read-only.")


@contextmanager
def writable(directory: Path) -> Iterator[None]:
    """Make the directory and try a file in it. If the block fails, leave no empty one behind."""
    new = [path for path in (directory, *directory.parents) if not os.path.lexists(path)]
    with provisional(*reversed(new)):
        try:
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
        except OSError as error:
            raise InputError(f"Cannot write in {directory}: {error.strerror}.") from None
        yield


def labelled(
    rows: pd.DataFrame, result: "msal.Result", shares: np.ndarray, outliers: Any
) -> pd.DataFrame:
    """The rows, with their labels and probabilities under names that the table does not use."""
    added = {"label": result.classes[shares.argmax(1)]}
    added |= {
        f"probability_{name}": column for name, column in zip(result.classes, shares.T, strict=True)
    }
    if outliers is not None:
        added["outlier_probability"] = outliers
    prefix = ""
    while any(prefix + name in rows for name in added):
        prefix += "msal_"
    return pd.concat([rows, pd.DataFrame(added).add_prefix(prefix)], axis=1)


def write_plots(result: "msal.Result", directory: Path) -> None:
    """Those that apply. An earlier fit's others are removed, lest they pass for this one's."""
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    from msal_numpyro import plots

    applies = {"intervals": result.prior is not None, "criteria": result.selection is not None}
    for name in PLOTS:
        path = directory / f"{name}.png"
        if not applies.get(name, True):
            path.unlink(missing_ok=True)
            continue
        figure = getattr(plots, name)(result)
        with replacing(path) as temporary:
            figure.savefig(temporary, format="png", dpi=120)
        plt.close(figure)
