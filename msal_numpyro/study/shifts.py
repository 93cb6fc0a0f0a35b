"""Find clusters that lie almost wholly in one condition or batch, and confounded batches.

A population whose markers are shifted in some samples becomes two clusters, and so looks like a
huge change in abundance.
"""

import numpy as np
import pandas as pd

from msal_numpyro.data.known_labels import plain_label
from msal_numpyro.data.standardisation import winsorised
from msal_numpyro.errors.problems import Problem
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.shares import confined
from msal_numpyro.study.design import Design

# The samples' shifts go with the conditions if those explain this much of their variance, beyond
# what chance would.
_CONFOUNDED = 0.5


def confounded_batches(partition: Partition, design: Design) -> list[Problem]:
    """Return a problem if what was aligned as a batch effect may be an effect of the conditions."""
    alignment = partition.fit.table.alignment
    if not (alignment and alignment.is_used):
        return []
    regressors = design.estimand.regressors
    if alignment.batches in (None, partition.fit.table.groups):
        shifts = alignment.shifts[design.groups] * alignment.reference.weights[:, None] ** 0.5
        shifts = shifts.reshape(len(shifts), -1)
        residuals = shifts - regressors @ np.linalg.lstsq(regressors, shifts)[0]
        unexplained = np.sum(residuals**2) / max(len(shifts) - regressors.shape[1], 1)
        is_confounded = unexplained < (1 - _CONFOUNDED) * shifts.var(0, ddof=1).sum()
    else:
        # A contrast must be estimable beside an effect of each batch.
        batches = pd.get_dummies(np.array(alignment.batches, object)[design.groups], dtype=float)
        columns = np.hstack([regressors, batches])
        contrasts = np.pad(design.estimand.contrasts, ((0, 0), (0, batches.shape[1])))
        is_confounded = np.linalg.matrix_rank(np.r_[columns, contrasts]) > np.linalg.matrix_rank(
            columns
        )
    return [Problem("confounded_batches")] if is_confounded else []


def shifted_clusters(partition: Partition, design: Design, tested: pd.Index) -> list[Problem]:
    """Return a problem for each such `tested` cluster, with the nearest that is rarer there."""
    counts = partition.group_counts.expected.mean(0)[design.groups]
    shares = pd.DataFrame(counts / counts.sum(1, keepdims=True))
    conditions = pd.Series(design.levels).iloc[design.condition]
    # A batch may be known by a number, but a measurement such as age has mostly different values.
    factors = {
        str(name): values.to_numpy()
        for name, values in [("condition", conditions), *design.covariates.items()]
        if values.dtype.kind not in "fiu" or 2 * values.nunique() <= len(values)
    }
    names = partition.classes.tolist()
    problems = []
    for factor, levels in factors.items():
        by_level = shares.groupby(levels, sort=False).mean()
        for k, level, fraction in confined(by_level.to_numpy(), counts.sum(0)):
            is_rarer = by_level.iloc[level] < by_level.mean()
            neighbour, column = _nearest(partition, k, is_rarer.to_numpy())
            fields = {
                "noun": partition.noun,
                "name": names[k],
                "fraction": fraction,
                "factor": factor,
                "level": plain_label(by_level.index[level]),
                "neighbour": names[neighbour],
                "column": column,
            }
            problems.append(Problem("cluster_in_one_condition", fields))
    return [problem for problem in problems if problem.fields["name"] in tested]


def _nearest(partition: Partition, k: int, candidates: np.ndarray) -> tuple[int, str]:
    """Return the candidate whose mean is nearest to cluster k's, and where they differ most."""
    probabilities = partition.probabilities
    x = winsorised(partition.fit.modelled.x)
    means = probabilities.T @ x / np.maximum(probabilities.sum(0), 1)[:, None]
    gaps = np.abs(means - means[k])
    neighbour = int(np.where(candidates, np.linalg.norm(gaps, axis=1), np.inf).argmin())
    return neighbour, partition.fit.table.names[gaps[neighbour].argmax()]
