"""The commands `cluster`, `fit`, `rename`, `predict` and `summary`. Each returns an exit code.

Each checks what it can before it uses `fit` or `load`, whose import takes seconds.
"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msal_numpyro as msal
from msal_numpyro.cli import columns, folder, formats, gates, output, repeating
from msal_numpyro.cli.analysis import clusters_within, described, fit_and_write
from msal_numpyro.cli.limit_flags import limits_argument, stated_limits
from msal_numpyro.cli.parser import cluster_arguments, fit_arguments
from msal_numpyro.cli.sheets import read_names
from msal_numpyro.cli.wording import showing_warnings
from msal_numpyro.data.known_labels import Label
from msal_numpyro.data.name_matching import near_match
from msal_numpyro.errors import ConvergenceWarning, InputError, MSALWarning, warn
from msal_numpyro.runtime.checkpoint import fingerprint
from msal_numpyro.runtime.files import expanded, real_path

# A NetCDF-4 file is an HDF5 file, and so starts with these bytes.
_HDF5_SIGNATURE = b"\x89HDF"


def run_cluster(options: Namespace) -> int:
    """Find the clusters of one table or of several, and write them."""
    paths = expanded(options.tables)

    def work(data: pd.DataFrame, arguments: dict[str, Any]) -> "msal.Clusters":
        clusters = msal.cluster(data, options.clusters, **arguments)
        # With this record, `msal rename` can read the same files again.
        record = repeating.recorded(options, paths)
        clusters.result.settings["command"] = record | {"table": _fingerprint(data)}
        return clusters

    return fit_and_write(options, paths, cluster_arguments(options), work)


def run_rename(options: Namespace) -> int:
    """Name saved clusters. The command that made them is repeated, with them in place of a fit."""
    source = _fit_file(options.fit)
    sheet = read_names(options)
    saved = msal.load(source)
    if not isinstance(saved, msal.Clusters):
        raise InputError(f"{source} is a fit of components. Only clusters can be renamed.")
    # The sheet has the numbers that the clusters had at first, so that it can be corrected.
    naming = saved.partition.naming
    unnamed = msal.Clusters(naming.parts) if naming else saved
    labels = unnamed.classes.tolist()
    earlier = saved.classes[naming.target].tolist() if naming else labels
    clusters = unnamed.rename(_completed(sheet, labels, earlier))
    out = real_path(options.out or source.parent)
    replaceable = output.files_of(saved, out) if out == real_path(source.parent) else []
    replaceable += [folder.FIT_FILE] if real_path(source) == out / folder.FIT_FILE else []
    if (command := saved.result.settings.get("command")) is None:
        return _write_without_tables(clusters, out, replaceable, options)

    def work(data: pd.DataFrame, _: dict[str, Any]) -> "msal.Clusters":
        if _fingerprint(data) != command["table"]:
            raise InputError(
                "The files have changed since they were clustered. Cluster them again."
            )
        return clusters

    first = repeating.repeated(command, source.parent)
    vars(first).update(out=out, overwrite=options.overwrite, quiet=options.quiet)
    first.pairs = options.pairs or first.pairs
    first.within = options.within or _renamed(first.within, saved, clusters)
    if first.within:
        # A wrong name is refused before anything is replaced.
        clusters.abundance(within=clusters_within(first.within, clusters))
    record = repeating.recorded(first, first.tables)
    clusters.result.settings["command"] = record | {"table": command["table"]}
    return fit_and_write(first, first.tables, {}, work, replaceable)


def _fingerprint(data: pd.DataFrame) -> str:
    return fingerprint(data.apply(lambda one: one.factorize()[0] if one.dtype == object else one))


def _completed(sheet: pd.Series, labels: list[Label], earlier: list[Label]) -> pd.Series:
    """Return the names of all clusters. One that the sheet omits keeps its `earlier` name."""
    listed = []
    for cell in sheet.index:
        # A spreadsheet may have written the number 0 as 0.0.
        match = cell if cell in labels else near_match(cell, labels)
        listed.append(cell if match is None else match)
    pairs = zip(listed, sheet, strict=True)
    names = [label if pd.isna(name) else name for label, name in pairs]
    kept = pd.Series(earlier, labels, object).drop(listed, errors="ignore")
    return pd.Series([*names, *kept], [*listed, *kept.index], object)


def _renamed(
    within: list[str] | None, old: "msal.Clusters", new: "msal.Clusters"
) -> list[str] | None:
    """Return the new names of the clusters that an earlier `--within` had."""
    is_within = np.isin(old.labels.astype(str), clusters_within(within, old) or [])
    return sorted(set(new.labels[is_within].astype(str).tolist())) or None


def _write_without_tables(
    clusters: "msal.Clusters", out: Path, replaceable: list[str], options: Namespace
) -> int:
    """Write the results of clusters that were saved from Python, and so name no files."""
    names = output.file_names(["fit"], has_groups=True, with_copies=False)
    targets = [out / name for name in names if name not in replaceable]
    output.check_targets(targets, [options.names], options.overwrite)
    with folder.held(out), folder.replacing_fit(out, []) as staging:
        formats.write_table(output.label_columns(clusters), staging / "labels.csv")
        output.write_results(clusters, None, [], [], [], staging)
    warn(
        MSALWarning(
            "The fit does not record which files it was read from, so labels.csv has only the "
            "labels, and nothing was compared."
        )
    )
    return 0


def run_fit(options: Namespace) -> int:
    """Fit the model that is asked for to a table, and write the fit."""

    def work(data: pd.DataFrame, arguments: dict[str, Any]) -> "msal.Result":
        n_variants = len(arguments["covariance"]) * len(arguments["family"])
        if n_variants == 1 and len(options.components or ()) == 1:
            result = msal.fit(data, options.components[0], **arguments)
        else:
            criterion = options.criterion or ("bic" if options.method == "em" else "predictive")
            result = msal.select(data, options.components, criterion=criterion, **arguments).best
        if options.merge is not None:
            result.settings["merge"] = _merged(result, options.merge).n_clusters
        return result

    return fit_and_write(options, [options.table], fit_arguments(options), work)


def run_predict(options: Namespace) -> int:
    """Label a table's rows with a saved fit, reading it as the fit's table was read."""
    source = _fit_file(options.fit)
    target = None if options.out == Path("-") else options.out
    if target is not None:
        formats.file_format(target)
        output.check_targets([target], [Path(options.table), source], options.overwrite)
    file = columns.open_table(options, options.table)
    result = msal.load(source)
    fit = result.partition.fit
    reading = fit.table.reading
    try:
        file.set_treatment(
            missing=[*reading.get("missing", ()), *file.request.missing],
            **{name: reading[name] for name in columns.OF_FCS if name in reading},
        )
    except InputError as error:
        raise InputError(error, " The fit was made so, and new rows must be alike.") from None
    given = fit.table.source or fit.table
    measurements = columns.for_prediction(file, list(given.names), given.named)
    is_kept = np.ones(len(measurements.data), bool)
    for texts in (reading.get("gates", ()), options.gate):
        is_kept = gates.passed(file, [gates.read_gate(one, [file]) for one in texts], is_kept)
    kept = measurements.of_rows(is_kept)
    stated = reading.get("limits", {}) | stated_limits(options.limits, list(kept.data))
    arguments: dict[str, Any] = {**limits_argument(stated, kept)}
    new = kept.data
    for argument in ("predictors", "regressors"):
        if described := getattr(fit.table, argument):
            categories = [one.name for one in described if one.levels]
            frame = columns.predictors(file, [one.name for one in described], categories)
            new = new.assign(**frame[is_kept].reset_index(drop=True))
    new = new.assign(
        **{
            one.name: columns.categories([file], one.name).to_numpy()[is_kept]
            for one in fit.table.categorical
        }
    )
    if (column := fit.table.group_column) in file.grid.columns:
        arguments["groups"] = np.array(columns.known_labels(file, column), object)[is_kept]
    elif fit.table.groups:
        # The file is a sample of its own, whose weights are learned from its rows.
        arguments["groups"] = [f"the file {options.table}"] * len(kept.data)
    with showing_warnings(file.grid):
        added = output.of_all_rows(output.label_columns(result, new, **arguments), is_kept)
    formats.write_table(output.beside(columns.every_column(file, measurements), added), target)
    if not result.converged:
        warn(ConvergenceWarning(f"This fit did not converge ({result.diagnostics.cause})."))
    return 0


def run_summary(options: Namespace) -> int:
    """Print a saved fit."""
    source = _fit_file(options.fit)
    result = msal.load(source)
    print(described(result), result.summary().to_string(float_format="{:.4g}".format), sep="\n\n")
    return 0


def _merged(result: "msal.Result", n_clusters: int) -> "msal.Clusters":
    """Merge the components. If the fit chose fewer than `n_clusters`, warn and keep them all."""
    if n_clusters > result.n_components:
        warn(
            MSALWarning(
                f"The fit has only {result.n_components} component(s), so none were merged."
            )
        )
    return result.merge(min(n_clusters, result.n_components) or None)


def _fit_file(path: Path) -> Path:
    """Find the saved fit in a file or directory, refusing a wrong one before any slow import."""
    path = path / folder.FIT_FILE if path.is_dir() else path
    if not path.exists():
        folder.recover(path.parent)
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r} to load a fit from.")
    with path.open("rb") as stream:
        if stream.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
            raise InputError(f"{path} is not a saved fit: it is damaged, or not NetCDF.")
    return path
