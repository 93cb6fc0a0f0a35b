"""Which columns of a file are measurements, and which hold known classes."""

import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.table import TableFile

_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|uid|index|idx)$|^id[\W_])|[a-z](Id|ID)$")
_UNKNOWN = {"", "na", "n/a", "nan", "null", "?", "#n/a"}


def open_table(options: Namespace) -> tuple[pd.DataFrame, Callable[[list[str]], pd.DataFrame]]:
    """Every column as it is written, and a function that reads some of them as numbers."""
    settings = {
        name: getattr(options, name)
        for name in ("encoding", "separator", "decimal", "header", "sheet")
    }
    file = TableFile(options.table, **settings)
    text = file.frame(text_columns=file.names)
    return text, lambda names: file.frame([name for name in file.names if name not in names])[names]


def named(lists: list[str] | None, names: list[str], option: str) -> list[str]:
    """The columns in an option's values. A name with a comma is given in an option of its own."""
    found = []
    for text in lists or []:
        found += [text] if text in names else [part.strip() for part in text.split(",")]
    if unknown := [name for name in found if name not in names]:
        raise InputError(f"{option} names {unknown}, but the table's columns are {names}.")
    return list(dict.fromkeys(found))


def measurements(
    names: list[str], read: Callable[[list[str]], pd.DataFrame], options: Namespace
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns to fit, and the reason for leaving out each other one."""
    reasons = dict.fromkeys(named(options.exclude, names, "--exclude"), "excluded")
    if options.labels is not None:
        if options.labels not in names:
            raise InputError(f"--labels names {options.labels!r}, but the columns are {names}.")
        reasons[options.labels] = "known classes"
    asked = named(options.columns, names, "--columns")
    frame = read([name for name in asked or names if name not in reasons])
    if asked:
        reasons = {name: "not asked for" for name in names if name not in asked} | reasons
    else:
        reasons |= {name: why for name in frame if (why := _not_a_measurement(frame[name]))}
    frame = frame[[name for name in frame if name not in reasons]]
    if frame.columns.empty:
        raise InputError(f"No column is left to fit: {reasons}. Choose some with --columns.")
    return frame, {name: reasons[name] for name in names if name in reasons}


def known_labels(column: pd.Series) -> list[Any]:
    """The classes as they are written; as numbers only if that changes no name."""
    labels = [None if cell.strip().lower() in _UNKNOWN else cell.strip() for cell in column]
    if all(re.fullmatch("0|-?[1-9][0-9]{0,14}", label) for label in set(labels) if label):
        return [label and int(label) for label in labels]
    return labels


def _not_a_measurement(column: pd.Series) -> str | None:
    if column.dtype.kind not in "if":
        return "text"
    values = column.dropna().to_numpy(float)
    if not len(values):
        return "empty"
    if (values != np.round(values)).any():
        return None
    distinct, steps = len(np.unique(values)) == len(values), np.diff(values)
    if distinct and len(values) > 5 and np.ptp(values) == len(values) - 1:
        return "row numbers"
    rising = len(values) > 20 and (steps > 0).all()
    return "identifiers" if rising or _IDENTIFIER.search(str(column.name)) else None
