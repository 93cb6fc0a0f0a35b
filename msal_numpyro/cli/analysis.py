"""What `cluster`, `fit` and `rename` share: read the files, compare conditions, write it all."""

from argparse import Namespace
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msal_numpyro as msal
from msal_numpyro.cli import columns, folder, formats, output
from msal_numpyro.cli.limit_flags import limits_argument, stated_limits
from msal_numpyro.cli.parser import NOT_CONVERGED
from msal_numpyro.cli.samples import Samples
from msal_numpyro.cli.sheets import WAYS_TO_ALIGN, Study, read_study
from msal_numpyro.cli.wording import for_command, showing_warnings
from msal_numpyro.data.known_labels import read_groups
from msal_numpyro.data.transforms import Arcsinh
from msal_numpyro.errors import DataWarning, InputError, MSALWarning, warn
from msal_numpyro.errors.messages import spelled
from msal_numpyro.runtime.files import real_path
from msal_numpyro.study.design_arguments import read_design


def fit_and_write(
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
    names = output.file_names(
        paths, options.groups is not None, options.write_fcs, options.write_aligned
    )
    targets = [directory / name for name in names if name not in replaceable]
    sheets = options.conditions, options.panel, options.spillover
    inputs = [*map(Path, paths), options.checkpoint, *sheets]
    output.check_targets(targets, inputs, options.overwrite)

    samples = Samples(paths, options)
    data = samples.measurements.data
    source = f" from {len(paths)} files" if len(paths) > 1 else ""
    names_used = ", ".join(map(repr, [*data, *samples.categories]))
    say(f"Read {len(samples.is_kept):,} rows{source}, with the columns {names_used}.")
    if samples.left_out:
        say(samples.columns_left_out())
    for line in samples.gated_out():
        say(line)
    arguments |= _of_rows(samples, options)
    if (labels := arguments.get("labels")) is not None:
        say(f"{sum(label not in (None, -1) for label in labels):,} rows have a known class.")
    origin = samples.origin()
    with showing_warnings(samples):
        study = _study(options, samples, arguments.get("groups"))
    if study:
        say(study.source)
        origin.append(study.source)
    if options.command == "cluster":
        arguments["batches"] = _batches(options, study)

    with folder.held(directory), showing_warnings(samples):
        earlier = output.earlier_files(directory)
        others = [directory / name for name in earlier if name not in replaceable]
        output.check_targets(others, inputs, options.overwrite)
        result = work(data.assign(**samples.categories), arguments)
        disturbances = [spelled(one, for_command) for one in samples.disturbances(result.labels)]
        for text in disturbances:
            warn(DataWarning(text))
        markers = _markers(result, samples) if "groups" in arguments else pd.DataFrame()
        comparisons = []
        failure = None
        try:
            if study and study.conditions is not None:
                comparisons = _comparisons(result, study, markers[samples.panel.tested], options)
        except InputError as error:
            # Only the fit can show that a cluster is unknown or a sample empty, and it is kept.
            failure = error
        with folder.replacing_fit(directory, earlier) as staging:
            output.write_rows(result, samples, options.write_fcs, staging)
            if options.write_aligned and isinstance(result, msal.Clusters):
                output.write_aligned(result, samples, staging)
            if result.partition.fit.table.groups:
                output.write_medians(result, markers, staging)
            output.write_results(result, samples, comparisons, origin, disturbances, staging)
            written = [name for name in names if (staging / name).exists()]
            # Another program may have written there during a long fit.
            output.check_targets(targets, inputs, options.overwrite)
        possible = [directory / name for name in output.file_names(paths, True, True, True)]
        if kept := [path.name for path in possible if path.name not in written and path.exists()]:
            warn(MSALWarning(f"{kept} in {options.out} are not of this fit, and were left alone."))
    # The messages were already shown as warnings, so the printed fit leaves them out.
    say(f"\n{described(result, samples, with_problems=False)}")
    if comparisons:
        changes = comparisons[0].rename_axis(columns=None).to_string(float_format="{:.3g}".format)
        say(f"\n{comparisons[0].columns.name}; {comparisons[0].attrs['design']}:\n{changes}")
    say(f"\nWrote {', '.join(written)} in {options.out}.")
    if failure:
        raise InputError("Nothing was compared. ", failure)
    return 0 if result.converged else NOT_CONVERGED


def _comparisons(
    result: "msal.Result | msal.Clusters", study: Study, tested: pd.DataFrame, options: Namespace
) -> list[pd.DataFrame]:
    """Return the changes in abundance, and then those of any `tested` markers."""
    within = clusters_within(options.within, result)
    found = [result.compare(study.conditions, within=within, **study.design)]
    if len(tested.columns):
        statistic = options.statistic or "auto"
        found.append(
            result.compare_markers(tested, study.conditions, statistic=statistic, **study.design)
        )
    return found


def clusters_within(
    texts: list[str] | None, result: "msal.Result | msal.Clusters"
) -> list[str] | None:
    """Return the clusters that `--within` names, if it was given."""
    return columns.named_in(texts, list(map(str, result.classes)), "--within", False) or None


def _markers(result: "msal.Result | msal.Clusters", samples: Samples) -> pd.DataFrame:
    """Return the fitted columns and any that the panel tests, on the scale of the tests."""
    markers = samples.measurements.data
    if samples.panel.tested:
        markers = markers.assign(**samples.tested())
    transform = result.partition.source.transform
    cofactors = [one.cofactor for one in transform.columns if isinstance(one, Arcsinh)]
    # If most fitted markers took an arcsinh, the others are intensities too.
    if 2 * len(cofactors) > len(transform.columns):
        typical = Arcsinh(float(np.median(cofactors)))
        fitted = dict(zip(transform.names, transform.columns, strict=True))
        return markers.apply(lambda column: fitted.get(column.name, typical).forward(column))
    if transform.changes.any() and samples.panel.tested:
        warn(
            MSALWarning(
                "The clustered markers were transformed, but the others are compared as they "
                "were read. To put all on one scale, pass --arcsinh."
            )
        )
    return markers


def _of_rows(samples: Samples, options: Namespace) -> dict[str, Any]:
    """Return the library's arguments that describe the rows and their cells."""
    data = samples.measurements.data
    arguments: dict[str, Any] = {}
    if options.labels is not None:
        by_file = (columns.known_labels(file, options.labels) for file in samples.files)
        arguments["labels"] = np.array([label for labels in by_file for label in labels], object)
    if options.counts is not None:
        counts = [columns.counts(file, options.counts) for file in samples.files]
        arguments["counts"] = np.concatenate(counts)
    if (groups := samples.groups()) is not None:
        arguments["groups"] = groups
    arguments = {name: values[samples.is_kept] for name, values in arguments.items()}
    for name in ("predictors", "regressors"):
        if (lists := getattr(options, name)) and not columns.named_or_none(
            samples.files[0], options, name
        ):
            arguments[name] = False
        elif lists:
            frame = columns.predictors(samples.files[0], lists)
            arguments[name] = frame[samples.is_kept].reset_index(drop=True)
    if options.categorical:
        arguments["categorical"] = list(samples.categories) or False
    if lasting := [gate for gate in samples.gates if gate.holds_for_new_files]:
        texts = [f"{gate.column}={gate.low}:{gate.high}" for gate in lasting]
        data.attrs["reading"] = data.attrs.get("reading", {}) | {"gates": texts}
    texts = options.limits or []
    if stated := stated_limits(
        [text for text in texts if text not in ("auto", "none")], list(data)
    ):
        # The fit keeps these, so that `msal predict` applies them to new rows too.
        data.attrs["reading"] = data.attrs.get("reading", {}) | {"limits": stated}
    if options.groups is not None:
        data.attrs["reading"] = data.attrs.get("reading", {}) | {"groups": options.groups}
    limits: dict[str, object] = {**limits_argument(stated, samples.measurements).get("limits", {})}
    arguments["limits"] = (dict.fromkeys(data, "auto") if "auto" in texts else {}) | limits or None
    transform = dict(options.transform or ())
    of_all = transform.pop("", "auto" if options.command == "cluster" else None)
    arguments["transform"] = dict.fromkeys(data, of_all) | transform if transform else of_all
    return arguments


def _study(options: Namespace, samples: Samples, groups: object) -> Study | None:
    """Read and check the sheet of conditions, which must not fail only after a long fit."""
    if options.conditions is None:
        for name in (
            *("sample_column", "condition_column", "reference", "pairs", "covariates"),
            *("contrast", "trend", "within", "statistic"),
        ):
            if getattr(options, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} needs a sheet of --conditions.")
        return None
    if groups is None:
        raise InputError("--conditions compares groups: give several files, or --groups.")
    if options.statistic and not samples.panel.tested:
        raise InputError('--statistic is for the markers that a --panel has as "state".')
    names = read_groups(groups, len(samples.measurements.data))[1]
    aliases = samples.aliases() if len(samples.files) > 1 else {name: name for name in names}
    study = read_study(options, aliases)
    if study.conditions is not None:
        read_design(names, np.ones(len(names), bool), study.conditions, **study.design)
    return study


def _batches(options: Namespace, study: Study | None) -> object:
    """Return the argument `batches` of `cluster`."""
    if study and study.batches is not None:
        return study.batches
    if options.batches not in (None, *WAYS_TO_ALIGN):
        raise InputError("--batches names a column of the sheet of --conditions, so it needs that.")
    return None if options.batches == "none" else options.batches or "auto"


def described(
    result: "msal.Result | msal.Clusters",
    samples: Samples | None = None,
    with_problems: bool = True,
) -> str:
    """Return what the result prints. A fit adds any merged clusters and its selection table."""
    from msal_numpyro.reports.printed_clusters import describe  # This is slow to import.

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
    if result.partition.fit.table.regressors:
        texts.append(f"Slopes:\n{result.slopes().to_string(float_format='{:.3g}'.format)}")
    if result.selection is not None:
        texts.append(result.selection.to_string(index=False, float_format="{:.2f}".format))
    return "\n\n".join(texts)
