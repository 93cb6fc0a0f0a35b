"""The one or more files that a command fits, as one table."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from msal_numpyro.cli import columns
from msal_numpyro.cli.columns import Measurements
from msal_numpyro.cli.panel import Panel, read_panel
from msal_numpyro.errors import InputError
from msal_numpyro.tables.labels import Label
from msal_numpyro.tables.reading.several import group_names


class Samples:
    """The files' rows, one file after another, in the columns that all of them can supply.

    Attributes:
        files, parts: each file, and its own measurements.
        names: each file's name as a group.
        panel: the markers of any panel sheet.
        measurements: those of all files.
        left_out: the reason for leaving out each other column.
    """

    def __init__(self, paths: list[str], options: Namespace) -> None:
        self.names = group_names(paths)
        self.files = [columns.open_table(options, path) for path in paths]
        self.panel = read_panel(options, self.files[0]) if options.panel else Panel([], [])
        self.parts: list[Measurements] = []
        self.left_out: dict[str, str] = {}
        for file in self.files:
            try:
                part, left_out = columns.for_fit(file, options, self.panel.clustered)
            except InputError as error:
                if len(paths) == 1 or str(error).startswith(file.request.name):
                    raise
                raise InputError(f"{file.request.name}: ", error) from None
            self.parts.append(part)
            where = f", in {file.request.name}" if len(paths) > 1 and not options.panel else ""
            self.left_out = {name: why + where for name, why in left_out.items()} | self.left_out
        self.left_out |= {
            name: "only compared between conditions"
            for name in self.panel.tested
            if name in self.left_out
        }
        self._check_channels()
        if options.write_fcs and (
            others := [file.request.name for file in self.files if not file.sample]
        ):
            raise InputError(f"--write-fcs copies FCS files, and {others[0]} is not one.")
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

    def tested(self) -> pd.DataFrame:
        """Return the panel's markers that are to be compared between conditions."""
        parts = [columns.for_prediction(file, self.panel.tested, True).data for file in self.files]
        return pd.concat(parts, ignore_index=True)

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
        names_of: dict[str, list[str]] = {}
        for name, why in self.left_out.items():
            names_of.setdefault(why, []).append(repr(name))
        reasons = [f"{', '.join(names)} ({why})" for why, names in names_of.items()]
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
                if absent := [
                    name
                    for name in (*part.data, *self.panel.tested)
                    if name in file.grid.columns and name not in other.grid.columns
                ]:
                    raise InputError(
                        f"{other.request.name} lacks the channel {absent[0]!r}, which "
                        f"{file.request.name} has. All files need the same channels, in any "
                        "order. Choose common ones with --columns, or use --exclude."
                    )
