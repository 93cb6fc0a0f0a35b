"""The table of changes that `compare` and `compare_markers` return."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data.known_labels import Label
from msal_numpyro.study.design import Design

# The report marks a change whose adjusted p-value is below this usual limit.
FALSE_DISCOVERY_RATE = 0.05


class Changes(NamedTuple):
    """One contrast in each response, with its interval and its test."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: np.ndarray


def changes_table(
    changes: list[Changes], design: Design, groups: Sequence[Label], index: pd.Index, measure: str
) -> pd.DataFrame:
    """Return a frame that has the rows of `index` for each contrast.

    `groups` has the names of all the groups, and `measure` says what the estimates are.
    """
    from scipy.stats import false_discovery_control  # This is slow to import.

    parts = [pd.DataFrame(one._asdict(), index) for one in changes]
    for part in parts:
        tested = part["p_value"].dropna()
        part["p_adjusted"] = pd.Series(false_discovery_control(tested), tested.index)
    table = parts[0]
    if len(parts) > 1:
        table = pd.concat(parts, keys=design.levels[1:], names=["condition"])
    table.columns.name = f"{measure}, {design.estimand.words}"
    table.attrs["levels"] = design.levels
    table.attrs["reference"] = design.estimand.reference
    table.attrs["is_trend"] = design.estimand.is_trend
    table.attrs["groups"] = [
        [groups[s] for s in design.groups[design.condition == number]]
        for number in range(len(design.levels))
    ]
    table.attrs["design"] = str(design)
    if design.pairs is not None:
        table.attrs["pairs"] = {groups[s]: str(design.pairs[s]) for s in design.groups}
    return table
