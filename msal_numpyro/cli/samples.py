"""The one or more files that a command fits, as one table."""

import os
from argparse import Namespace
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from msal_numpyro.cli import columns, gates
from msal_numpyro.cli.columns import Measurements
from msal_numpyro.cli.panel import Panel, read_panel
from msal_numpyro.data.known_labels import Label
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Message
from msal_numpyro.io.several_files import check_units, group_names, stacked_sides


class Samples:
    """The files' rows, one file after another, in the columns that all of them can supply.

    Attributes:
        files, parts: each file, and its own measurements.
        names: each file's name as a group.
        panel: the markers of any panel sheet.
        gates, is_kept: any gates, and whether each row of all the files has passed them.
        measurements: those of the rows that have passed.
        categories: the columns of --categorical, for the same rows.
        left_out: the reason for leaving out each other column.
    """

    def __init__(self, paths: list[str], options: Namespace) -> None:
        self.names = group_names(paths)
        self.files = [columns.open_table(options, path) for path in paths]
        self.panel = read_panel(options, self.files) if options.panel else Panel([], [])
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
        check_units([file.grid for file in self.files], paths, used + self.panel.tested)
        sides = stacked_sides(
            [part.sides for part in self.parts], [part.data for part in self.parts]
        )
        self.gates = [gates.read_gate(text, self.files, self.names) for text in options.gate]
        self.is_kept = np.concatenate(list(map(self._passed, range(len(paths)))))
        sides = {name: sides[name] for name in used if name in sides}
        self.measurements = Measurements(data, sides).of_rows(self.is_kept)
        self._group_column = options.groups
        names = columns.named_or_none(self.files[0], options, "categorical")
        of_all = pd.DataFrame({name: columns.categories(self.files, name) for name in names})
        self.categories = of_all[self.is_kept].reset_index(drop=True) if names else of_all

    def tested(self) -> pd.DataFrame:
        """Return the panel's markers that are to be compared between conditions."""
        parts = [columns.for_prediction(file, self.panel.tested, True).data for file in self.files]
        return pd.concat(parts, ignore_index=True)[self.is_kept].reset_index(drop=True)

    def rows_of(self, number: int) -> slice:
        """Return the positions of one file's rows among all, whether they are kept or not."""
        return slice(*self._starts[number : number + 2])

    def place(self, row: int) -> str:
        """Say where one of the kept rows is, for a message."""
        row = int(np.flatnonzero(self.is_kept)[row])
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
        return lines + self.gated_out()

    def gated_out(self) -> list[str]:
        """Return a sentence on how many rows of each sample the gates have left out, if any."""
        if not self.gates:
            return []
        groups = self.groups()
        groups = np.repeat(self.names, len(self.is_kept)) if groups is None else groups
        by_group = pd.Series(~self.is_kept).groupby(groups, sort=False)
        counts = [f"{rows.sum():,} of {len(rows):,} in {name}" for name, rows in by_group]
        return [f"The gates left out these rows, which have no label: {'; '.join(counts)}."]

    def disturbances(self, labels: np.ndarray) -> list[Message]:
        """Return a warning for each file in which some labels keep to a stretch of time."""
        file_of_row = np.repeat(np.arange(len(self.files)), np.diff(self._starts))[self.is_kept]
        names = self.names if len(self.names) > 1 else [None]
        found = [
            gates.disturbances(file, self.is_kept[self.rows_of(k)], labels[file_of_row == k], name)
            for k, (file, name) in enumerate(zip(self.files, names, strict=True))
        ]
        return list(filter(None, found))

    def columns_left_out(self) -> str:
        """Return a sentence that names each column that was left out, with the reason."""
        names_of: dict[str, list[str]] = {}
        for name, why in self.left_out.items():
            names_of.setdefault(why, []).append(repr(name))
        reasons = [f"{', '.join(names)} ({why})" for why, names in names_of.items()]
        has_text = any(why.startswith("text") for why in names_of)
        advice = " To cluster by a column of text too, name it in --categorical." * has_text
        return f"Left out {', '.join(reasons)}.{advice}"

    def groups(self) -> np.ndarray | None:
        """Return the group of each row, kept or not: its file, or else its cell in a column."""
        column = self._group_column
        if len(self.files) > 1:
            if column is not None:
                raise InputError("--groups is for one file. Of several, each is a group.")
            return np.repeat(np.array(self.names, object), np.diff(self._starts))
        return None if column is None else np.array(columns.known_labels(self.files[0], column))

    def aliases(self) -> dict[Label, Label]:
        """Return each file's group, under every name by which a sheet may call it."""
        endings = [
            (ending, group)
            for file, group in zip(self.files, self.names, strict=True)
            for ending in _endings(file.request.name)
        ]
        counts = Counter(ending for ending, _ in endings)
        found: dict[Label, Label] = {name: name for name in self.names}
        found.update((ending, group) for ending, group in endings if counts[ending] == 1)
        return found

    def _passed(self, number: int) -> np.ndarray:
        its_gates = [gate for gate in self.gates if gate.sample in (None, self.names[number])]
        every_row = np.ones(len(self.parts[number].data), bool)
        return gates.passed(self.files[number], its_gates, every_row)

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


def _endings(path: str) -> list[str]:
    """Return the path as it was typed, and with any number of its folders."""
    parts = Path(os.path.abspath(path)).parts
    endings = (str(Path(*parts[-depth:])) for depth in range(1, len(parts) + 1))
    return list(dict.fromkeys([*endings, str(Path(path))]))
