"""Read the sheet that gives each sample's condition, and perhaps its donor and covariates."""

from argparse import Namespace
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.cli.columns import UNKNOWN, named_in
from msal_numpyro.cli.parser import SHEET_OPTIONS
from msal_numpyro.cli.wording import showing_warnings
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.messages import Message, Option
from msal_numpyro.tables.labels import Label
from msal_numpyro.tables.names import is_numeral, near_match, positions_among, simplified
from msal_numpyro.tables.reading.grid import as_text
from msal_numpyro.tables.reading.request import Request
from msal_numpyro.tables.reading.table import TableFile


class Study(NamedTuple):
    """The arguments of `compare`, indexed by group, and a sentence on where they came from."""

    conditions: pd.Series
    pairs: pd.Series | None
    covariates: pd.DataFrame
    reference: str | None
    source: str

    @property
    def design(self) -> dict[str, Any]:
        """The keyword arguments of `compare`."""
        return {"pairs": self.pairs, "covariates": self.covariates, "reference": self.reference}


def read_cells(options: Namespace, flag: str, blanks: Collection[str] = UNKNOWN) -> pd.DataFrame:
    """Return the sheet that the option `flag` names, as text, with None in its empty cells."""
    given = {name: getattr(options, f"{flag}_{name}") for name in SHEET_OPTIONS}
    given = {"header": True} | {name: value for name, value in given.items() if value is not None}
    with showing_warnings(prefix=f"--{flag}-"):
        # A first sample with a word among its numbers must not pass for a row of units.
        grid = TableFile(Request(str(getattr(options, flag)), may_have_units=False, **given)).grid
    cells = pd.DataFrame(
        {name: as_text(x).to_pandas().str.strip() for name, x in grid.columns.items()}
    )
    return cells.astype(object).mask(cells.map(lambda cell: str(cell).lower() in blanks), None)


def read_study(options: Namespace, group_of: Mapping[Label, Label]) -> Study:
    """Read the sheet of `--conditions`. `group_of` has the group of each name that a sample has."""
    path = options.conditions
    sheet = read_cells(options, "conditions")
    key, groups = _samples(sheet, group_of, options.sample_column)
    unmatched = sheet[key][groups.isna()].dropna().tolist()
    sheet = sheet.drop(columns=key).set_axis(groups)[groups.notna().to_numpy()]

    pairs = None if options.pairs is None else _column(sheet, options.pairs, "--pairs")
    covariates = sheet[named_in(options.covariates, list(sheet), "--covariates")].apply(_typed)
    others = sheet.drop(columns=[options.pairs, *covariates], errors="ignore")
    name = options.condition_column or _condition_column(others)
    conditions = _column(sheet, name, "--condition-column").dropna()
    if absent := [group for group in dict.fromkeys(group_of.values()) if group not in conditions]:
        text = f"{path} has no condition for {absent}, so the comparison omits them."
        if unmatched:
            text += f" Its rows for {unmatched!s:.200} match no sample."
        warn(DataWarning(text))
    for other, column in (
        others.drop(columns=name, errors="ignore").items() if pairs is None else ()
    ):
        if _looks_paired(column[conditions.index], conditions):
            warn(
                DataWarning(
                    Message(
                        f"The sheet's column {other!r} looks like a pairing of the samples, "
                        "but the comparison is unpaired. If it is one, pass ",
                        Option("pairs", other),
                        ".",
                    )
                )
            )
    source = (
        f"In {path.name}, the samples are in the column {key!r}, and their conditions in {name!r}."
    )
    return Study(conditions, pairs, covariates, options.reference, source)


def read_names(options: Namespace) -> pd.Series:
    """Read the sheet of `--names`. A cluster whose name is empty keeps its number."""
    sheet = read_cells(options, "names", [""]).dropna(how="all")
    if sheet.shape[1] != 2 or is_numeral(sheet.columns[0]):
        raise InputError(
            f"{options.names} needs a header, such as cluster,name, and then two columns: each "
            f"cluster's number, and its name. Its header is {list(sheet)}."
        )
    return sheet.set_index(sheet.columns[0]).iloc[:, 0].dropna()


def _looks_paired(column: pd.Series, conditions: pd.Series) -> bool:
    """Return whether most samples share their value with others, all of other conditions."""
    counts = pd.crosstab(column.to_numpy(), conditions.to_numpy()).to_numpy()
    n_paired = counts[counts.sum(1) > 1].sum()
    return bool(counts.max(initial=0) == 1 and n_paired > len(column) / 2)


def _samples(
    sheet: pd.DataFrame, group_of: Mapping[Label, Label], stated: str | None
) -> tuple[str, pd.Series]:
    """Return the column that names the samples, and each row's group or None."""
    names = list(group_of)

    def groups_in(column: pd.Series) -> pd.Series:
        positions = positions_among(list(column), names)
        found = [
            names[s] if s >= 0 else near_match(cell, names, group_of)
            for cell, s in zip(column, positions, strict=True)
        ]
        return pd.Series([None if name is None else group_of[name] for name in found], dtype=object)

    candidates = sheet if stated is None else _column(sheet, stated, "--sample-column").to_frame()
    found = {str(name): groups_in(column) for name, column in candidates.items()}
    key = max(found, key=lambda name: found[name].nunique())
    groups = found[key]
    if not groups.nunique():
        raise InputError(f"No column of the sheet names the samples, such as {names[0]!r}.")
    # Row numbers or a run order fit as well as the samples' own numbers do.
    for name, other in found.items():
        disagrees = (other.notna() & groups.notna() & (other != groups)).any()
        if disagrees and other.nunique() > groups.nunique() / 2:
            raise InputError(
                f"The sheet's columns {key!r} and {name!r} could both name the samples, and they "
                "disagree. Choose one with --sample-column."
            )
    is_near = groups.notna() & np.less(positions_among(list(sheet[key]), names), 0)
    if guesses := list(map("{!a} for {!a}".format, sheet[key][is_near], groups[is_near])):
        warn(DataWarning(f"The sheet spells some samples differently. Took {', '.join(guesses)}."))
    return key, groups


def _condition_column(sheet: pd.DataFrame) -> str:
    """Return the column called "condition", or else the only one that has two values."""

    def has_two_values(column: pd.Series) -> bool:
        # A value that occurs once may be a slip of the keyboard.
        counts = column.dropna().map(simplified).value_counts()
        return len(counts) == 2 or (len(counts) == 3 and counts.min() == 1 < counts.max())

    if named := [name for name in sheet if name.strip().lower() == "condition"]:
        return named[0]
    candidates = [name for name in sheet if sheet.shape[1] == 1 or has_two_values(sheet[name])]
    if len(candidates) != 1:
        raise InputError(
            f'The sheet has no column called "condition". Choose one of '
            f"{candidates or list(sheet)} with --condition-column."
        )
    # A column of three or more treatments would have been passed over for one of sex or batch.
    if others := [
        name for name in sheet.drop(columns=candidates) if sheet[name].duplicated().any()
    ]:
        warn(
            DataWarning(
                f"Took the sheet's column {candidates[0]!r} for the conditions, since it has two "
                f"values. For one of {others}, pass --condition-column."
            )
        )
    return candidates[0]


def _column(sheet: pd.DataFrame, name: str, flag: str) -> pd.Series:
    """Return a column of categories, unless it spells one of them in two ways."""
    if name not in sheet:
        raise InputError(f"{flag} names {name!r}, but the sheet's columns are {list(sheet)}.")
    values = pd.Series(sheet[name].dropna().unique())
    if twins := values[values.map(simplified).duplicated(keep=False)].tolist():
        raise InputError(f"The sheet's column {name!r} has {twins!a}. Spell each value in one way.")
    return sheet[name]


def _typed(column: pd.Series) -> pd.Series:
    """Return a covariate as numbers if all of it is, and otherwise as categories."""
    numbers = pd.to_numeric(column.str.replace(",", "."), errors="coerce")
    words = column[numbers.isna()].dropna()
    if words.empty:
        return numbers.astype(float)
    if len(words) < numbers.count():
        raise InputError(
            f"The covariate {column.name!r} has {words.iloc[0]!r} among numbers. Correct it or, if "
            "they are categories, write them all as text."
        )
    return _column(column.to_frame(), str(column.name), "--covariates")
