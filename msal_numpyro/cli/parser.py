"""The command's options and exit codes."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NotRequired, TypedDict

from msal_numpyro import __version__
from msal_numpyro.errors import InputError
from msal_numpyro.files import user_path

if TYPE_CHECKING:
    import numpy as np

FAILED = 1  # This is the usual code for a failure.
BAD_INPUT = 2  # argparse exits with the same code on a bad option.
NOT_CONVERGED = 3  # The files were written, so a script must be able to tell this from a failure.
INTERRUPTED = 130  # Shells report Ctrl-C as 128 plus the number of SIGINT.
_COVARIANCES = ("full", "tied", "diag", "spherical")


class FitArguments(TypedDict):
    """The arguments of `fit` and `select`. The last two are added once the table is read."""

    covariance: list[str]
    family: list[str]
    contaminated: bool
    rounding: str | float | list[str | float]
    method: str
    seed: int
    num_chains: int
    num_warmup: int | None
    num_samples: int | None
    checkpoint: Path | None
    progress_bar: bool | None
    labels: NotRequired[Sequence[object]]
    counts: NotRequired["np.ndarray"]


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

    _add_fit_options(command("fit", "Cluster the rows of a table."))
    predict = command("predict", "Label the rows of a table with a saved fit.")
    summary = command("summary", "Print a saved fit's estimates and diagnostics.")
    for reader in (predict, summary):
        reader.add_argument("fit", type=user_path, help="fit.nc, or the directory that holds it")
    _add_table_options(predict)
    formats = ".csv, .tsv, .csv.gz, .xlsx or .parquet; default: CSV on standard output"
    predict.add_argument("--out", type=user_path, metavar="FILE", help=formats)
    predict.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    return parser


def fit_arguments(options: Namespace) -> FitArguments:
    """Check the options of `msal fit`, and translate them into the library's arguments."""
    # Without --components their number is not known yet, so only an absurd --merge is refused.
    if options.merge is not None and not 0 <= options.merge <= max(options.components or [100]):
        raise InputError(f"--merge {options.merge} needs at least that many components.")
    return FitArguments(
        covariance=_covariances(options.covariance),
        family=[name.strip() for name in options.family.split(",")],
        contaminated=options.contaminated,
        rounding=_rounding(options.rounding),
        method=options.method,
        seed=options.seed,
        num_chains=options.chains,
        num_warmup=options.warmup,
        num_samples=options.samples,
        checkpoint=options.checkpoint,
        progress_bar=False if options.quiet else None,
    )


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


def _add_fit_options(fit: ArgumentParser) -> None:
    _add_table_options(fit)
    add = fit.add_argument
    add(
        "--components",
        type=_component_counts,
        metavar="G",
        help="such as 2, or 1-5; default: chosen",
    )
    add("--out", type=user_path, default=Path("msal-fit"), metavar="DIR", help="default: msal-fit")
    add("--overwrite", action="store_true", help="replace an earlier fit's files in DIR")
    add("--seed", type=int, default=0, help="default: 0")
    add(
        "--checkpoint",
        type=user_path,
        metavar="FILE",
        help="save progress here, and resume from it",
    )
    add("--quiet", action="store_true", help="print only warnings and errors")

    add = fit.add_argument_group("columns (names, separated by commas)").add_argument
    add("--columns", action="append", metavar="A,B", help="default: all numeric measurements")
    add("--exclude", action="append", metavar="A,B", help="leave these out")
    add("--labels", metavar="NAME", help="a column of known classes; empty, NA or ? is unknown")
    add("--counts", metavar="NAME", help="a column that says how often each row was seen")

    add = fit.add_argument_group("FCS files (msal predict repeats these)").add_argument
    add("--compensate", action="store_true", help="apply the file's spillover matrix")
    add("--arcsinh", type=float, metavar="COFACTOR", help="transform all channels but scatter")

    add = fit.add_argument_group("model").add_argument
    add("--covariance", default="full", help="full (default), tied, diag, spherical; or several")
    add(
        "--family",
        default="sal",
        help="the clusters' distribution, such as sal (default); a list, such as sal,gal, chooses",
    )
    add(
        "--merge",
        type=int,
        nargs="?",
        const=0,
        metavar="K",
        help="also join the components into K clusters; default: chosen",
    )
    add("--contaminated", action="store_true", help="allow for outliers")
    add("--rounding", default="auto", help="auto (default), off, or resolutions such as 0.1,1")
    add(
        "--criterion",
        choices=("predictive", "bic", "icl"),
        help="default: predictive, or bic for EM",
    )
    add("--method", choices=("gibbs", "em"), default="gibbs", help="default: gibbs")
    add("--chains", type=int, default=4, metavar="N", help="default: 4")
    add("--warmup", type=int, metavar="N", help="draws of each chain to discard")
    add("--samples", type=int, metavar="N", help="draws of each chain; default: until converged")


def _add_table_options(parser: ArgumentParser) -> None:
    formats = "CSV, TSV, whitespace-separated, xlsx, Parquet, ARFF or FCS; - for standard input"
    parser.add_argument("table", type=lambda text: str(user_path(text)), help=formats)
    parser.add_argument(
        "--limits",
        action="append",
        metavar="NAME=LOW:HIGH",
        help="values at or beyond these are censored, as in lead=0.05: or age=:90; once for each "
        "column, or without NAME= for all",
    )
    add = parser.add_argument_group("reading (worked out from the file by default)").add_argument
    add("--encoding", help="such as cp1250")
    add("--separator", help="one character, or whitespace")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--header", type=_header, help="yes, no, or the header's line number")
    add("--sheet", help="a worksheet's name")
    add("--missing", action="append", metavar="MARK", help="a further mark of a missing value")
    add("--keep-lines", type=_lines, metavar="N,N", help="lines that are data, such as 2,40-45")


def _component_counts(text: str) -> list[int]:
    """Parse numbers and ranges, such as `2,4-6`, from 1 to 999."""
    counts: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch(r"\s*([1-9][0-9]{0,2})(?:-([1-9][0-9]{0,2}))?\s*", part)
        if not ends or int(ends[2] or ends[1]) < int(ends[1]):
            raise ArgumentTypeError(f"{text!r} is not a number such as 2, or a range such as 1-5")
        counts += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return counts


def _lines(text: str) -> list[int]:
    """Parse numbers and ranges. A range's end is capped, so that its list fits in memory."""
    lines: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch("([0-9]{1,9})(?:-([0-9]{1,7}))?", part)
        if not ends:
            raise ArgumentTypeError(f"{text!r} is not a list of lines such as 2,40-45")
        lines += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return lines


def _header(text: str) -> bool | int:
    if text in ("yes", "no"):
        return text == "yes"
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not yes, no or a line number")
    return int(text)
