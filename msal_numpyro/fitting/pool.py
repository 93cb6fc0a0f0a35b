"""Prepare a table for `cluster`: decide what was left open, and find the rows for its runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.fitting import gathering
from msal_numpyro.fitting.dataset import Dataset, surveyed
from msal_numpyro.fitting.intake import Intake, intake_of, read_given
from msal_numpyro.fitting.options import Options
from msal_numpyro.messages import Option
from msal_numpyro.posterior.consensus import Choices
from msal_numpyro.posterior.merging import Merging
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.tables import checks, neighbours
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.scales import subsample_index
from msal_numpyro.tables.transforms import in_one_unit

# From this many rows on, a cluster's fine shape shows, and it takes several components to follow.
_LONG_TABLE_ROWS = 2000
# A run takes no more rows than this, which hold about 30 of a population of 1%.
MAX_RUN_ROWS = 3000
# Beyond this many columns, covariances of their own let the components follow the noise in single
# columns, and a shared one finds the classes better.
MAX_NARROW_COLUMNS = 16
# Columns are taken to share a unit if the 90th percentile of their standard deviations is at most
# this multiple of the 10th. It is under 6 in transformed cytometry samples. A few columns in
# different units may well have a ratio of 20, but many have over 40.
_NARROW_UNIT_RATIO = 8
_WIDE_UNIT_RATIO = 30
# Added noise breaks ties and spreads point masses, so these problems do not arise.
_OF_EXACT_VALUES = ("point_mass", "undeclared_limit", "repeated_rows", "coarse_values")


class Request(NamedTuple):
    """All the arguments of `cluster`, apart from the table and the number of runs."""

    options: Options
    merging: Merging
    choices: Choices


@dataclass(frozen=True)
class Pool:
    """The rows from which each run takes its own. Positions are among `data.local`.

    Attributes:
        request: with nothing left open.
        table_rows: for each of those rows, its position in the table.
        rare: some rows of each small population that lies apart.
        always: the rows that every run takes: those, and some of each known class.
    """

    data: Dataset
    request: Request
    table_rows: np.ndarray
    rare: list[np.ndarray]
    always: np.ndarray

    @property
    def sample(self) -> np.ndarray:
        """The rows on which the runs are merged and compared."""
        return np.union1d(subsample_index(len(self.table_rows), MAX_RUN_ROWS), self.always)


def prepare_pool(data: object, request: Request, covariance: str, standardise: object) -> Pool:
    """Read the table, and decide whatever `cluster` was given as "auto"."""
    options, merging, choices = request
    given = read_given(data, options, shard=False)
    n_rows = len(given.table.values) if given.counts is None else given.counts.sum()
    is_long = min(n_rows, choices.max_rows or n_rows) >= _LONG_TABLE_ROWS
    is_smoothed = bool(is_long and merging.method == "valley" and not choices.n_components)
    if is_smoothed:
        options = replace(options, limits=_stated(options.limits))
    intake = intake_of(given, options)
    is_narrow = len(intake.table.names) <= MAX_NARROW_COLUMNS
    if is_smoothed and isinstance(options.transform, str) and options.transform == "auto":
        table = replace(intake.table, transform=in_one_unit(intake.table.transform))
        intake = intake._replace(table=table)
    if covariance == "auto":
        options = replace(options, covariance="full" if is_narrow else "tied")

    pool = pool_of(intake, Request(options, merging, choices._replace(is_smoothed=is_smoothed)))
    common_unit = not standardise
    if standardise == "auto":
        low, high = np.quantile(pool.data.scale, [0.1, 0.9])
        is_alike = len(set(map(type, intake.table.transform.columns))) == 1
        limit = _NARROW_UNIT_RATIO if is_narrow else _WIDE_UNIT_RATIO
        common_unit = bool((is_smoothed or not is_narrow) and is_alike and high <= limit * low)
    decided = pool.request.choices._replace(common_unit=common_unit)
    return replace(pool, request=Request(options, merging, decided))


def pool_of(intake: Intake, request: Request) -> Pool:
    """Set the stray rows aside, subsample a very long table, and check what is left."""
    options, merging, choices = request
    table = intake.table
    used = _used(table.transform.of_rows(table.rows), choices)
    table = replace(table, rows=table.rows._replace(used=used))
    data = surveyed(intake._replace(table=table), options, Peers(None))

    n_classes = len(data.overview.classes)
    if n_classes > (merging.n_clusters or n_classes):
        wanted = Option("n_clusters", merging.n_clusters)
        raise InputError(f"labels names {n_classes} classes, which is more than ", wanted, ".")
    checks.check_row_count(data.overview.num_rows, merging.n_clusters or 1, "n_clusters")
    checks.check_row_count(data.overview.num_rows, min(choices.n_components or [1]))
    passed_over = _OF_EXACT_VALUES * choices.is_smoothed + ("outlying_rows",) * choices.set_aside
    data = replace(data, problems=tuple(p for p in data.problems if p.code not in passed_over))

    rare = neighbours.small_populations(data.local.x) if len(data.local.x) > MAX_RUN_ROWS else []
    always = np.unique(np.concatenate([gathering.first_of_each(data.local.known), *rare]))
    return Pool(data, request, np.repeat(np.arange(len(used)), used), rare, always)


def _used(rows: Observed, choices: Choices) -> np.ndarray:
    """Return how many copies of each row the runs may take."""
    used = rows.informative_copies
    if choices.set_aside and rows.stray is not None:
        used = np.where(rows.stray & (True if rows.known is None else rows.known < 0), 0, used)
    if choices.max_rows is None or used.sum() <= choices.max_rows:
        return used
    positions = np.repeat(np.arange(len(used)), used)
    chosen = gathering.sample_index(rows._replace(group=None).take(positions), choices.max_rows)
    return np.bincount(positions[chosen], minlength=len(used))


def _stated(limits: object) -> object:
    """Return `limits=` without any that were left to "auto"."""
    if isinstance(limits, Mapping):
        return {name: one for name, one in limits.items() if _stated(one) is not None}
    return None if isinstance(limits, str) and limits == "auto" else limits
