"""Read an argument that has a value for each group, such as its condition or its batch."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from msal_numpyro.data.known_labels import Label, plain_label
from msal_numpyro.data.name_matching import near_match, positions_among, simplified
from msal_numpyro.errors import InputError


def check_spelling(title: str, values: pd.Series) -> None:
    """Refuse categories of which one is spelled in two ways, such as "stim" and "Stim "."""
    distinct = pd.Series(list(dict.fromkeys(map(plain_label, values.dropna()))), dtype=object)
    if spellings := distinct[distinct.map(simplified).duplicated(keep=False)].tolist():
        raise InputError(f"{title} has {spellings!a}. Spell each value in one way.")


def by_group(argument: str, given: object, names: Sequence[Label]) -> pd.Series:
    """Return an argument's values, indexed by the groups' positions. Empty text is no value."""
    if isinstance(given, pd.DataFrame):
        raise InputError(
            f"{argument} must be a Series, not a frame. Pass one column, indexed by the groups: "
            'sheet.set_index("sample")["condition"].'
        )
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{argument} must be a Series or a dict with a value for each group, such as "
            f'{{{names[0]!r}: "control", ...}}; got {given!r:.60}.'
        )
    values = pd.Series(given).dropna()
    if values.dtype.kind == "m":
        values = (values / pd.Timedelta(days=1)).rename(f"{values.name or 'time'} in days")
    # A dash may be the name of a condition, but it is nobody's.
    blank = " \t-?." if argument == "pairs" else None
    values = values[np.array([bool(str(value).strip(blank)) for value in values], bool)]
    positions = np.array(positions_among(list(values.index), names), int)
    if unknown := list(map(plain_label, values.index[positions < 0])):
        near = near_match(unknown[0], names)
        hint = "" if near is None else f" Is {unknown[0]!a} meant to be {near!a}?"
        raise InputError(
            f"{argument} names {unknown!s:.200}, but the groups are {list(names)!s:.200}.{hint}"
        )
    check_spelling(argument, values)
    values = values.set_axis(positions)
    n_values = values.groupby(level=0).nunique()
    if conflicting := [names[s] for s in n_values.index[n_values > 1]]:
        kind = "condition" if argument == "conditions" else "value"
        raise InputError(f"{argument} gives the groups {conflicting!s:.200} more than one {kind}.")
    return values[~values.index.duplicated()]
