"""What the command writes: its messages, the labelled rows, the plots and the report."""

import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msal_numpyro as msal
from msal_numpyro.cli.columns import every_column
from msal_numpyro.cli.folder import FIT_FILE
from msal_numpyro.cli.formats import write_table
from msal_numpyro.cli.samples import Samples
from msal_numpyro.cli.stopping import discard_output
from msal_numpyro.cli.wording import for_command
from msal_numpyro.data.name_matching import unused_prefix
from msal_numpyro.errors import InputError
from msal_numpyro.io.fcs.writer import write_with_clusters
from msal_numpyro.io.several_files import group_names
from msal_numpyro.runtime.files import MAX_NAME_BYTES, real_path

_PLOTS = (
    *("clusters", "heat_map", "uncertainty", "predictive_check"),
    *("intervals", "criteria", "merged", "stability", "embedding"),
)
FIT_FILES = (
    *(FIT_FILE, "report.html", "labels.csv", "summary.csv", "effects.csv"),
    *("categories.csv", "slopes.csv"),
    *(f"{name}.png" for name in _PLOTS),
)
_GROUP_FILES = (
    "counts.csv",
    "medians.csv",
    "abundance.csv",
    "abundance.png",
    "comparison.csv",
    "comparison.png",
    "by_condition.png",
    "markers.csv",
    "markers.png",
    "samples.png",
    "batches.png",
)
# Each comparison has a file, and two columns there that name its conditions.
_COMPARISONS = ("comparison.csv", "log2_of", "over"), ("markers.csv", "median_of", "less")


def file_names(
    paths: list[str], has_groups: bool, with_copies: bool, with_aligned: bool = False
) -> list[str]:
    """Return each file that a fit of these tables may write."""
    of_groups = _GROUP_FILES if has_groups or len(paths) > 1 else ()
    groups = group_names(paths)
    copies = _copies(groups) * with_copies + _of_each_file(groups, "aligned") * with_aligned
    return list(dict.fromkeys([*FIT_FILES, *_of_each_file(groups, "labels"), *of_groups, *copies]))


def earlier_files(directory: Path) -> list[str]:
    """Return `files_of` the fit in a directory, if it has one that can be read."""
    if (directory / FIT_FILE).is_file():
        with suppress(InputError):
            return files_of(msal.load(directory / FIT_FILE), directory)
    return []


def files_of(result: "msal.Result | msal.Clusters", directory: Path) -> list[str]:
    """Return the files in a directory that a fit recorded as its own, if they are unchanged."""
    recorded = result.partition.fit.settings.get("files", {})
    paths = [path for path in directory.iterdir() if path.name in recorded and path.is_file()]
    return [path.name for path in paths if _digest(path) == recorded[path.name]]


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def check_targets(targets: Iterable[Path], inputs: Iterable[Path | None], overwrite: bool) -> None:
    """Refuse to replace an input, and any other file unless `overwrite` allows it."""
    sources = [path for path in inputs if path is not None]
    for target in targets:
        if len(os.fsencode(target.name)) > MAX_NAME_BYTES:
            raise InputError(
                f"Cannot write {target.name}: the name is too long. Shorten it, or its table's."
            )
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


def label_columns(
    result: "msal.Result | msal.Clusters", new: pd.DataFrame | None = None, **arguments: Any
) -> pd.DataFrame:
    """Return the labels and the probabilities of the fitted rows, or of `new` ones.

    `arguments` are the `limits` and the `groups` for predicting `new`, if it has any.
    """
    from msal_numpyro.results.labelling import predicted  # This is slow to import.

    partition = result.partition
    labels, probabilities = (
        partition.fitted if new is None else predicted(partition, new, **arguments)
    )
    added = {"label": result.classes[labels]}
    if isinstance(result, msal.Result) and "merge" in result.settings:
        clusters = result.merge(result.settings["merge"])
        added["cluster"] = clusters.classes[clusters.partition.by_cluster(probabilities).argmax(1)]
    added |= {
        f"probability_{name}": column
        for name, column in zip(result.classes, probabilities.T, strict=True)
    }
    if new is not None:
        added["is_outlier"] = result.outliers(
            new, **{name: arguments.get(name) for name in ("limits", "groups")}
        )
    elif isinstance(result, msal.Clusters):
        added["is_outlier"] = result.is_outlier
    if isinstance(result, msal.Result) and (outliers := result.outlier_probabilities) is not None:
        if new is not None:
            outliers = result.predict_outlier_proba(new, limits=arguments.get("limits"))
        added["outlier_probability"] = outliers
    return pd.DataFrame(added)


def beside(rows: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """Add columns to the user's table, under names that it does not use."""
    prefix = unused_prefix(added.columns, rows.columns)
    return pd.concat([rows, added.add_prefix(prefix).reset_index(drop=True)], axis=1)


def write_rows(
    result: "msal.Result | msal.Clusters", samples: Samples, with_copies: bool, directory: Path
) -> None:
    """Write each file's labelled rows and, if they are wanted, the copies of the FCS files."""
    added = of_all_rows(label_columns(result), samples.is_kept)
    for number, name in enumerate(_of_each_file(samples.names, "labels")):
        rows = every_column(samples.files[number], samples.parts[number])
        write_table(beside(rows, added.iloc[samples.rows_of(number)]), directory / name)
    classes = result.classes.tolist() + ["gated out"] * bool(samples.gates)
    positions = np.full(len(samples.is_kept), len(result.classes))
    positions[samples.is_kept] = result.partition.labels
    for number, name in enumerate(_copies(samples.names) if with_copies else ()):
        sample = samples.files[number].sample
        assert sample is not None
        write_with_clusters(sample, positions[samples.rows_of(number)], classes, directory / name)


def of_all_rows(table: pd.DataFrame, is_kept: np.ndarray) -> pd.DataFrame:
    """Return a table of the rows that were kept, with an empty row in the place of each other."""
    if is_kept.all():
        return table
    # Whole numbers and truth values must not become floats.
    types = {name: object for name, dtype in table.dtypes.items() if dtype.kind != "f"}
    return table.astype(types).set_axis(np.flatnonzero(is_kept)).reindex(range(len(is_kept)))


def write_aligned(clusters: "msal.Clusters", samples: Samples, directory: Path) -> None:
    """Write each file's clustered columns, less their shifts."""
    table = of_all_rows(clusters.aligned, samples.is_kept)
    for number, name in enumerate(_of_each_file(samples.names, "aligned")):
        write_table(table.iloc[samples.rows_of(number)], directory / name)


def write_medians(
    result: "msal.Result | msal.Clusters", markers: pd.DataFrame, directory: Path
) -> None:
    """Write each group's median and mean of each marker, in each cluster."""
    from msal_numpyro.study.markers import summaries  # This is slow to import.

    partition = result.partition
    groups = partition.fit.table.groups
    found = summaries(partition, markers.to_numpy(float), np.arange(len(groups)))
    index = pd.MultiIndex.from_product(
        [groups, partition.index, markers.columns],
        names=["group", partition.noun, "column"],
    )
    fields = {"rows": found.n_values.astype(int), "median": found.quantile(0.5), "mean": found.mean}
    table = pd.DataFrame({name: x.transpose(2, 0, 1).ravel() for name, x in fields.items()}, index)
    write_table(table.reset_index(), directory / "medians.csv")


def write_results(
    result: "msal.Result | msal.Clusters",
    samples: Samples | None,
    comparisons: list[pd.DataFrame],
    origin: list[str],
    further_warnings: list[str],
    directory: Path,
) -> None:
    """Write the tables, the plots, the report, and last the fit, which lists all the files."""
    import matplotlib

    matplotlib.use("Agg")
    from msal_numpyro.reports import html_report, pictures

    write_table(result.summary().reset_index(), directory / "summary.csv")
    if isinstance(result, msal.Result) and result.partition.fit.table.predictors:
        write_table(result.effects().reset_index(), directory / "effects.csv")
    if isinstance(result, msal.Result) and result.partition.fit.table.regressors:
        write_table(result.slopes().reset_index(), directory / "slopes.csv")
    if result.partition.fit.table.categorical:
        write_table(result.categories().reset_index(), directory / "categories.csv")
    if result.partition.fit.table.groups:
        write_table(result.abundance().reset_index(), directory / "abundance.csv")
        counts = result.partition.group_counts.expected.mean(0)
        index = pd.Index(result.partition.fit.table.groups, name="group")
        table = pd.DataFrame(
            counts, index, [f"{result.partition.noun} {k}" for k in result.classes]
        )
        write_table(table.convert_dtypes().reset_index(), directory / "counts.csv")
    for comparison, (name, of, over) in zip(comparisons, _COMPARISONS, strict=False):
        table = comparison.reset_index()
        if (reference := comparison.attrs["reference"]) is not None:
            other = table.get("condition", comparison.attrs["levels"][1])
            table = table.assign(**{of: other, over: reference})
        write_table(table.assign(design=comparison.attrs["design"]), directory / name)

    study = pictures.Comparisons(*comparisons)
    drawn = pictures.pictures(result.partition, study)
    spelling = partial(for_command, grid=samples)
    page = html_report.page(result.partition, drawn, study, spelling, origin, further_warnings)
    (directory / "report.html").write_bytes(page)
    if isinstance(result, msal.Result) and "merge" in result.settings:
        drawn += pictures.rendered({"merged": result.merge(result.settings["merge"]).plot})
    for name, png in drawn:
        (directory / f"{name}.png").write_bytes(png)
    result.partition.fit.settings["files"] = {
        path.name: _digest(path) for path in directory.iterdir()
    }
    result.save(directory / FIT_FILE)


def _of_each_file(groups: list, stem: str) -> list[str]:
    return [f"{stem}.csv"] if len(groups) == 1 else [f"{stem}_{name}.csv" for name in groups]


def _copies(groups: list) -> list[str]:
    return [f"{name}_clusters.fcs" for name in groups]
