"""The weight, median and spread of each cluster's rows, and the columns that tell them apart."""

import numpy as np
import pandas as pd

from msal_numpyro.data.source_columns import Source
from msal_numpyro.data.standardisation import subsample_of_counted, winsorised
from msal_numpyro.posterior import of_rows
from msal_numpyro.posterior.partition import Partition


def profile_table(
    partition: Partition, prob: float, columns: list[int] | None = None
) -> pd.DataFrame:
    """Return estimates and intervals for some columns of `partition.source`, or for all."""
    names = partition.source.names
    columns = columns or list(range(len(names)))
    quartiles = _medians_and_spreads(partition, partition.source, columns, prob)
    parts = [of_rows.weights(partition.sizes, prob)[..., None], *quartiles.swapaxes(0, 1)]
    rows = [("weight", "")] + [(one, names[j]) for one in ("median", "spread") for j in columns]
    if partition.cluster_stability is not None:
        rows.append(("stability", ""))
        parts.append(np.tile(partition.cluster_stability[:, None], (3, 1, 1)))
    of_cluster = pd.MultiIndex.from_tuples(rows)
    k = len(partition.classes)
    index = pd.MultiIndex(
        [partition.index, *of_cluster.levels],
        [np.repeat(np.arange(k), len(rows)), *np.tile(of_cluster.codes, k)],
        names=[partition.noun, "statistic", "column"],
    )
    values = np.concatenate(parts, -1).reshape(3, -1).T
    return pd.DataFrame(values, index, ["estimate", "lower", "upper"])


def medians(partition: Partition, source: Source, columns: list[int]) -> np.ndarray:
    """Return (k, columns): the medians of the rows that have each label, in some columns."""
    return _medians_and_spreads(partition, source, columns, 0)[0, 0]


def _medians_and_spreads(
    partition: Partition, source: Source, columns: list[int], prob: float
) -> np.ndarray:
    copies = partition.fit.table.rows.informative_copies
    arguments = np.repeat(partition.labels, copies), len(partition.classes), prob
    by_chunk = (np.repeat(one.values, copies, 0) for one in source.in_chunks(columns))
    return np.concatenate([of_rows.medians_and_spreads(x, *arguments) for x in by_chunk], -1)


def by_separation(partition: Partition, source: Source) -> list[int]:
    """Return the columns by the fraction of their variance that lies between the clusters."""
    rows = partition.fit.table.rows
    sample = subsample_of_counted(len(rows.x), rows.counts)
    source = source._replace(values=source.values[sample])
    probabilities = partition.probabilities[sample]
    sizes = np.maximum(probabilities.sum(0), 1e-300)
    fractions: list[float] = []
    for chunk in source.in_chunks():
        x = winsorised(chunk.transform.forward(chunk.values))
        x -= x.mean(0)
        between = (1 / sizes) @ (probabilities.T @ x) ** 2
        fractions.extend(between / np.maximum(np.sum(x**2, 0), 1e-300))
    return np.argsort(np.negative(fractions), kind="stable").tolist()


def shown_columns(partition: Partition, source: Source, max_columns: int) -> list[int]:
    """Return all the columns or, of too many, those that separate the clusters best."""
    if len(source.names) <= max_columns:
        return list(range(len(source.names)))
    return by_separation(partition, source)[:max_columns]
