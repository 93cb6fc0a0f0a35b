"""Several files as one table, in which each file is a sample."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.tables.names import unused_prefix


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


def stacked(frames: list[pd.DataFrame], paths: list[str]) -> pd.DataFrame:
    """Return the files' rows, one file after another, with a last column that names the file."""
    for frame, path in zip(frames, paths, strict=True):
        if unshared := set(frame) ^ set(frames[0]):
            raise InputError(
                f"{path} and {paths[0]} differ in the columns {sorted(unshared)!s:.200}. All files "
                "need the same ones, in any order."
            )
    table = pd.concat(frames, ignore_index=True)
    # Limits of detection hold for the whole table only if every file has the same ones.
    table.attrs = {
        name: value
        for name, value in frames[0].attrs.items()
        if all(frame.attrs.get(name) == value for frame in frames)
    }
    name = unused_prefix(["sample"], table.columns) + "sample"
    if name != "sample":
        warn(DataWarning(f'The files have a column "sample", so {name!r} names each row\'s file.'))
    table[name] = np.repeat(np.array(group_names(paths), object), list(map(len, frames)))
    return table
