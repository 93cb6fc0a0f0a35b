"""Several files as one table, in which each file is a sample."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.data.name_matching import unused_prefix
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.io.grid import Grid
from msal_numpyro.io.numbers import matches

# What is left of a cell without these is its unit.
_OF_NUMBER = r"\d[eE][-+]?\d|[-+\d\s.,'<>=≤≥\x{2212}\x{a0}\x{202f}]"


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


def stacked(frames: Sequence[pd.DataFrame], paths: list[str]) -> pd.DataFrame:
    """Return the files' rows, one file after another, with a last column that names the file."""
    for frame, path in zip(frames, paths, strict=True):
        if unshared := set(frame) ^ set(frames[0]):
            raise InputError(
                f"{path} and {paths[0]} differ in the columns {sorted(unshared)!s:.200}. All files "
                "need the same ones, in any order."
            )
    table = pd.concat(frames, ignore_index=True)
    table.attrs = frames[0].attrs
    name = unused_prefix(["sample"], table.columns) + "sample"
    if name != "sample":
        warn(DataWarning(f'The files have a column "sample", so {name!r} names each row\'s file.'))
    table[name] = np.repeat(np.array(group_names(paths), object), list(map(len, frames)))
    return table


def stacked_sides(
    sides: Sequence[dict[str, np.ndarray]], frames: Sequence[pd.DataFrame]
) -> dict[str, np.ndarray]:
    """Return the side on which each cell is censored, in the columns where any file has one."""
    exact = [np.zeros(len(frame), np.int8) for frame in frames]
    return {
        name: np.concatenate(
            [one.get(name, zeros) for one, zeros in zip(sides, exact, strict=True)]
        )
        for name in dict.fromkeys(name for one in sides for name in one)
    }


def check_units(grids: Sequence[Grid], paths: Sequence[str], names: Sequence[str]) -> None:
    """Refuse numeric columns whose numbers have different units in different files."""
    for name in names if len(grids) > 1 else ():
        file_with = {_units(grid, name): path for grid, path in zip(grids, paths, strict=True)}
        file_with.pop(None, None)
        if len(file_with) > 1:
            found = (
                f"{repr(unit) if unit else 'no unit'} in {path}" for unit, path in file_with.items()
            )
            raise InputError(
                f"Column {name!r} has {' and '.join(found)}, so its numbers may be in different "
                "units. Write it in one way in all the files."
            )


def _units(grid: Grid, name: str) -> str | None:
    """Return the units in a column's cells or below its name, or None if it has no numbers."""
    cells = grid.columns[name]
    found = {grid.units.get(name, "")}
    if cells.type == pa.large_string():
        numbers = cells.filter(matches(cells, ".*[0-9].*"))
        if not len(numbers):
            return None
        found |= set(pc.replace_substring_regex(numbers, _OF_NUMBER, "").unique().to_pylist())
    return " ".join(sorted(found - {""}))
