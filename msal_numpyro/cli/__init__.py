"""The `msal` command.

`parser.py` reads its words, and `commands.py` has a function for each command. Those that fit go
through `analysis.py`. It reads the files (`samples.py`, `columns.py`, `gates.py`) and their sheets
(`panel.py`, `sheets.py`), calls the library, and writes the results (`output.py`, `folder.py`).
`wording.py` puts the library's messages in the command's terms.
"""

import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from msal_numpyro.cli import stopping
from msal_numpyro.cli.parser import BAD_INPUT, FAILED, INTERRUPTED, make_parser
from msal_numpyro.cli.wording import report, showing_warnings
from msal_numpyro.errors import FitError, InputError, MSALWarning


def run() -> NoReturn:
    """Run the command as a process, which a signal ends at once. Within a program, call `main`."""
    stopping.run_interruptibly(main)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = make_parser().parse_args(arguments)
    options.words = list(sys.argv[1:] if arguments is None else arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # This is imported after the arguments are parsed, so that --help is quick.
        from msal_numpyro.cli import commands

        with showing_warnings():
            warnings.simplefilter("always", MSALWarning)
            return getattr(commands, f"run_{options.command}")(options)
    except BrokenPipeError:  # The program that reads the output, such as head, has exited.
        stopping.discard_output()
        return 0
    except (MemoryError, RuntimeError, InputError, OSError) as error:
        if _is_out_of_memory(error):
            detail = f" ({error})" if str(error) else ""
            report(f"error: out of memory{detail}. Use fewer rows, columns, --chains or --samples.")
        elif isinstance(error, InputError | FitError | OSError):
            report("error:", error)
        else:
            raise
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        report("interrupted")
        return INTERRUPTED


def _is_out_of_memory(error: Exception) -> bool:
    """Recognise a lack of memory. XLA has no class for it, so the error's text must tell."""
    status, _, detail = str(error).partition(": ")
    from_xla = status == "RESOURCE_EXHAUSTED" or (status.isupper() and "Out of memory" in detail)
    return from_xla or isinstance(error, MemoryError)
