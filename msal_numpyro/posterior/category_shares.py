"""Each category's probability in each component, or its share of each cluster's rows."""

import numpy as np
import pandas as pd

from msal_numpyro.data.categories import split_levels
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.model.submodels.categorical import Categorical
from msal_numpyro.posterior import of_rows
from msal_numpyro.posterior.partition import Partition


def shares(partition: Partition, prob: float) -> np.ndarray:
    """Return (3, k, levels): the estimates, and the ends of their intervals."""
    fit = partition.fit
    if partition.noun == "component":
        draws = fit.posterior.params.submodel_params[Categorical.site]
        ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], (0, 1))
        return np.array([draws.mean((0, 1)), *ends])
    # A cluster whose rows all lack a column has NaN there.
    with np.errstate(invalid="ignore"):
        blocks = [
            np.stack([of_rows.weights(counts, prob) for counts in of_column], 1)
            for of_column in split_levels(fit.table.categorical, counts_by_cluster(partition))
        ]
    return np.concatenate(blocks, -1)


def share_draws(partition: Partition, shape: tuple[int, ...]) -> np.ndarray:
    """Return (*shape, k, levels): independent draws of the clusters' shares, given the labels."""
    counts = counts_by_cluster(partition)
    gammas = np.random.default_rng(0).gamma(counts + 0.5, size=(*shape, *counts.shape))
    blocks = split_levels(partition.fit.table.categorical, gammas)
    return np.concatenate([one / one.sum(-1, keepdims=True) for one in blocks], -1)


def counts_by_cluster(partition: Partition) -> np.ndarray:
    """Return (k, levels): how many of the rows with each label have each category."""
    rows = partition.fit.table.rows
    assert rows.indicators is not None
    k = len(partition.classes)
    return np.transpose(
        [np.bincount(partition.labels, rows.copies * one, k) for one in rows.indicators.T]
    )


def category_table(partition: Partition, prob: float) -> pd.DataFrame:
    """Return what `categories` does."""
    columns = partition.fit.table.categorical
    if not columns:
        raise InputError(
            "This fit has no categorical columns. Name some in ", Option("categorical"), "."
        )
    of_level = [j for j, column in enumerate(columns) for _ in column.levels]
    codes, levels = pd.factorize(pd.Index([x for one in columns for x in one.levels], object))
    k = len(partition.classes)
    index = pd.MultiIndex(
        [partition.index, [one.name for one in columns], levels],
        [np.repeat(np.arange(k), len(codes)), np.tile(of_level, k), np.tile(codes, k)],
        names=[partition.noun, "column", "category"],
    )
    values = shares(partition, prob).reshape(3, -1).T
    return pd.DataFrame(values, index, ["estimate", "lower", "upper"])


def by_association(partition: Partition) -> list[int]:
    """Return the positions of the categorical columns, by their Cramér's V with the labels."""
    strengths = []
    for counts in split_levels(partition.fit.table.categorical, counts_by_cluster(partition)):
        products = np.maximum(counts.sum(1, keepdims=True) * counts.sum(0), 1)
        strengths.append((np.sum(counts**2 / products) - 1) / max(min(counts.shape) - 1, 1))
    return np.argsort(np.negative(strengths), kind="stable").tolist()
