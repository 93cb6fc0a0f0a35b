"""Align the batches of a table before it is clustered. `data.batch_shifts` has the model.

The reference mixture is first that of one typical batch. It is then fitted to all the batches as
they have been aligned, so that it also has the populations which that one lacks.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from msal_numpyro.data.batch_shifts import (
    MAX_ROWS,
    MIN_ROWS,
    Alignment,
    Reference,
    has_several_populations,
    log_normal,
    moments,
    statistics_of,
)
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.known_labels import Label, plain_label
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.per_group import by_group
from msal_numpyro.data.standardisation import (
    centre_and_scale,
    subsample_index,
    subsample_of_counted,
)
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import Option
from msal_numpyro.numerics.partitions import k_means

# From 12 to 30 components align real studies equally well. Each needs `MIN_ROWS` rows.
_COMPONENTS = 20
# A reference is fitted to at most this many rows.
_REFERENCE_ROWS = 8000
# It only has to cover the populations, so its EM stops after this many steps.
_STEPS = 5
# No component is narrower than this variance, or it would follow ties and rounding.
_MIN_VARIANCE = 0.02
# A population's variance is taken to be at least this fraction of its column's. In a narrow table
# it has many components, each of which varies less.
_MIN_VARIANCE_OF_POPULATION = 0.1
# The first reference may lack a population, which a free slope would draw on to another. So the
# shifts from it are kept nearly constant.
_FLEXIBILITIES = (0.3, 1)
# Shifts under this many standard deviations of a population hardly change its valleys.
MIN_SIZE = 1.0


def aligned(table: InputTable, usable: np.ndarray, batches: object) -> InputTable:
    """Return the table with any alignment. `cluster` describes `batches`.

    `usable` has the copies of each row from which the shifts may be learned.
    """
    is_auto = isinstance(batches, str) and batches == "auto"
    if batches is None or (is_auto and len(table.groups) < 2):
        return table
    names = None if is_auto else _named(batches, table.groups)
    batch_of_group = pd.factorize(np.array(names or table.groups, object))[0]
    group = np.asarray(table.rows.group)
    x = table.transform.forward(table.rows.x)
    samples = {}
    for batch, rows in pd.Series(group).groupby(batch_of_group[group]).indices.items():
        if usable[rows].sum() >= MIN_ROWS:
            samples[batch] = x[rows[subsample_of_counted(len(rows), usable[rows], MAX_ROWS)]]
    if len(samples) < 2:
        if not is_auto:
            warn(DataWarning(f"Nothing was aligned: that needs two batches of {MIN_ROWS} rows."))
        return table
    found = _fitted(list(samples.values()), is_auto)
    # A batch of too few rows has the position -1, which is that of a last entry of zeros.
    position = pd.Index(list(samples)).get_indexer(batch_of_group)
    shifts, medians = (np.r_[one, 0 * one[:1]][position] for one in (found.shifts, found.medians))
    found = found._replace(shifts=shifts, medians=medians, batches=names)
    if not found.is_used:
        return replace(table, alignment=found)
    if small := [name for name, one in zip(table.groups, position, strict=True) if one < 0]:
        text = f"The groups {small!s:.200} were not aligned, since that needs {MIN_ROWS} rows."
        warn(DataWarning(text))
    shift = found.of_rows(Observed(x, group=group), list(range(len(table.groups))))
    return replace(table, rows=table.rows._replace(shift=shift), alignment=found)


def _named(batches: object, groups: list[Label]) -> list[Label]:
    """Return the name of each group's batch."""
    if not groups:
        raise InputError(
            Option("batches"), " gives each group's batch, so it needs ", Option("groups"), "."
        )
    if isinstance(batches, str) and batches == "groups":
        return groups
    values = by_group("batches", batches, groups).reindex(range(len(groups)))
    if lacking := [groups[g] for g in values.index[values.isna()]]:
        raise InputError(f"batches has no value for the groups {lacking!s:.200}.")
    return list(map(plain_label, values))


def _fitted(batches: list[np.ndarray], is_auto: bool) -> Alignment:
    """Return the alignment of batches that have these rows, with each as one group."""
    centres, scales = np.transpose(list(map(centre_and_scale, batches)), (1, 0, 2))
    centre = np.median(centres, 0)
    scale = np.sqrt(np.mean(scales**2, 0))
    scale = np.where(scale > 0, scale, 1)
    is_mixed = np.array([has_several_populations(x / scale) for x in batches])
    distances = np.linalg.norm((centres - centre) / scale, axis=1)
    typical = batches[np.lexsort([distances, ~is_mixed])[0]]
    # Samples of one population each may differ because they are different populations.
    least = (MIN_SIZE if is_mixed.mean() > 0.5 else np.inf) if is_auto else 0
    rows = typical
    for flexibility in _FLEXIBILITIES:
        found = _against(_mixture(rows, centre, scale), batches, is_auto, flexibility)
        # The first shifts are rough, so only plainly small ones end the work.
        if found.size < least / 2:
            break
        shifts = map(found.reference.shifts_of_rows, batches, found.shifts)
        rows = np.vstack(batches) - np.vstack(list(shifts))
    return found._replace(is_used=found.size >= least)


def _against(
    reference: Reference, batches: list[np.ndarray], is_auto: bool, flexibility: float
) -> Alignment:
    """Return the batches' shifts, from a reference that is moved to where they lie on average."""
    shifts = np.array([reference.shifts_of_batch(x, not is_auto, flexibility) for x in batches])
    reference = reference._replace(means=reference.means + shifts.mean(0))
    shifts -= shifts.mean(0)
    medians = np.array(
        [np.median(one, 0) for one in map(reference.shifts_of_rows, batches, shifts)]
    )
    variances = np.maximum(reference.weights @ reference.variances, _MIN_VARIANCE_OF_POPULATION)
    return Alignment(reference, shifts, medians / reference.scale / np.sqrt(variances), None, True)


def _mixture(x: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> Reference:
    """Fit a reference by EM, from k-means."""
    x = (x[subsample_index(len(x), _REFERENCE_ROWS)] - centre) / scale
    size = min(_COMPONENTS, len(x) // MIN_ROWS + 2)
    labels = k_means(np.nan_to_num(x), size, 1, np.random.default_rng(0))[0]
    probabilities = np.equal.outer(labels, np.unique(labels)).astype(float)
    statistics = statistics_of(x)
    for _ in range(_STEPS):
        counts, means, squares = moments(statistics, probabilities)
        variances = squares - means**2
        # A component's own variance is shrunk towards the common one, which counts as five rows.
        common = np.average(variances, 0, counts)
        variances = (counts * variances + 5 * common) / (counts + 5) + _MIN_VARIANCE
        weights = (probabilities.sum(0) + 1) / (len(x) + len(means))
        probabilities = special.softmax(
            log_normal(statistics, means, variances) + np.log(weights), 1
        )
    return Reference(centre, scale, weights, means, variances)
