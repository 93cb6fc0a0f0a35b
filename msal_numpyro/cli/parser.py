"""The command's options and exit codes."""

import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from msal_numpyro.errors import InputError
from msal_numpyro.runtime.files import user_path
from msal_numpyro.version import __version__

FAILED = 1  # This is the usual code for a failure.
BAD_INPUT = 2  # argparse exits with the same code on a bad option.
NOT_CONVERGED = 3  # The files were written, so a script must be able to tell this from a failure.
INTERRUPTED = 130  # Shells report Ctrl-C as 128 plus the number of SIGINT.
SHEET_OPTIONS = ("encoding", "separator", "header", "sheet", "keep_lines")
# The list of a longer range of numbers might not fit in memory.
_MAX_RANGE = 10**7
_ANSWERS = {"auto": "auto", "yes": True, "no": False}
_COVARIANCES = ("full", "tied", "diag", "spherical")
_TABLE_FORMATS = "CSV, TSV, whitespace-separated, xlsx, Parquet, ARFF or FCS; - for standard input"


def make_parser() -> ArgumentParser:
    """Build the parser. Abbreviations are off, so that a new option cannot break a script."""
    parser = ArgumentParser(
        prog="msal",
        description="Bayesian clustering of skewed, heavy-tailed data.",
        epilog=f"Exit codes: 0 done; {BAD_INPUT} bad input; {NOT_CONVERGED} not converged, with "
        f"the files still written; {FAILED} any other failure.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _add_cluster_options(command("cluster", "Find the clusters in one table, or in many samples."))
    _add_fit_options(command("fit", "Fit the mixture that you specify to a table."))
    predict = command("predict", "Label the rows of a table with a saved fit.")
    summary = command("summary", "Print a saved fit's estimates and diagnostics.")
    rename = command("rename", "Name and join saved clusters, and write their results again.")
    for reader in (predict, summary, rename):
        reader.add_argument("fit", type=user_path, help="fit.nc, or the directory that holds it")
    _add_sheet(
        rename.add_argument,
        "names",
        "a table with each cluster's number in its first column, and its name",
        required=True,
    )
    rename.add_argument(
        "--out", type=user_path, metavar="DIR", help="default: the fit's own directory"
    )
    rename.add_argument(
        "--overwrite", action="store_true", help="replace files in DIR that are not this fit's own"
    )
    _add_within(rename.add_argument)
    rename.add_argument("--pairs", metavar="NAME", help="the subjects' column; default: as before")
    rename.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    predict.add_argument("table", type=_table, help=_TABLE_FORMATS)
    _add_table_options(predict)
    formats = ".csv, .tsv, .csv.gz, .xlsx or .parquet; default: CSV on standard output"
    predict.add_argument("--out", type=user_path, metavar="FILE", help=formats)
    predict.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    return parser


def fit_arguments(options: Namespace) -> dict[str, Any]:
    """Check the options of `msal fit`, and translate them into the library's arguments."""
    # Without --components their number is not known yet, so only an absurd --merge is refused.
    if options.merge is not None and options.merge < 0:
        raise InputError(f"--merge must be a number of clusters; got {options.merge}.")
    if options.merge is not None and options.merge > max(options.components or [100]):
        raise InputError(f"--merge {options.merge} needs at least that many components.")
    return _common_arguments(options) | {
        "num_chains": options.chains,
        "num_warmup": options.warmup,
        "num_samples": options.samples,
        "covariance": _covariances(options.covariance),
        "family": [name.strip() for name in options.family.split(",")],
        "contaminated": options.contaminated,
        "method": options.method,
    }


def cluster_arguments(options: Namespace) -> dict[str, Any]:
    """Translate the options of `msal cluster` into the library's arguments."""
    given = {"regularisation": options.regularisation, "max_rows": options.max_rows}
    given = {name: value for name, value in given.items() if value is not None}
    if options.max_rows == 0:
        given["max_rows"] = None
    return (
        _common_arguments(options)
        | given
        | {
            "covariance": options.covariance,
            "family": options.family,
            "n_components": options.components,
            "merge": None if options.merge == "none" else options.merge,
            "set_aside": not options.keep_strays,
            "runs": options.runs,
            "standardise": _ANSWERS[options.standardise],
            "reduce": options.reduce,
        }
    )


def _common_arguments(options: Namespace) -> dict[str, Any]:
    return {
        "rounding": _rounding(options.rounding),
        "seed": options.seed,
        "checkpoint": options.checkpoint,
        "progress_bar": False if options.quiet else None,
    }


def _rounding(text: str) -> str | float | list[str | float]:
    if text in ("auto", "off"):
        return text
    try:
        steps: list[str | float] = [
            step if step == "auto" else float(step) for step in text.split(",")
        ]
    except ValueError:
        raise InputError(f"--rounding must be auto, off or numbers; got {text!r}.") from None
    return steps if len(steps) > 1 else steps[0]


def _covariances(text: str) -> list[str]:
    kinds = [kind.strip() for kind in text.split(",")]
    if not set(kinds) <= set(_COVARIANCES):
        raise InputError(f"--covariance must be among {', '.join(_COVARIANCES)}; got {text!r}.")
    return kinds


def _add_cluster_options(cluster: ArgumentParser) -> None:
    help_of_tables = f"{_TABLE_FORMATS}. Of several, each is a group with its own weights"
    cluster.add_argument("tables", nargs="+", type=_table, metavar="table", help=help_of_tables)
    cluster.add_argument("--clusters", type=int, metavar="K", help="default: chosen")
    cluster.set_defaults(method="gibbs", predictors=None, regressors=None)
    add = _add_common_options(cluster, "msal-clusters")
    add("--family", default="gal", choices=("gal", "sal", "skew_t", "normal"), help="default: gal")
    structures = "auto", *_COVARIANCES
    add("--covariance", default="auto", choices=structures, help="auto: tied beyond 16 columns")
    add("--merge", default="valley", choices=("valley", "overlap", "none"), help="default: valley")
    add(
        "--runs", type=int, metavar="N", help="default: 8, and more until their consensus is stable"
    )
    of_units = "scale each column by its own spread; auto does unless they share a unit"
    add("--standardise", default="auto", choices=_ANSWERS, help=of_units)
    of_width = "cluster N principal components; or yes, no or auto (default), for a wide table"
    add("--reduce", default="auto", type=_reduce, metavar="N", help=of_width)
    add(
        "--batches",
        metavar="NAME",
        help="align the batches in this column of the sheet of --conditions; or groups, auto or "
        'none. Default: its column "batch", or else auto',
    )
    add("--write-aligned", action="store_true", help="write the clustered columns as aligned")
    add("--keep-strays", action="store_true", help="fit the stray rows too")
    of_smoothing = (
        "the noise that spreads point masses, and blurs rows before merging; default: 0.5"
    )
    add("--regularisation", type=float, metavar="AMOUNT", help=of_smoothing)
    add(
        "--max-rows",
        type=int,
        metavar="N",
        help="the runs draw on N rows; default: 50000; 0 for all",
    )


def _add_fit_options(fit: ArgumentParser) -> None:
    fit.add_argument("table", type=_table, help=_TABLE_FORMATS)
    fit.set_defaults(batches="none", write_aligned=False)
    add = _add_common_options(fit, "msal-fit")
    add("--chains", type=int, default=4, metavar="N", help="default: 4")
    add("--warmup", type=int, metavar="N", help="draws of each chain to discard")
    add("--samples", type=int, metavar="N", help="draws of each chain; default: until converged")
    add("--covariance", default="full", help="full (default), tied, diag, spherical; or several")
    add(
        "--family",
        default="sal",
        help="the clusters' distribution, sal (default), gal, skew_t or normal; "
        "a list, such as sal,gal, chooses",
    )
    add(
        "--merge",
        type=int,
        nargs="?",
        const=0,
        metavar="K",
        help="also join the components into K clusters; default: chosen",
    )
    add(
        "--predictors",
        action="append",
        metavar="A,B",
        help="columns on which the weights depend, or none; default: the numeric regressors",
    )
    add(
        "--regressors", action="append", metavar="A,B", help="columns on which the locations depend"
    )
    add("--contaminated", action="store_true", help="allow for outliers")
    add(
        "--criterion",
        choices=("predictive", "bic", "icl"),
        help="default: predictive, or bic for EM",
    )
    add("--method", choices=("gibbs", "em"), default="gibbs", help="default: gibbs")


def _add_common_options(parser: ArgumentParser, out: str) -> Callable[..., object]:
    """Add the options that `cluster` and `fit` share. Return what adds more about the model."""
    add = parser.add_argument
    add("--out", type=user_path, default=Path(out), metavar="DIR", help=f"default: {out}")
    add("--overwrite", action="store_true", help="replace an earlier fit's files in DIR")
    add("--seed", type=int, default=0, help="default: 0")
    add(
        "--checkpoint",
        type=user_path,
        metavar="FILE",
        help="save progress here, and resume from it",
    )
    add("--quiet", action="store_true", help="print only warnings and errors")
    _add_table_options(parser)

    add = parser.add_argument_group("columns (names, separated by commas)").add_argument
    add("--columns", action="append", metavar="A,B", help="default: all numeric measurements")
    _add_sheet(
        add, "panel", 'a table of markers and their classes: "type" is fitted, and "state" compared'
    )
    add("--exclude", action="append", metavar="A,B", help="leave these out")
    add(
        "--categorical",
        action="append",
        metavar="A,B",
        help="columns of categories, besides all with two numbers; none: not even those",
    )
    add("--labels", metavar="NAME", help="a column of known classes; empty, NA or ? is unknown")
    add("--counts", metavar="NAME", help="a column that says how often each row was seen")
    add("--groups", metavar="NAME", help="a column of groups, such as samples, with own weights")

    _add_comparison_options(parser)

    add = parser.add_argument_group("FCS files (msal predict repeats the first three)").add_argument
    add("--compensate", action="store_true", help="apply the file's spillover matrix")
    add("--spillover", type=user_path, metavar="FILE", help="apply this matrix instead")
    add(
        "--arcsinh",
        type=_cofactors,
        metavar="COFACTOR",
        help="transform all channels but scatter, or those named, as in CD3=150,CD4=900",
    )
    add(
        "--write-fcs",
        action="store_true",
        help="write a copy of each file, with a channel of clusters",
    )

    add = parser.add_argument_group("model").add_argument
    add(
        "--components",
        type=_component_counts,
        metavar="G",
        help="such as 2, or 1-5; default: chosen",
    )
    add(
        "--transform",
        action="append",
        type=_transform,
        metavar="NAME=HOW",
        help="auto, none, log, arcsinh or arcsinh:COFACTOR; once for each column, or without NAME= "
        "for all. The default is auto for cluster, and none for fit",
    )
    add("--rounding", default="auto", help="auto (default), off, or resolutions such as 0.1,1")
    return add


def _add_comparison_options(parser: ArgumentParser) -> None:
    note = "To say how a sheet is read, put its flag before a reading option: --conditions-sheet."
    add = parser.add_argument_group("comparing conditions", note).add_argument
    _add_sheet(add, "conditions", "a table with a header, and a row for each file or group")
    add("--sample-column", metavar="NAME", help="its column of files or groups; default: found")
    add("--condition-column", metavar="NAME", help='its column of conditions; default: "condition"')
    add("--reference", metavar="CONDITION", help="compare with this; default: the first, sorted")
    add("--pairs", metavar="NAME", help="its column of subjects, such as donors; or none")
    add("--covariates", action="append", metavar="A,B", help="its columns to adjust for")
    add("--contrast", action="append", metavar="A=1,B=-1", help="estimate this sum of conditions")
    add("--trend", action="store_true", default=None, help="the change for one unit of a number")
    add("--statistic", choices=("auto", "median", "mean"), help="of the panel's state markers")
    _add_within(add)


def _add_within(add: Callable[..., object]) -> None:
    add("--within", action="append", metavar="A,B", help="compare shares of these clusters' rows")


def _add_sheet(add: Callable[..., object], flag: str, purpose: str, required: bool = False) -> None:
    """Add the option that names a further sheet, and those for reading it."""
    add(f"--{flag}", type=user_path, metavar="SHEET", help=purpose, required=required)
    for name in SHEET_OPTIONS:
        kind = {"header": _header, "keep_lines": _lines}.get(name, str)
        add(f"--{flag}-{name.replace('_', '-')}", type=kind, help=SUPPRESS)


def _add_table_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--limits",
        action="append",
        metavar="NAME=LOW:HIGH",
        help="values at or beyond these are censored, as in lead=0.05: or age=:90; once for each "
        "column, or without NAME= for all. In a fit or a clustering, auto censors point masses at "
        "the ends of the columns",
    )
    parser.add_argument(
        "--gate",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="label only the rows in this interval, after any --arcsinh. A row must pass the gate "
        "of every column, but only one of a column's several. SAMPLE/NAME gates one file alone",
    )
    add = parser.add_argument_group("reading (worked out from the file by default)").add_argument
    add("--encoding", help="such as cp1250")
    add("--separator", help="one character, or whitespace")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--header", type=_header, help="yes, no, or the header's line number")
    add("--sheet", help="a worksheet's name")
    add("--missing", action="append", metavar="MARK", help="a further mark of a missing value")
    add("--keep-lines", type=_lines, metavar="N,N", help="lines that are data, such as 2,40-45")


def _reduce(text: str) -> object:
    if text not in _ANSWERS and not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not auto, yes, no or a number")
    return _ANSWERS[text] if text in _ANSWERS else int(text)


def _table(text: str) -> str:
    return str(user_path(text))


def _transform(text: str) -> tuple[str, object]:
    """Parse `NAME=HOW` into the column's name, which is empty for all, and the library's value."""
    name, _, how = text.rpartition("=")
    if how in ("auto", "none", "log", "arcsinh"):
        return name, None if how == "none" else how
    if cofactor := re.fullmatch(r"arcsinh:([0-9]*\.?[0-9]+)", how):
        return name, ("arcsinh", float(cofactor[1]))
    raise ArgumentTypeError(f"{how!r} is not auto, none, log, arcsinh or such as arcsinh:150")


def _cofactors(text: str) -> float | dict[str, float]:
    try:
        if "=" not in text:
            return float(text)
        pairs = (part.rpartition("=") for part in text.split(","))
        return {name.strip(): float(cofactor) for name, _, cofactor in pairs}
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not such as 150 or CD3=150,CD4=900") from None


def _component_counts(text: str) -> list[int]:
    return _numbers(text, "[1-9][0-9]{0,2}", "a number such as 2, or a range such as 1-5")


def _lines(text: str) -> list[int]:
    return _numbers(text, "[0-9]{1,9}", "a list of lines such as 2,40-45")


def _numbers(text: str, pattern: str, expected: str) -> list[int]:
    """Parse numbers of this pattern, and ranges of them, such as `2,4-6`."""
    numbers: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch(rf"\s*({pattern})(?:-({pattern}))?\s*", part)
        if not ends or not 0 <= int(ends[2] or ends[1]) - int(ends[1]) < _MAX_RANGE:
            raise ArgumentTypeError(f"{text!r} is not {expected}")
        numbers += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return numbers


def _header(text: str) -> bool | int:
    if text in ("yes", "no"):
        return text == "yes"
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not yes, no or a line number")
    return int(text)
