"""The one or more files that a command fits, as one table, and the sheet of their conditions."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from msal_numpyro.cli import columns
from msal_numpyro.cli.columns import Measurements
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.tables.labels import Label
from msal_numpyro.tables.reading.grid import as_text
from msal_numpyro.tables.reading.request import Request
from msal_numpyro.tables.reading.table import TableFile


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
    parts = [Path(path).absolute().with_suffix("").parts[1:] for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["_".join(one[-depth:]) for one in parts]
        # The names become those of files, which may not differ only in case.
        if len({name.casefold() for name in names}) == len(names):
            return names
    raise InputError(f"The files need different names, apart from their suffixes; got {paths}.")


def read_sheet(path: str, groups: list[Label], files: list[str]) -> pd.Series:
    """Read a sheet with a row for each sample, and return the condition of each group.

    Args:
        path: the sheet. One column names the groups or the files. The conditions are in the column
            "condition", or else in the only other one that has two values.
        groups: the groups' names.
        files: the groups' files, if each has one.
    """
    # A first sample with a word among its numbers must not pass for a row of units.
    grid = TableFile(Request(path, header=True, may_have_units=False)).grid
    sheet = {name: as_text(cells).to_pandas().str.strip() for name, cells in grid.columns.items()}
    group_of: dict[str, Label] = {str(group): group for group in groups}
    for file, group in zip(files, groups, strict=False):
        group_of |= {file: group, str(Path(file)): group}
        if [Path(other).name for other in files].count(Path(file).name) == 1:
            group_of[Path(file).name] = group
    key = max(sheet, key=lambda name: len(group_of.keys() & set(sheet[name])))
    is_ours = sheet[key].isin(group_of)
    if not is_ours.any():
        raise InputError(f"No column of {path} names the samples, such as {groups[0]!r}.")
    unmatched = sheet[key][~is_ours].dropna().tolist()
    names = sheet.pop(key)[is_ours].map(group_of)
    cells = {name: column[is_ours].replace("", None) for name, column in sheet.items()}
    wanted = [name for name in cells if name.strip().lower() == "condition"]
    wanted = wanted or [name for name in cells if len(cells) == 1 or cells[name].nunique() == 2]
    if len(wanted) != 1:
        raise InputError(f'{path} needs a column called "condition"; it has {list(grid.columns)}.')
    conditions = pd.Series(cells[wanted[0]].to_numpy(), names.to_numpy()).dropna()
    if absent := [group for group in groups if group not in conditions.index]:
        text = f"{path} has no condition for {absent}, so the comparison omits them."
        if unmatched:
            text += f" Its rows for {unmatched!s:.200} match no sample."
        warn(DataWarning(text))
    return conditions
