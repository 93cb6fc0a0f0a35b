"""`msal fit`, `msal predict` and `msal summary`. Each returns an exit code.

Each checks what it can before it uses `fit` or `load`, whose import takes seconds.
"""

from argparse import Namespace
from pathlib import Path

import msal_numpyro as msal
from msal_numpyro.cli import columns, folder, formats, output
from msal_numpyro.cli.censoring import limits_argument, stated_limits
from msal_numpyro.cli.parser import NOT_CONVERGED, fit_arguments
from msal_numpyro.cli.wording import for_command, showing_warnings
from msal_numpyro.errors import ConvergenceWarning, InputError, MSALWarning, warn
from msal_numpyro.files import real_path

# A NetCDF-4 file is an HDF5 file, and so starts with these bytes.
_HDF5_SIGNATURE = b"\x89HDF"


def run_fit(options: Namespace) -> int:
    """Fit a table, and write the fit, the labels, the summary and the plots."""
    say = (lambda *_: None) if options.quiet else output.say
    arguments = fit_arguments(options)
    formats.check_directory_name(options.out)
    directory = real_path(options.out)
    folder.recover(directory)
    targets = [directory / name for name in output.FIT_FILES]
    inputs = [Path(options.table), options.checkpoint]
    output.check_targets(targets, inputs, options.overwrite)
    file = columns.open_table(options)
    measurements, left_out = columns.for_fit(file, options)
    data = measurements.data
    say(f"Read {len(data):,} rows. Using {', '.join(map(repr, data))}.")
    if left_out:
        say(f"Left out {', '.join(f'{name!r} ({why})' for name, why in left_out.items())}.")
    if options.labels is not None:
        labels = columns.known_labels(file, options.labels)
        arguments["labels"] = labels
        say(f"{sum(label not in (None, -1) for label in labels):,} rows have a known class.")
    if options.counts is not None:
        arguments["counts"] = columns.counts(file, options.counts)
    if stated := stated_limits(options.limits, list(data)):
        # The fit keeps these, so that `msal predict` applies them to new rows too.
        data.attrs["reading"] = data.attrs.get("reading", {}) | {"limits": stated}
    limits = limits_argument(stated, measurements)

    with folder.writable(directory), showing_warnings(file.grid):
        n_variants = len(arguments["covariance"]) * len(arguments["family"])
        if n_variants == 1 and len(options.components or ()) == 1:
            result = msal.fit(data, options.components[0], **arguments, **limits)
        else:
            criterion = options.criterion or ("bic" if options.method == "em" else "predictive")
            result = msal.select(
                data, options.components, criterion=criterion, **arguments, **limits
            ).best
        if options.merge is not None:
            result.settings["merge"] = _merged(result, options.merge).n_clusters
        with folder.replacing_fit(directory, output.FIT_FILES) as staging:
            result.save(staging / folder.FIT_FILE)
            rows = output.labelled(columns.every_column(file, measurements), result)
            formats.write_table(rows, staging / "labels.csv")
            formats.write_table(result.summary().reset_index(), staging / "summary.csv")
            output.write_plots(result, staging)
            written = [name for name in output.FIT_FILES if (staging / name).exists()]
            # Another program may have written there during a long fit.
            output.check_targets(targets, inputs, options.overwrite)
    # The messages were already shown as warnings, so the printed fit leaves them out.
    say(f"\n{_described(result, with_problems=False)}")
    say(f"\nWrote {', '.join(written)} in {options.out}.")
    return 0 if result.converged else NOT_CONVERGED


def run_predict(options: Namespace) -> int:
    """Label a table's rows with a saved fit, reading it as the fit's table was read."""
    source = _fit_file(options.fit)
    target = None if options.out == Path("-") else options.out
    if target is not None:
        formats.file_format(target)
        output.check_targets([target], [Path(options.table), source], options.overwrite)
    file = columns.open_table(options)
    result = msal.load(source)
    reading = result.settings.get("reading") or {}
    try:
        file.set_treatment(
            missing=[*reading.get("missing", ()), *file.request.missing],
            compensate=reading.get("compensate", False),
            arcsinh=reading.get("arcsinh"),
        )
    except InputError as error:
        raise InputError(error, " The fit was made so, and new rows must be alike.") from None
    measurements = columns.for_prediction(file, list(result.feature_names), result._named)
    stated = reading.get("limits", {}) | stated_limits(options.limits, list(measurements.data))
    limits = limits_argument(stated, measurements)
    with showing_warnings(file.grid):
        rows = output.labelled(
            columns.every_column(file, measurements), result, measurements.data, **limits
        )
    formats.write_table(rows, target)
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


def _described(result: "msal.Result", with_problems: bool = True) -> str:
    """Return the printed fit, with its merged clusters and selection table if it has any."""
    from msal_numpyro.posterior.report import describe

    parts = [describe(result, for_command, with_problems)]
    if "merge" in result.settings:
        parts.append(repr(result.merge(result.settings["merge"])))
    if result.selection is not None:
        parts.append(result.selection.to_string(index=False, float_format="{:.2f}".format))
    return "\n\n".join(parts)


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
