"""The commands `cluster`, `fit`, `rename`, `predict` and `summary`. Each returns an exit code.

Each checks what it can before it uses `fit` or `load`, whose import takes seconds.
"""

from argparse import Namespace
from collections.abc import Callable, Collection
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msal_numpyro as msal
from msal_numpyro.cli import columns, folder, formats, output
from msal_numpyro.cli.censoring import limits_argument, stated_limits
from msal_numpyro.cli.parser import NOT_CONVERGED, cluster_arguments, fit_arguments, make_parser
from msal_numpyro.cli.samples import Samples
from msal_numpyro.cli.sheets import Study, read_names, read_study
from msal_numpyro.cli.wording import for_command, showing_warnings
from msal_numpyro.errors import ConvergenceWarning, InputError, MSALWarning, warn
from msal_numpyro.files import expanded, real_path
from msal_numpyro.tables.design import read_design
from msal_numpyro.tables.labels import read_groups
from msal_numpyro.tables.transforms import Arcsinh

# A NetCDF-4 file is an HDF5 file, and so starts with these bytes.
_HDF5_SIGNATURE = b"\x89HDF"


def run_cluster(options: Namespace) -> int:
    """Find the clusters of one table or of several, and write them."""

    def work(data: pd.DataFrame, arguments: dict[str, Any]) -> "msal.Clusters":
        return msal.cluster(data, options.clusters, **arguments)

    return _fit_and_write(options, expanded(options.tables), cluster_arguments(options), work)


def run_rename(options: Namespace) -> int:
    """Name saved clusters. The command that made them is repeated, with them in place of a fit."""
    source = _fit_file(options.fit)
    names = read_names(options)
    saved = msal.load(source)
    if not isinstance(saved, msal.Clusters):
        raise InputError(f"{source} is a fit of components. Only clusters can be renamed.")
    # The sheet has the numbers that the clusters had at first, so that it can be corrected.
    is_named = saved.partition.merging and saved.partition.merging.is_named
    clusters = (msal.Clusters(saved.partition.unnamed()) if is_named else saved).rename(names)
    out = real_path(options.out or source.parent)
    replaceable = output.earlier_files(out) if out == real_path(source.parent) else []
    replaceable += [folder.FIT_FILE] if real_path(source) == out / folder.FIT_FILE else []
    if (command := saved.result.settings.get("command")) is None:
        targets = [
            out / name
            for name in output.file_names(["fit"], True, False)
            if name not in replaceable
        ]
        output.check_targets(targets, [options.names], options.overwrite)
        with folder.held(out), folder.replacing_fit(out, []) as staging:
            formats.write_table(output.label_columns(clusters), staging / "labels.csv")
            output.write_results(clusters, None, [], [], staging)
        warn(
            MSALWarning(
                "The fit does not record which files it was read from, so labels.csv has "
                "only the labels, and nothing was compared."
            )
        )
        return 0

    def work(data: pd.DataFrame, _: dict[str, Any]) -> "msal.Clusters":
        if output.digest_of(data) != command["table"]:
            raise InputError(
                "The files have changed since they were clustered. Cluster them again."
            )
        return clusters

    first = make_parser().parse_args(command["words"])
    vars(first).update(
        out=out, overwrite=options.overwrite, quiet=options.quiet, words=command["words"]
    )
    if not Path(command["directory"]).is_dir() or "-" in first.tables:
        raise InputError(
            f"The tables that were read in {command['directory']} cannot be read again."
        )
    with chdir(command["directory"]):
        return _fit_and_write(first, command["files"], {}, work, replaceable)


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

    return _fit_and_write(options, [options.table], fit_arguments(options), work)


def _fit_and_write(
    options: Namespace,
    paths: list[str],
    arguments: dict[str, Any],
    work: "Callable[[pd.DataFrame, dict[str, Any]], msal.Result | msal.Clusters]",
    replaceable: Collection[str] = (),
) -> int:
    """Read the files, have `work` fit them, and replace the results in the directory.

    The files named in `replaceable` need no `--overwrite`.
    """
    say = (lambda *_: None) if options.quiet else output.say
    formats.check_directory_name(options.out)
    directory = real_path(options.out)
    folder.recover(directory)
    names = output.file_names(paths, options.groups is not None, options.write_fcs)
    targets = [directory / name for name in names if name not in replaceable]
    inputs = [*map(Path, paths), options.checkpoint, options.conditions, options.panel]
    output.check_targets(targets, inputs, options.overwrite)

    samples = Samples(paths, options)
    data = samples.measurements.data
    source = f" from {len(paths)} files" if len(paths) > 1 else ""
    say(f"Read {len(data):,} rows{source}. Using {', '.join(map(repr, data))}.")
    if samples.left_out:
        say(samples.columns_left_out())
    arguments |= _of_rows(samples, options)
    if labels := arguments.get("labels"):
        say(f"{sum(label not in (None, -1) for label in labels):,} rows have a known class.")
    origin = samples.origin()
    with showing_warnings(samples):
        study = _study(options, samples, arguments.get("groups"))
    if study:
        say(study.source)
        origin.append(study.source)

    with folder.held(directory), showing_warnings(samples):
        earlier = output.earlier_files(directory)
        others = [directory / name for name in earlier if name not in replaceable]
        output.check_targets(others, inputs, options.overwrite)
        table = output.digest_of(data)
        result = work(data, arguments)
        if options.command == "cluster":
            command = {"words": options.words, "directory": str(Path.cwd()), "files": paths}
            result.partition.fit.settings["command"] = command | {"table": table}
        comparisons = _comparisons(result, study, samples) if study else []
        with folder.replacing_fit(directory, earlier) as staging:
            output.write_rows(result, samples, options.write_fcs, staging)
            output.write_results(result, samples, comparisons, origin, staging)
            written = [name for name in names if (staging / name).exists()]
            # Another program may have written there during a long fit.
            output.check_targets(targets, inputs, options.overwrite)
        possible = [directory / name for name in output.file_names(paths, True, True)]
        if kept := [path.name for path in possible if path.name not in written and path.exists()]:
            warn(MSALWarning(f"{kept} in {options.out} are not of this fit, and were left alone."))
    # The messages were already shown as warnings, so the printed fit leaves them out.
    say(f"\n{_described(result, samples, with_problems=False)}")
    if comparisons:
        changes = comparisons[0].rename_axis(columns=None).to_string(float_format="{:.3g}".format)
        say(f"\n{comparisons[0].columns.name}; {comparisons[0].attrs['design']}:\n{changes}")
    say(f"\nWrote {', '.join(written)} in {options.out}.")
    return 0 if result.converged else NOT_CONVERGED


def _comparisons(
    result: "msal.Result | msal.Clusters", study: Study, samples: Samples
) -> list[pd.DataFrame]:
    """Return the changes in abundance, and then those of any markers that the panel has tested."""
    found = [result.compare(study.conditions, **study.design)]
    if samples.panel.tested:
        markers = samples.tested()
        # If all the fitted markers had one transform, the others are measured on its scale too.
        transform = result.partition.source.transform
        function = transform.columns[0]
        if isinstance(function, Arcsinh) and len(set(transform.columns)) == 1:
            markers = markers.apply(function.forward)
        elif transform.changes.any():
            warn(
                MSALWarning(
                    "The clustered markers were transformed, but the others are compared as "
                    "they were read. To put all on one scale, pass --arcsinh."
                )
            )
        found.append(result.compare_markers(markers, study.conditions, **study.design))
    return found


def _of_rows(samples: Samples, options: Namespace) -> dict[str, Any]:
    """Return the library's arguments that describe the rows and their cells."""
    data = samples.measurements.data
    arguments: dict[str, Any] = {}
    if options.labels is not None:
        by_file = (columns.known_labels(file, options.labels) for file in samples.files)
        arguments["labels"] = [label for labels in by_file for label in labels]
    if options.counts is not None:
        counts = [columns.counts(file, options.counts) for file in samples.files]
        arguments["counts"] = np.concatenate(counts)
    if options.predictors:
        arguments["predictors"] = columns.predictors(samples.files[0], options.predictors)
    if (groups := samples.groups(options.groups)) is not None:
        arguments["groups"] = groups
    texts = options.limits or []
    if stated := stated_limits(
        [text for text in texts if text not in ("auto", "none")], list(data)
    ):
        # The fit keeps these, so that `msal predict` applies them to new rows too.
        data.attrs["reading"] = data.attrs.get("reading", {}) | {"limits": stated}
    if options.groups is not None:
        data.attrs["reading"] = data.attrs.get("reading", {}) | {"groups": options.groups}
    limits: dict[str, object] = {**limits_argument(stated, samples.measurements).get("limits", {})}
    is_auto = "auto" in texts or (options.command == "cluster" and "none" not in texts)
    arguments["limits"] = (dict.fromkeys(data, "auto") if is_auto else {}) | limits or None
    transform = dict(options.transform or ())
    of_all = transform.pop("", "auto" if options.command == "cluster" else None)
    arguments["transform"] = dict.fromkeys(data, of_all) | transform if transform else of_all
    return arguments


def _study(options: Namespace, samples: Samples, groups: object) -> Study | None:
    """Read and check the sheet of conditions, which must not fail only after a long fit."""
    if options.conditions is None:
        for name in ("sample_column", "condition_column", "reference", "pairs", "covariates"):
            if getattr(options, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} needs a sheet of --conditions.")
        return None
    if groups is None:
        raise InputError("--conditions compares groups: give several files, or --groups.")
    names = read_groups(groups, len(samples.measurements.data))[1]
    aliases = samples.aliases() if len(samples.files) > 1 else {name: name for name in names}
    study = read_study(options, aliases)
    read_design(names, np.ones(len(names), bool), study.conditions, **study.design)
    return study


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
            compensate=reading.get("compensate", False),
            arcsinh=reading.get("arcsinh"),
        )
    except InputError as error:
        raise InputError(error, " The fit was made so, and new rows must be alike.") from None
    given = fit.table.source or fit.table
    measurements = columns.for_prediction(file, list(given.names), given.named)
    stated = reading.get("limits", {}) | stated_limits(options.limits, list(measurements.data))
    arguments: dict[str, Any] = {**limits_argument(stated, measurements)}
    if names := [one.name for one in fit.table.predictors]:
        categories = [one.name for one in fit.table.predictors if one.levels]
        arguments["predictors"] = columns.predictors(file, names, categories)
    if (column := fit.table.group_column) in file.grid.columns:
        arguments["groups"] = columns.known_labels(file, column)
    elif fit.table.groups:
        # The file is a sample of its own, whose weights are learned from its rows.
        arguments["groups"] = [f"the file {options.table}"] * len(measurements.data)
    with showing_warnings(file.grid):
        added = output.label_columns(result, measurements.data, **arguments)
    formats.write_table(output.beside(columns.every_column(file, measurements), added), target)
    if not result.converged:
        warn(ConvergenceWarning(f"This fit did not converge ({result.diagnostics.cause})."))
    return 0


def run_summary(options: Namespace) -> int:
    """Print a saved fit."""
    source = _fit_file(options.fit)
    result = msal.load(source)
    print(_described(result), result.summary().to_string(float_format="{:.4g}".format), sep="\n\n")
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


def _described(
    result: "msal.Result | msal.Clusters",
    samples: Samples | None = None,
    with_problems: bool = True,
) -> str:
    """Return what the result prints. A fit adds any merged clusters and its selection table."""
    from msal_numpyro.posterior.decisions import describe  # This is slow to import.

    description = describe(result.partition, partial(for_command, grid=samples))
    parts = [description if with_problems else description._replace(problems=[])]
    if not isinstance(result, msal.Result):
        return parts[0].as_text()
    if "merge" in result.settings:
        merged = describe(result.merge(result.settings["merge"]).partition, for_command)
        parts.append(merged._replace(lines=merged.lines[:1], problems=[]))
    texts = [part.as_text() for part in parts]
    if result.partition.fit.table.predictors:
        effects = result.effects().to_string(float_format="{:.3g}".format)
        texts.append(f"Log odds ratios against component {result.classes[0]}:\n{effects}")
    if result.selection is not None:
        texts.append(result.selection.to_string(index=False, float_format="{:.2f}".format))
    return "\n\n".join(texts)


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
