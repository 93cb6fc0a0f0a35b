"""Read the further sheets: of each sample's condition, subject and covariates, and of names."""

import re
from argparse import Namespace
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.cli.columns import UNKNOWN, named_in
from msal_numpyro.cli.parser import SHEET_OPTIONS
from msal_numpyro.cli.wording import showing_warnings
from msal_numpyro.data.known_labels import Label
from msal_numpyro.data.name_matching import is_numeral, near_match, positions_among, simplified
from msal_numpyro.data.per_group import check_spelling
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import Option
from msal_numpyro.io.grid import as_text
from msal_numpyro.io.request import Request
from msal_numpyro.io.table_file import TableFile

# A column of such a name holds subjects, however few they are.
_SUBJECT = re.compile(
    r"(subject|patient|donor|participant|individual|person|animal|mouse|pair)s?.?(id|no|nr|number)?",
    re.IGNORECASE,
)
# Another column with fewer values is taken for a property, such as sex or site.
_MIN_SUBJECTS = 4
# These values of --batches name no column.
WAYS_TO_ALIGN = ("auto", "groups", "none")


class Study(NamedTuple):
    """The arguments of `compare` and any batches, by group, and a sentence on their source.

    A sheet that has nothing but batches has no conditions.
    """

    conditions: pd.Series | None
    batches: pd.Series | None
    pairs: pd.Series | None
    covariates: pd.DataFrame
    reference: str | None
    contrast: dict[str, str] | None
    trend: bool
    source: str

    @property
    def design(self) -> dict[str, Any]:
        """The keyword arguments that `compare` and `compare_markers` share."""
        names = "pairs", "covariates", "reference", "contrast", "trend"
        return {name: getattr(self, name) for name in names}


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

    has_pairs = options.pairs not in (None, "none")
    pairs = _column(sheet, options.pairs, "--pairs") if has_pairs else None
    covariates = sheet[named_in(options.covariates, list(sheet), "--covariates")].apply(_typed)
    others = sheet.drop(columns=[options.pairs, *covariates], errors="ignore")
    source = f"In {path.name}, the samples are in the column {key!r}"
    batches = None
    if (batch := _batch_column(sheet, options.batches)) is not None:
        # A sample whose batch is not stated is a batch of its own.
        stated = _column(sheet, batch, "--batches").dropna()
        unstated = [group for group in set(group_of.values()) if group not in stated]
        batches = pd.concat(
            [stated, pd.Series([f"sample {one}" for one in unstated], unstated, object)]
        )
        source += f", their batches in {batch!r}"
        others = others.drop(columns=batch, errors="ignore")
        if others.columns.empty and not options.condition_column:
            return Study(None, batches, None, covariates, None, None, False, f"{source}.")
    name = options.condition_column or _condition_column(others)
    conditions = _column(sheet, name, "--condition-column").dropna()
    if absent := [group for group in dict.fromkeys(group_of.values()) if group not in conditions]:
        text = f"{path} has no condition for {absent}, so the comparison omits them."
        if unmatched:
            text += f" Its rows for {unmatched!s:.200} match no sample."
        warn(DataWarning(text))
    if options.pairs is None:
        _refuse_subjects(sheet.drop(columns=name).loc[conditions.index], [*covariates, batch])
    if options.trend:
        conditions = _typed(conditions)
    contrast = _contrast(options.contrast) if options.contrast else None
    source += f", and their conditions in {name!r}."
    design = pairs, covariates, options.reference, contrast, bool(options.trend)
    return Study(conditions, batches, *design, source)


def _batch_column(sheet: pd.DataFrame, stated: str | None) -> str | None:
    """Return the column that `--batches` names, or by default the one called "batch"."""
    if stated is None:
        return next((name for name in sheet if name.strip().lower() == "batch"), None)
    return None if stated in WAYS_TO_ALIGN else stated


def read_names(options: Namespace) -> pd.Series:
    """Read the sheet of `--names`, whose first column has the clusters. An empty name is None."""
    sheet = read_cells(options, "names", [""]).dropna(how="all")
    names = [name for name in sheet.columns[1:] if name.strip().lower() == "name"]
    names = names or list(sheet.columns[1:])
    if len(names) != 1 or is_numeral(sheet.columns[0]):
        raise InputError(
            f"{options.names} needs a header such as cluster,name. Its first column has each "
            "cluster's number. Its name is in the second or, if there are more, in the one called "
            f'"name". Its header is {list(sheet)}.'
        )
    return sheet.set_index(sheet.columns[0])[names[0]]


def _refuse_subjects(sheet: pd.DataFrame, covariates: list[str | None]) -> None:
    """Refuse to take the samples as independent while a column may say that they are not."""
    for name, column in sheet[~sheet.index.duplicated()].items():
        values = column.dropna()
        repeats = values.duplicated(keep=False)
        # Numbers such as ages repeat here and there by chance, and identifiers do not.
        is_identifier = repeats.mean() > 0.5 or not _numbers(values).notna().all()
        has_many = values.nunique() >= _MIN_SUBJECTS and name not in covariates
        if repeats.any() and (_SUBJECT.fullmatch(str(name)) or (has_many and is_identifier)):
            raise InputError(
                f"Several samples share a value in the sheet's column {name!r}, such as "
                f"{values[repeats].iloc[0]!r}. If it names their subjects, they are not "
                "independent, so pass ",
                Option("pairs", name),
                ". If no column does, pass ",
                Option("pairs", "none"),
                ".",
            )


def _contrast(texts: list[str]) -> dict[str, str]:
    """Parse `A=1,B=-1`. A condition's own name may hold commas."""
    pattern = r"(.*?)=\s*([-+.\d]+)\s*(?:,|$)"
    terms = [term for text in texts for term in re.findall(pattern, text)]
    found = {name.strip(): factor for name, factor in terms}
    if len(found) < len(terms) or any(re.sub(pattern, "", text) for text in texts):
        raise InputError("--contrast needs each condition once with a number, as in B=1,A=-1.")
    return found


def _numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.astype("string").str.replace(",", "."), errors="coerce")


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
    check_spelling(f"The sheet's column {name!r}", sheet[name])
    return sheet[name]


def _typed(column: pd.Series) -> pd.Series:
    """Return a column as numbers if all of it is, and otherwise as categories."""
    numbers = _numbers(column)
    words = column[numbers.isna()].dropna()
    if words.empty:
        # Such a comma may mark decimals or thousands, unless another cell shows which.
        with_comma = column[column.str.contains(",", na=False)]
        if len(with_comma) and with_comma.str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}").all():
            raise InputError(
                f"The sheet's column {column.name!r} has {with_comma.iloc[0]!r}. Write thousands "
                "without a comma, or decimals with a point."
            )
        return numbers.astype(float)
    if len(words) < numbers.count():
        raise InputError(
            f"The sheet's column {column.name!r} has {words.iloc[0]!r} among numbers. Correct it "
            "or, if they are categories, write them all as text."
        )
    check_spelling(f"The sheet's column {column.name!r}", column)
    return column
