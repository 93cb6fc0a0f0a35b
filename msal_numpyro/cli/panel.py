"""Read the panel sheet, whose classes say which markers to cluster on and which to test."""

from argparse import Namespace
from typing import NamedTuple

from msal_numpyro.cli.sheets import read_cells
from msal_numpyro.errors import InputError
from msal_numpyro.tables.names import near_match
from msal_numpyro.tables.reading.table import TableFile

# These are the classes of CATALYST and diffcyt, whose sheets cytometrists already have.
_CLASSES = ("type", "state", "none")


class Panel(NamedTuple):
    """The columns of each class, by their names in the files."""

    clustered: list[str]
    tested: list[str]


def read_panel(options: Namespace, file: TableFile) -> Panel:
    """Read the sheet of `--panel`. Any of its columns may name a channel, or its detector."""
    sheet = read_cells(options, "panel")
    lowered = sheet.fillna("none").map(str.lower)
    having = [name for name in sheet if lowered[name].eq("type").any()]
    if len(having) != 1:
        raise InputError(
            f"{options.panel} needs one column of classes, in which the markers to cluster on are "
            f'"type", those to test "state", and any others "none". It has {len(having)}.'
        )
    classes = lowered[having[0]]
    if unknown := sorted(set(classes) - set(_CLASSES)):
        raise InputError(f"{options.panel} has the classes {unknown}; each must be in {_CLASSES}.")
    column_of: dict = file.detectors | {name: name for name in file.grid.columns}
    class_of: dict[str, str] = {}
    for row, cells in sheet[classes != "none"].drop(columns=having).iterrows():
        given = cells.dropna().tolist()
        names = [name for name in given if name in column_of]
        names = names or [near_match(name, list(column_of), column_of) for name in given]
        columns = {column_of[name] for name in names if name is not None}
        if len(columns) != 1:
            raise InputError(
                f"The marker {given} of {options.panel} matches {len(columns)} channels of "
                f"{file.request.name}, which has {list(file.grid.columns)}."
            )
        if class_of.setdefault(columns.pop(), classes[row]) != classes[row]:
            raise InputError(f"{options.panel} gives the marker {given} two classes.")
    return Panel(*([name for name in class_of if class_of[name] == one] for one in _CLASSES[:2]))
