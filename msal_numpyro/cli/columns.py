"""Choose the columns of a file that the command uses: measurements, known classes and counts."""

import re
from argparse import Namespace
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from msal_numpyro.cli import roles
from msal_numpyro.data.capacity import MAX_COLUMNS, MAX_WIDE_COLUMNS, check_limits
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.io.grid import BLANK, as_text
from msal_numpyro.io.request import Request
from msal_numpyro.io.spelling import as_float
from msal_numpyro.io.table_file import TableFile, read_spillover
from msal_numpyro.runtime.files import expanded

# These mean that a class is unknown. The list is short, because "none" or "-" may name a class.
UNKNOWN = {"", "na", "n/a", "nan", "null", "?", "#n/a", "."}
# These options change the values of an FCS file.
OF_FCS = ("compensate", "spillover", "arcsinh")


class Measurements(NamedTuple):
    """The numeric columns in use and, where a column has censored cells, the side of each cell."""

    data: pd.DataFrame
    sides: dict[str, np.ndarray]

    def of_rows(self, is_kept: np.ndarray) -> "Measurements":
        """Return some of the rows, numbered from 0."""
        sides = {name: side[is_kept] for name, side in self.sides.items() if side[is_kept].any()}
        return Measurements(self.data[is_kept].reset_index(drop=True), sides)


def open_table(options: Namespace, path: str) -> TableFile:
    """Read a table with the options that the command was given."""
    names = "encoding", "separator", "decimal", "header", "sheet", "missing", "keep_lines"
    settings = {name: getattr(options, name) for name in names}
    if options.command != "predict":
        settings |= {name: getattr(options, name) for name in OF_FCS}
        settings["spillover"] = read_spillover(options.spillover)
        if not options.columns and not options.panel:
            # Allow twice the columns that can be fitted, since some may not be measurements.
            n_excluded = len(",".join(options.exclude or []).split(","))
            settings["max_numbers_in_row"] = 2 * _max_columns(options) + n_excluded
    given = {name: value for name, value in settings.items() if value is not None}
    return TableFile(Request(path, **given))


def _max_columns(options: Namespace) -> int:
    return MAX_WIDE_COLUMNS if getattr(options, "reduce", False) else MAX_COLUMNS


def _column_names(file: TableFile) -> list[str]:
    """Return the names of all columns but the blank ones at the table's edges."""
    return [name for name in file.grid.columns if file.grid.omitted.get(name) != BLANK]


def named_in(
    lists: list[str] | None, names: list[str], option: str, required: bool = True
) -> list[str]:
    """Return the columns that an option names. A name with a comma needs an option of its own."""
    found = []
    for text in lists or []:
        found += [text] if text in names else [part.strip() for part in text.split(",")]
    if required and (unknown := [name for name in found if name not in names]):
        raise InputError(f"{option} names {unknown}, but the table's columns are {names}.")
    return list(dict.fromkeys(found))


def for_fit(
    file: TableFile, options: Namespace, of_panel: list[str]
) -> tuple[Measurements, dict[str, str]]:
    """Return the columns to fit, and the reason for leaving out each other one."""
    names = _column_names(file)
    # Of several files, only some may have a column that is to be excluded.
    is_alone = len(expanded(getattr(options, "tables", ()))) < 2
    reasons = dict.fromkeys(named_in(options.exclude, names, "--exclude", is_alone), "excluded")
    for option, role in (("labels", "known classes"), ("counts", "counts"), ("groups", "groups")):
        if (name := getattr(options, option)) is not None:
            if name not in names:
                raise InputError(f"--{option} names {name!r}, but the columns are {names}.")
            reasons[name] = role
    reasons |= dict.fromkeys(named_or_none(file, options, "predictors"), "a predictor")
    reasons |= dict.fromkeys(named_in(options.regressors, names, "--regressors"), "a regressor")
    categorical = named_or_none(file, options, "categorical")
    if twice := [name for name in categorical if name in reasons]:
        raise InputError(f"--categorical names {twice}, which another option does too.")
    reasons |= dict.fromkeys(categorical, "categorical")
    if asked := named_in(options.columns, names, "--columns") or named_in(
        of_panel, names, "--panel"
    ):
        reasons = {name: "not asked for" for name in names if name not in asked} | reasons
    else:
        reasons = file.grid.omitted | reasons
    frame, sides = file.frame([name for name in asked or names if name not in reasons])
    if not asked:
        reasons |= {name: why for name in frame if (why := roles.reason_to_leave_out(frame[name]))}
    # Some columns cannot be fitted at all, which is an error if the user asked for them.
    for name in frame:
        if name in file.grid.dead:
            why = roles.DEAD
        elif (
            name in sides
            and name not in reasons
            and roles.is_censored_throughout(frame[name], sides[name])
        ):
            why = roles.CENSORED
        else:
            continue
        if asked:
            raise InputError(f"Column {name!r} cannot be fitted ({why}). Leave it out.")
        reasons[name] = why
    used = [name for name in frame if name not in reasons]
    if not used:
        what = "measurement, of which one is needed," if categorical else "column"
        raise InputError(f"No {what} is left to fit: {reasons}. Choose some with --columns.")
    check_limits(len(frame), len(used), 1, _max_columns(options))
    if not asked:
        _warn_of_guesses(frame, reasons)
    measurements = _checked(file, frame[used].copy(), sides)
    if measurements.sides and options.method == "em":
        raise InputError(
            f"The file has censored or saturated values in {list(measurements.sides)}, which EM "
            "cannot fit. Use --method gibbs, or leave those columns out with --exclude."
        )
    left_out = [name for name in names if name in reasons and name not in categorical]
    return measurements, {name: reasons[name] for name in left_out}


def named_or_none(file: TableFile, options: Namespace, option: str) -> list[str]:
    """Return the columns that an option names, which may be given as "none"."""
    names = _column_names(file)
    lists = getattr(options, option)
    return (
        [] if lists == ["none"] and "none" not in names else named_in(lists, names, f"--{option}")
    )


def categories(files: Sequence[TableFile], name: str) -> pd.Series:
    """Return a column of all the files: as numbers if it has nothing else, or as it was written."""
    for file in files:
        if name not in file.grid.columns:
            raise InputError(f"{file.request.name} lacks the categorical column {name!r}.")
    by_file = [known_labels(file, name) for file in files]
    texts = [None if cell is None else str(cell) for cells in by_file for cell in cells]
    # A leading zero marks a code, which would not come back as it was.
    if all(re.fullmatch(r"-?(?!0\d)\d[\d.,]{0,14}%?", text) for text in set(texts) if text):
        numbers = pd.concat([file.frame([name])[0][name] for file in files], ignore_index=True)
        if numbers.dtype.kind in "if":
            return numbers
    return pd.Series(texts, dtype=object)


def for_prediction(file: TableFile, names: list[str], by_name: bool) -> Measurements:
    """Return the columns that were fitted.

    A fit to an array has no names (`by_name` is False), so it takes any table of the same width.
    """
    if not by_name and len(_column_names(file)) == len(names):
        names = _column_names(file)
    if absent := [name for name in names if name not in file.grid.columns]:
        raise InputError(
            f"{file.request.name} lacks the fitted columns {absent}; it has {_column_names(file)}."
        )
    measurements = _checked(file, *file.frame(names))
    if empty := [name for name in names if measurements.data[name].isna().all()]:
        warn(DataWarning(f"The columns {empty} have no values, so the labels rest on the others."))
    return measurements


def every_column(file: TableFile, used: Measurements) -> pd.DataFrame:
    """Return the table to write back: what was used as numbers, and the rest as it was written."""
    columns = {}
    visible = set(_column_names(file))
    for name, cells in file.grid.columns.items():
        if cells.type == pa.float64() and name not in used.data:
            columns[name] = cells.to_pandas()
        elif name in used.data and (name not in used.sides or cells.type == pa.float64()):
            columns[name] = used.data[name]
        elif name in visible:  # This includes censored cells, since <0.05 says more than 0.05.
            columns[name] = as_text(cells).to_pandas()
    return pd.DataFrame(columns)


def known_labels(file: TableFile, name: str) -> list[str | None] | list[int | None]:
    """Return each row's class, or None. Classes become integers only if that changes no name."""
    unknown = UNKNOWN | {mark.lower() for mark in file.request.missing_marks}
    cells = [cell.strip() for cell in as_text(file.grid.columns[name]).to_pylist()]
    numbers = file.request.missing_numbers
    unknown |= {cell.lower() for cell in set(cells) if as_float(cell) in numbers}
    labels = [None if cell.lower() in unknown else cell for cell in cells]
    if all(re.fullmatch("0|-?[1-9][0-9]{0,14}", label) for label in set(labels) if label):
        return [int(label) if label else None for label in labels]
    return labels


def predictors(file: TableFile, lists: list[str], categories: Collection[str] = ()) -> pd.DataFrame:
    """Return the predictors or the regressors. Those in `categories` are not taken as numbers."""
    frame = file.frame(named_in(lists, list(file.grid.columns), "--predictors"))[0]
    for name, column in frame.items():
        if column.dtype.kind not in "fi" or name in categories:
            frame[name] = pd.Series(known_labels(file, str(name)), dtype=object)
    return frame


def counts(file: TableFile, name: str) -> np.ndarray:
    """Return the column of --counts, which says how often each row was seen."""
    frame, sides = file.frame([name])
    values = pd.to_numeric(frame[name], errors="coerce").to_numpy(float)
    valid = np.isfinite(values) & (values >= 0) & (values == np.round(values))
    is_censored = sides.get(name, 0) != 0
    wrong = ~valid | is_censored
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"--counts needs whole numbers from 0 up, since each says how often its row was seen, "
            f"but {name!r} has {file.grid.columns[name][row].as_py()!r} on {file.grid.place(row)}."
        )
    # The library converts them to integers, once it has refused any that would overflow.
    return values


def _checked(file: TableFile, data: pd.DataFrame, sides: dict[str, np.ndarray]) -> Measurements:
    """Refuse text and infinite values, as the library would only after its slow import."""
    for name, column in data.items():
        if column.dtype.kind not in "if":
            raise InputError(
                f"Column {name!r} is not numeric: it holds text, such as {column[0]!r} on "
                f"{file.grid.place(0)}. Leave it out, or pass it as --categorical or --labels."
            )
        if (infinite := np.isinf(column.to_numpy())).any():
            raise InputError(
                f"Column {name!r} has an infinite value on {file.grid.place(infinite.argmax())}. "
                "Correct it, or pass --missing=inf to treat it as missing."
            )
    if sides := {name: side for name, side in sides.items() if name in data}:
        file.request.say(file.describe_censoring(sides))
    return Measurements(data, sides)


def _warn_of_guesses(frame: pd.DataFrame, reasons: dict[str, str]) -> None:
    """Warn of numeric columns that were left out, and of those in use that may not belong."""
    suspects: dict[str, list[str]] = {}
    for name in frame:
        if reasons.get(name) in (*roles.GUESSES, *roles.UNINFORMATIVE):
            advice = (
                " If it is a measurement, pass --columns." if reasons[name] in roles.GUESSES else ""
            )
            warn(DataWarning(f"Left out {name!r} ({reasons[name]}).{advice}"))
        elif name not in reasons and (pattern := roles.suspicious_pattern(frame[name])):
            suspects.setdefault(pattern, []).append(name)
    for pattern, names in suspects.items():
        advice = (
            "Pass --exclude or --categorical if one is no measurement, or --columns if all are."
        )
        warn(DataWarning(f"Using {names}, though these columns hold {pattern}. {advice}"))
