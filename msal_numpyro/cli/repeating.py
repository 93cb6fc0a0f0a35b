"""The record of `msal cluster` in its fit, from which `msal rename` reads the same inputs again.

Its paths start from the folder of the results. So that folder may be moved or copied with its
inputs, and the record does not say where it was made.
"""

import os
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from msal_numpyro.cli.parser import make_parser
from msal_numpyro.errors import InputError
from msal_numpyro.runtime.files import path_from, real_path

_SHEETS = ("conditions", "panel", "spillover")


def recorded(options: Namespace, files: list[str]) -> dict[str, Any]:
    """Return the record of a command that read these files."""
    relative = partial(path_from, options.out)
    sheets = {name: getattr(options, name) for name in _SHEETS}
    paths = [*options.tables, options.out, options.checkpoint, *sheets.values()]
    absolute = {Path(path) for path in paths if path and os.path.isabs(path)}

    def without_folders(word: str) -> str:
        flag, sign, value = word.partition("=") if word.startswith("--") else ("", "", word)
        return flag + sign + (Path(value).name if Path(value) in absolute else value)

    return {
        "words": list(map(without_folders, options.words)),
        "files": [path if path == "-" else relative(path) for path in files],
        "sheets": {name: relative(path) for name, path in sheets.items() if path},
        "pairs": options.pairs,
        "within": options.within,
    }


def repeated(command: dict[str, Any], folder: Path) -> Namespace:
    """Return the options of the command, given the folder that now holds its results."""
    options = make_parser().parse_args(command["words"])
    options.words = command["words"]
    if "-" in command["files"]:
        raise InputError("The table came from standard input, and cannot be read again.")

    def found(path: str) -> Path:
        place = Path(os.path.normpath(real_path(folder) / path))
        if not place.exists():
            raise InputError(
                f"{place} is missing. The inputs are read again, and must lie where they did "
                f"relative to the folder of the results, {folder}."
            )
        return place

    vars(options).update({name: found(path) for name, path in command["sheets"].items()})
    options.tables = [str(found(path)) for path in command["files"]]
    vars(options).update(pairs=command["pairs"], within=command["within"], checkpoint=None)
    return options
