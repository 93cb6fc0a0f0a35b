"""The one or more files that a command fits, as one table."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from msal_numpyro.cli import columns
from msal_numpyro.cli.columns import Measurements
from msal_numpyro.errors import InputError
from msal_numpyro.tables.labels import Label


class Samples:
    """The files' rows, one file after another, in the columns that all of them can supply.

    Attributes:
        files, parts: each file, and its own measurements.
        names: each file's name as a group.
        measurements: those of all files.
        left_out: the reason for leaving out each other column.
    """

    def __init__(self, paths: list[str], options: Namespace) -> None:
        self.names = group_names(paths)
        self.files = [columns.open_table(options, path) for path in paths]
        self.parts: list[Measurements] = []
        self.left_out: dict[str, str] = {}
        for file in self.files:
            try:
                part, left_out = columns.for_fit(file, options)
            except InputError as error:
                if len(paths) == 1 or str(error).startswith(file.request.name):
                    raise
                raise InputError(f"{file.request.name}: ", error) from None
            self.parts.append(part)
            where = f", in {file.request.name}" if len(paths) > 1 else ""
            self.left_out = {name: why + where for name, why in left_out.items()} | self.left_out
        self._check_channels()
        used = [name for name in self.parts[0].data if name not in self.left_out]
        if not used:
            raise InputError(f"No column can be fitted in every file: {self.left_out}.")
        data = pd.concat([part.data[used] for part in self.parts], ignore_index=True)
        data.attrs = self.parts[0].data.attrs
        self._starts = np.cumsum([0, *(len(part.data) for part in self.parts)])
        sides = {
            name: np.concatenate(
                [part.sides.get(name, np.zeros(len(part.data), np.int8)) for part in self.parts]
            )
            for name in used
            if any(name in part.sides for part in self.parts)
        }
        self.measurements = Measurements(data, sides)

    def rows_of(self, number: int) -> slice:
        """Return the positions of one file's rows among all."""
        return slice(*self._starts[number : number + 2])

    def place(self, row: int) -> str:
        """Say where a row is, for a message."""
        number = int(np.searchsorted(self._starts, row, "right")) - 1
        file = self.files[number]
        place = file.grid.place(row - int(self._starts[number]))
        return place if len(self.files) == 1 else f"{place} of {file.request.name}"

    def origin(self) -> list[str]:
        """Return sentences on which files were read, and on any columns that were left out."""
        files = [Path(file.request.name).name for file in self.files]
        lines = [f"Read from {', '.join(files)}."]
        if self.left_out:
            lines.append(self.columns_left_out())
        return lines

    def columns_left_out(self) -> str:
        """Return a sentence that names each column that was left out, with the reason."""
        reasons = [f"{name!r} ({why})" for name, why in self.left_out.items()]
        return f"Left out {', '.join(reasons)}."

    def groups(self, column: str | None) -> np.ndarray | None:
        """Return each row's group: its file if there are several, or else its cell in a column."""
        if len(self.files) > 1:
            if column is not None:
                raise InputError("--groups is for one file. Of several, each is a group.")
            return np.repeat(np.array(self.names, object), np.diff(self._starts))
        return None if column is None else np.array(columns.known_labels(self.files[0], column))

    def aliases(self) -> dict[Label, Label]:
        """Return each file's group, under every name by which a sheet may call it."""
        found: dict[Label, Label] = {name: name for name in self.names}
        paths = [Path(file.request.name) for file in self.files]
        for path, group in zip(paths, self.names, strict=True):
            found[str(path)] = group
            if [other.name for other in paths].count(path.name) == 1:
                found[path.name] = group
        return found

    def _check_channels(self) -> None:
        for file, part in zip(self.files, self.parts, strict=True):
            for other in self.files:
                if absent := [name for name in part.data if name not in other.grid.columns]:
                    raise InputError(
                        f"{other.request.name} lacks the channel {absent[0]!r}, which "
                        f"{file.request.name} has. All files need the same channels, in any "
                        "order. Choose common ones with --columns, or use --exclude."
                    )


def group_names(paths: list[str]) -> list[str]:
    """Name each file by its stem, with as many of its folders as it takes to tell them apart."""
    if folders := [path for path in paths if os.path.isdir(path)]:
        example = os.path.join(folders[0], "*.fcs")
        raise InputError(f"{folders[0]} is a directory. Name the files in it, as in {example}.")
    parts = [Path(path).absolute().with_suffix("").parts[1:] for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["_".join(one[-depth:]) for one in parts]
        # The names become those of files, which may not differ only in case.
        if len({name.casefold() for name in names}) == len(names):
            return names
    raise InputError(f"The files need different names, apart from their suffixes; got {paths}.")
