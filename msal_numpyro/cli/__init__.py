"""The `msal` command."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

from msal_numpyro.cli import stopping
from msal_numpyro.cli.parser import BAD_INPUT, FAILED, INTERRUPTED, make_parser
from msal_numpyro.errors import FitError, InputError, MSALWarning

# The library's messages name its arguments; the command's name its options.
_AS_OPTIONS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"text_columns=\[('[^']*')\]": r"--exclude \1",
    r"\btext_columns\b": "--exclude",
    r"\bmissing=\[('[^']*')\]": r"--missing=\1",
    r"\bkeep_lines=\[([0-9, .]*)\]": lambda found: f"--keep-lines {found[1].replace(' ', '')}",
    r"\blimits=\{'([^']*)': \(([^,]*), ([^)]*)\)\}": lambda found: (
        f"--limits '{found[1]}={found[2]}:{found[3]}'".replace("=None:", "=:").replace(
            ":None'", ":'"
        )
    ),
    r"\bheader=True": "--header yes",
    r"\bheader=False": "--header no",
    r"\b(contaminated|compensate)=True": r"--\1",
    r"\bn_components=?(?=\d)": "--components ",
    r"\bn_components\b": "--components",
    r"\bnum_(samples|warmup|chains)\b": r"--\1",
    r"\b(decimal|encoding|separator|header|sheet)=(?=[\"'\d])": r"--\1 ",
    r"\b(covariance|method|rounding|family|criterion)=(?=\")": r"--\1 ",
    r"\b(separator|labels|checkpoint|limits|counts|arcsinh)=": r"--\1",
}
_XLA_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|[A-Z_]+: .*Out of memory")


def run() -> NoReturn:
    """Run the command as a process, which a signal ends at once. Within a program, call `main`."""
    stopping.run_interruptibly(main)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = make_parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # This is imported after the arguments are parsed, so that --help is quick.
        from msal_numpyro.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", MSALWarning)
            warnings.showwarning = _show_warning
            return getattr(commands, f"run_{options.command}")(options)
    except BrokenPipeError:  # The program that reads the output, such as head, has exited.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (MemoryError, RuntimeError, InputError, OSError) as error:
        if isinstance(error, MemoryError) or _XLA_OUT_OF_MEMORY.match(str(error)):
            detail = f" ({error})" if str(error) else ""
            _say(f"error: out of memory{detail}. Use fewer rows, columns, --chains or --samples.")
        elif isinstance(error, InputError | FitError | OSError):
            _say(f"error: {error}")
        else:
            raise
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        _say("interrupted")
        return INTERRUPTED


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _say(f"warning: {message}")


def _say(message: str) -> None:
    for pattern, option in _AS_OPTIONS.items():
        message = re.sub(pattern, option, message)
    print(f"msal: {message}", file=sys.stderr)
