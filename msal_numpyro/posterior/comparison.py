"""The tables of `abundance` and `compare`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msal_numpyro.errors import DataWarning, warn
from msal_numpyro.posterior.count_regression import Changes, fold_changes
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.shares import GroupCounts, share_draws
from msal_numpyro.posterior.shifts import shifted_clusters
from msal_numpyro.tables.design import Design, read_design
from msal_numpyro.tables.labels import Label

# The report marks a change whose adjusted p-value is below this usual limit.
FALSE_DISCOVERY_RATE = 0.05


def groups_with_rows(counts: GroupCounts, groups: Sequence[Label]) -> np.ndarray:
    """Return whether each group has a row to count, and warn of those that have none."""
    if empty := [name for name, size in zip(groups, counts.sizes, strict=True) if not size]:
        reason = "all their rows are blank, or have a count of 0"
        warn(DataWarning(f"The groups {empty!s:.200} are left out: {reason}."))
    return counts.sizes > 0


def abundance_table(partition: Partition, prob: float) -> pd.DataFrame:
    """Return each cluster's share of each group, with an equal-tailed interval."""
    counts = partition.group_counts
    groups = partition.fit.table.groups
    clusters = partition.index
    estimate = counts.expected.mean(0) / np.maximum(counts.sizes[:, None], 1)
    lower, upper = np.quantile(share_draws(counts), [(1 - prob) / 2, (1 + prob) / 2], 0)
    # Jeffreys's interval is closed at 0 or 1 when the estimate is there.
    columns = {
        "estimate": estimate.ravel(),
        "lower": np.minimum(lower, estimate).ravel(),
        "upper": np.maximum(upper, estimate).ravel(),
    }
    index = pd.MultiIndex.from_product([groups, clusters], names=["group", clusters.name])
    return pd.DataFrame(columns, index)[np.repeat(groups_with_rows(counts, groups), len(clusters))]


def design_of(partition: Partition, conditions: object, **design: object) -> Design:
    """Check the arguments of `compare`."""
    groups = partition.fit.table.groups
    return read_design(
        groups, groups_with_rows(partition.group_counts, groups), conditions, **design
    )


def fold_change_table(partition: Partition, design: Design, prob: float) -> pd.DataFrame:
    """Return the table of `compare`, and warn of any cluster that may be another one, shifted."""
    counts = partition.group_counts
    changes = fold_changes(
        counts.expected[:, design.groups], counts.sizes[design.groups], design, prob
    )
    groups = partition.fit.table.groups
    table = comparison_table(changes, design, groups, partition.index, "log2({1} / {0})")
    problems = shifted_clusters(partition, design)
    for problem in problems:
        problem.warn()
    table.attrs["warnings"] = [str(problem.message) for problem in problems]
    return table


def comparison_table(
    changes: Changes, design: Design, groups: Sequence[Label], index: pd.Index, title: str
) -> pd.DataFrame:
    """Return the changes as a frame, which has the rows of `index` for each condition.

    `title` says what the estimate is, with {0} for the reference and {1} for the other condition.
    """
    from scipy.stats import false_discovery_control  # This is slow to import.

    reference, *others = design.levels
    parts = {}
    for number, level in enumerate(others):
        part = pd.DataFrame({name: x[number] for name, x in changes._asdict().items()}, index)
        tested = part["p_value"].dropna()
        part["p_adjusted"] = pd.Series(false_discovery_control(tested), tested.index)
        parts[level] = part
    table = part if len(others) == 1 else pd.concat(parts, names=["condition"])
    table.columns.name = title.format(reference, others[0] if len(others) == 1 else "condition")
    table.attrs["levels"] = design.levels
    table.attrs["groups"] = [
        [groups[s] for s in design.groups[design.condition == number]]
        for number in range(len(design.levels))
    ]
    table.attrs["design"] = str(design)
    if design.pairs is not None:
        table.attrs["pairs"] = {groups[s]: str(design.pairs[s]) for s in design.groups}
    return table
