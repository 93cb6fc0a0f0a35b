"""Check the conditions of the groups that are to be compared."""

from collections.abc import Mapping

import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.tables.labels import Label, in_order, plain_label


def read_conditions(conditions: object, names: list[Label]) -> dict[Label, list[int]]:
    """Check `conditions`, and return the positions of the groups at each of its two levels."""
    if isinstance(conditions, pd.DataFrame):
        raise InputError(
            "conditions must be a Series, not a frame. Pass one column, indexed by the groups: "
            'sheet.set_index("sample")["condition"].'
        )
    if not isinstance(conditions, Mapping | pd.Series):
        raise InputError(
            "conditions must be a Series or a dict from each group to its condition, such as "
            f'{{{names[0]!r}: "control", ...}}; got {conditions!r:.60}.'
        )
    series = pd.Series(conditions).dropna()
    stated = {(plain_label(group), plain_label(level)) for group, level in series.items()}
    if unknown := in_order({group for group, _ in stated} - set(names)):
        raise InputError(f"conditions names {unknown!s:.200}, but the groups are {names!s:.200}.")
    level_of = dict(stated)
    if torn := in_order({group for group, level in stated if level_of[group] != level}):
        raise InputError(f"conditions puts the groups {torn!s:.200} in more than one condition.")
    # A categorical keeps its own order of levels.
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    order = series.cat.categories if is_categorical else in_order(set(level_of.values()))
    levels = [level for level in map(plain_label, order) if level in level_of.values()]
    if len(levels) != 2:
        raise InputError(f"A comparison needs exactly two conditions; got {levels!s:.200}.")
    positions = {
        level: [s for s, name in enumerate(names) if level_of.get(name) == level]
        for level in levels
    }
    for level, members in positions.items():
        if len(members) < 2:
            raise InputError(
                f"The condition {level!r} has only one sample. Samples differ among themselves, "
                "and however many events one has, it cannot show by how much. Each condition "
                "needs at least two."
            )
    return positions
