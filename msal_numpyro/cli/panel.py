"""Read the panel sheet, whose classes say which markers to cluster on and which to test."""

import re
from argparse import Namespace
from itertools import combinations
from typing import NamedTuple

import pandas as pd

from msal_numpyro.cli.sheets import read_cells
from msal_numpyro.data.name_matching import near_match
from msal_numpyro.errors import InputError
from msal_numpyro.io.table_file import TableFile

# These are the classes of CATALYST and diffcyt, whose sheets cytometrists already have.
_CLASSES = ("type", "state", "none")
# A column with such a heading names the markers.
_OF_MARKERS = re.compile("marker|antigen|antibody|target", re.IGNORECASE)
# Such a word after a marker makes it another one, as in CD45 RA or CD11 b.
_ISOFORM = re.compile("[a-z]|r[abco]")
# A header has one of these words, even if its column of classes is called "type".
_HEADING = re.compile(f"{_OF_MARKERS.pattern}|channel|detector|name|column", re.IGNORECASE)


class Panel(NamedTuple):
    """The columns of each class, by their names in the files."""

    clustered: list[str]
    tested: list[str]


def read_panel(options: Namespace, files: list[TableFile]) -> Panel:
    """Read the sheet of `--panel`. Any of its columns may name a channel, or its detector.

    Each file is matched with it separately, and its channels are then renamed in place, as in the
    first file.
    """
    sheet = read_cells(options, "panel")
    if options.panel_header is None and _is_a_marker(list(sheet.columns), files[0]):
        sheet = read_cells(Namespace(**vars(options) | {"panel_header": False}), "panel")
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
    rows = sheet[classes != "none"].drop(columns=having)
    channels = [_channels(rows, file, options) for file in files]
    class_of: dict[str, str] = {}
    for name, kind in zip(channels[0], classes[rows.index], strict=True):
        if class_of.setdefault(name, kind) != kind:
            raise InputError(f"{options.panel} gives the marker {name!r} two classes.")
    for file, of_file in zip(files, channels, strict=True):
        names = {old: new for old, new in zip(of_file, channels[0], strict=True) if old != new}
        for old, new in names.items():
            are_markers = old not in file.detectors and new not in files[0].detectors
            if new in file.grid.columns or (are_markers and not _are_alike(old, new)):
                raise InputError(
                    f"{file.request.name} has {old!r} on the detector on which "
                    f"{files[0].request.name} has {new!r}. Name the markers in {options.panel}, "
                    "not the detectors."
                )
        if names and file.sample:
            file.grid = file.grid.renamed(names)
    return Panel(*([name for name in class_of if class_of[name] == one] for one in _CLASSES[:2]))


def _is_a_marker(first_line: list[str], file: TableFile) -> bool:
    """Return whether the panel's first line is a marker with its class, and so no header."""
    has_class = any(cell.strip().lower() in _CLASSES for cell in first_line)
    has_channel = any(cell in {*file.detectors, *file.grid.columns} for cell in first_line)
    return has_class and (has_channel or not any(map(_HEADING.search, first_line)))


def _channels(rows: pd.DataFrame, file: TableFile, options: Namespace) -> list[str]:
    """Return the file's column for each of the panel's rows."""
    column_of: dict = file.detectors | {name: name for name in file.grid.columns}
    # A detector in one column of the panel can be checked against the marker in another.
    of_markers = [name for name in rows if _OF_MARKERS.search(name)]
    found = []
    for _, cells in rows.iterrows():
        given = cells.dropna().tolist()
        names = [name for name in given if name in column_of]
        names = names or [near_match(name, list(column_of), column_of) for name in given]
        columns = {column_of[name] for name in names if name is not None}
        if len(columns) != 1:
            raise InputError(
                f"The marker {given} of {options.panel} matches {len(columns)} channels of "
                f"{file.request.name}, which has {list(file.grid.columns)}."
            )
        found.append(columns.pop())
        of_markers += [name for name, cell in cells.dropna().items() if _are_alike(cell, found[-1])]
    for (_, cells), channel in zip(rows.iterrows(), found, strict=True):
        stated = [cell for cell in cells[of_markers].dropna() if cell not in file.detectors]
        is_named = channel not in file.detectors
        if is_named and stated and not any(_are_alike(cell, channel) for cell in stated):
            raise InputError(
                f"{options.panel} has the row {cells.dropna().tolist()}, but that detector has "
                f"the marker {channel!r} in {file.request.name}. Correct the row or, if the "
                "detector is right, leave its marker blank."
            )
    return found


def _are_alike(first: str, second: str) -> bool:
    """Return whether one name is some words of the other: CD3 is like 170Er_CD3, but not CD3e."""
    short, long = sorted(
        (re.findall(r"[^\W_]+", name.lower()) for name in (first, second)),
        key=lambda words: len("".join(words)),
    )
    return any(
        "".join(long[start:end]) == "".join(short)
        and not _ISOFORM.fullmatch("".join(long[end : end + 1]))
        for start, end in combinations(range(len(long) + 1), 2)
    )
