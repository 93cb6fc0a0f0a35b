"""The columns of a file that the command uses: measurements, known classes and counts."""

import re
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from msal_numpyro.cli import roles
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.tables.limits import MOST_COLUMNS, check_limits
from msal_numpyro.tables.reading.grid import BLANK, as_text
from msal_numpyro.tables.reading.request import Request
from msal_numpyro.tables.reading.spelling import as_float
from msal_numpyro.tables.reading.table import TableFile

_UNKNOWN = {"", "na", "n/a", "nan", "null", "?", "#n/a"}


class Measurements(NamedTuple):
    data: pd.DataFrame
    sides: dict[str, np.ndarray]  # of the columns with censored cells


def open_table(options: Namespace) -> TableFile:
    names = "encoding", "separator", "decimal", "header", "sheet", "missing", "keep_lines"
    settings = {name: getattr(options, name) for name in names}
    if options.command == "fit":
        settings |= {"compensate": options.compensate, "arcsinh": options.arcsinh}
        if not options.columns:  # twice the limit, as some may turn out to be no measurements
            settings["widest"] = 2 * MOST_COLUMNS + len(",".join(options.exclude or []).split(","))
    given = {name: value for name, value in settings.items() if value is not None}
    return TableFile(Request(options.table, **given))


def shown(file: TableFile) -> list[str]:
    """The names of all columns but blank margins."""
    return [name for name in file.grid.columns if file.grid.omitted.get(name) != BLANK]


def named(lists: list[str] | None, names: list[str], option: str) -> list[str]:
    """The columns in an option's values. A name with a comma is given in an option of its own."""
    found = []
    for text in lists or []:
        found += [text] if text in names else [part.strip() for part in text.split(",")]
    if unknown := [name for name in found if name not in names]:
        raise InputError(f"{option} names {unknown}, but the table's columns are {names}.")
    return list(dict.fromkeys(found))


def for_fit(file: TableFile, options: Namespace) -> tuple[Measurements, dict[str, str]]:
    """The columns to fit, and the reason for leaving out each other one."""
    names = shown(file)
    reasons = dict.fromkeys(named(options.exclude, names, "--exclude"), "excluded")
    for option, role in (("labels", "known classes"), ("counts", "counts")):
        if (name := getattr(options, option)) is not None:
            if name not in names:
                raise InputError(f"--{option} names {name!r}, but the columns are {names}.")
            reasons[name] = role
    if asked := named(options.columns, names, "--columns"):
        reasons = {name: "not asked for" for name in names if name not in asked} | reasons
    else:
        reasons = file.grid.omitted | reasons
    frame, sides = file.frame([name for name in asked or names if name not in reasons])
    if not asked:
        reasons |= {name: why for name in frame if (why := roles.reason_to_leave_out(frame[name]))}
    for name in frame:
        if name in file.grid.dead:
            why = roles.DEAD
        elif name in sides and name not in reasons and roles.is_censored(frame[name], sides[name]):
            why = roles.CENSORED
        else:
            continue
        if asked:
            raise InputError(f"Column {name!r} cannot be fitted ({why}). Leave it out.")
        reasons[name] = why
    used = [name for name in frame if name not in reasons]
    if not used:
        raise InputError(f"No column is left to fit: {reasons}. Choose some with --columns.")
    check_limits(len(frame), len(used), 1)
    if not asked:
        _warn_of_guesses(frame, reasons)
    found = _checked(file, frame[used].copy(), sides)
    return found, {name: reasons[name] for name in names if name in reasons}


def for_prediction(file: TableFile, names: list[str], by_name: bool) -> Measurements:
    """The fitted columns; for a fit to a bare array, any table's if it has as many."""
    if not by_name and len(shown(file)) == len(names):
        names = shown(file)
    if absent := [name for name in names if name not in file.grid.columns]:
        raise InputError(
            f"{file.request.name} lacks the fitted columns {absent}; it has {shown(file)}."
        )
    found = _checked(file, *file.frame(names))
    if empty := [name for name in names if found.data[name].isna().all()]:
        warn(DataWarning(f"The columns {empty} have no values, so the labels rest on the others."))
    return found


def every_column(file: TableFile, used: Measurements) -> pd.DataFrame:
    """The table to write back: what was used as numbers, and the rest as it was written."""
    columns, visible = {}, set(shown(file))
    for name, cells in file.grid.columns.items():
        if cells.type == pa.float64() and name not in used.data:
            columns[name] = cells.to_pandas()
        elif name in used.data and (name not in used.sides or cells.type == pa.float64()):
            columns[name] = used.data[name]
        elif name in visible:  # censored cells too, as <0.05 says more than its number
            columns[name] = as_text(cells).to_pandas()
    return pd.DataFrame(columns)


def known_labels(file: TableFile, name: str) -> list[Any]:
    """The classes as they are written; as numbers only if that changes no name."""
    unknown = _UNKNOWN | {mark.lower() for mark in file.request.missing}
    cells = [cell.strip() for cell in as_text(file.grid.columns[name]).to_pylist()]
    numbers = file.request.missing_numbers
    unknown |= {cell.lower() for cell in set(cells) if as_float(cell) in numbers}
    labels = [None if cell.lower() in unknown else cell for cell in cells]
    if all(re.fullmatch("0|-?[1-9][0-9]{0,14}", label) for label in set(labels) if label):
        return [label and int(label) for label in labels]
    return labels


def counts(file: TableFile, name: str) -> np.ndarray:
    frame, sides = file.frame([name])
    values = pd.to_numeric(frame[name], errors="coerce").to_numpy(float)
    valid = np.isfinite(values) & (values >= 0) & (values == np.round(values))
    if (wrong := ~valid | (sides.get(name, 0) != 0)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"--counts needs whole numbers from 0 up, since each says how often its row was seen, "
            f"but {name!r} has {file.grid.columns[name][row].as_py()!r} on {file.grid.place(row)}."
        )
    return values.astype(np.int64)


def _checked(file: TableFile, data: pd.DataFrame, sides: dict[str, np.ndarray]) -> Measurements:
    """The library would refuse these too, but only after its slow import."""
    for name, column in data.items():
        if column.dtype.kind not in "if":
            raise InputError(
                f"Column {name!r} is not numeric: it holds text, such as {column[0]!r} on "
                f"{file.grid.place(0)}. Leave it out, or pass it as --labels."
            )
        if (infinite := np.isinf(column.to_numpy())).any():
            raise InputError(
                f"Column {name!r} has an infinite value on {file.grid.place(infinite.argmax())}. "
                "Correct it, or pass --missing=inf to treat it as missing."
            )
    if sides := {name: side for name, side in sides.items() if name in data}:
        file.request.say(file.censored(sides))
    return Measurements(data, sides)


def _warn_of_guesses(frame: pd.DataFrame, reasons: dict[str, str]) -> None:
    doubts: dict[str, list[str]] = {}
    for name in frame:
        if reasons.get(name) in (*roles.GUESSES, *roles.UNINFORMATIVE):
            cure = " If it is a measurement, pass --columns." * (reasons[name] in roles.GUESSES)
            warn(DataWarning(f"Left out {name!r} ({reasons[name]}).{cure}"))
        elif name not in reasons and (doubt := roles.doubt(frame[name])):
            doubts.setdefault(doubt, []).append(name)
    for doubt, names in doubts.items():
        cure = "Pass --exclude for any that is no measurement, or --columns to confirm."
        warn(DataWarning(f"Using {names}, though these columns hold {doubt}. {cure}"))
