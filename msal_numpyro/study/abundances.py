"""The tables of `abundance` and `compare`: the clusters' shares of each sample."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data.known_labels import Label, plain_label
from msal_numpyro.data.name_matching import positions_among
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import Option
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.shares import GroupCounts, share_draws
from msal_numpyro.study.changes import changes_table
from msal_numpyro.study.counts import fold_changes
from msal_numpyro.study.design import Design
from msal_numpyro.study.design_arguments import read_design
from msal_numpyro.study.shifts import confounded_batches, shifted_clusters


class Counted(NamedTuple):
    """The counts of some clusters, in every group. Shares are of those clusters' rows."""

    counts: GroupCounts
    groups: Sequence[Label]
    clusters: pd.Index
    within: list[Label] | None

    def has_rows(self) -> np.ndarray:
        """Return whether each group has a row to count, and warn of those that have none."""
        has_rows = self.counts.sizes > 0
        if empty := [name for name, has in zip(self.groups, has_rows, strict=True) if not has]:
            reason = "all their rows are blank, or have a count of 0"
            reason = f"they have no rows of {self.within!s:.200}" if self.within else reason
            warn(DataWarning(f"The groups {empty!s:.200} are left out: {reason}."))
        return has_rows

    def design(self, *arguments: object) -> Design:
        """Return the design of the groups that have rows. `read_design` lists the arguments."""
        return read_design(self.groups, self.has_rows(), *arguments)


def counted(partition: Partition, within: object = None) -> Counted:
    """Return the counts of the clusters that `within` names, or of all."""
    counts = partition.group_counts
    groups = partition.fit.table.groups
    if within is None:
        return Counted(counts, groups, partition.index, None)
    labels = partition.classes.tolist()
    is_list = isinstance(within, Iterable) and not isinstance(within, str)
    given = list(map(plain_label, within)) if is_list else []  # type: ignore[call-overload]
    positions = sorted(set(positions_among(given, labels)))
    if len(positions) < 2 or positions[0] < 0:
        raise InputError(
            Option("within"),
            f" must list at least two of the {partition.noun}s {labels!s:.200}; got "
            f"{within!r:.200}.",
        )
    clusters = partition.index[positions]
    counts = GroupCounts(*(field[..., positions] for field in counts))
    return Counted(counts, groups, clusters, clusters.tolist())


def abundance_table(found: Counted, prob: float) -> pd.DataFrame:
    """Return each cluster's share of each group, with an equal-tailed interval."""
    counts, groups, clusters, _ = found
    expected = counts.expected.mean(0)
    estimate = expected / np.maximum(expected.sum(1, keepdims=True), np.finfo(float).tiny)
    lower, upper = np.quantile(share_draws(counts), [(1 - prob) / 2, (1 + prob) / 2], 0)
    # Jeffreys's interval is closed at 0 or 1 when the estimate is there.
    columns = {
        "estimate": estimate.ravel(),
        "lower": np.minimum(lower, estimate).ravel(),
        "upper": np.maximum(upper, estimate).ravel(),
    }
    index = pd.MultiIndex.from_product([groups, clusters], names=["group", clusters.name])
    return pd.DataFrame(columns, index)[np.repeat(found.has_rows(), len(clusters))]


def fold_change_table(
    partition: Partition, found: Counted, design: Design, prob: float
) -> pd.DataFrame:
    """Return the table of `compare`, and warn of any cluster that may be another one, shifted."""
    changes = fold_changes(found.counts.expected[:, design.groups].mT, design, prob)
    table = changes_table(changes, design, found.groups, found.clusters, "log2 fold change")
    problems = confounded_batches(partition, design)
    problems += shifted_clusters(partition, design, found.clusters)
    for problem in problems:
        problem.warn()
    table.attrs["warnings"] = [str(problem.message) for problem in problems]
    table.attrs["within"] = found.within
    if found.within:
        table.attrs["design"] += f", within {', '.join(map(str, found.within))}"
    return table
