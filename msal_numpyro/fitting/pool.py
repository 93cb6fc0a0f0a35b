"""Prepare a table for `cluster`: decide what was left open, and find the rows for its runs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.fitting import gathering, reduction
from msal_numpyro.fitting.dataset import Dataset, restored_intake, surveyed
from msal_numpyro.fitting.intake import Intake, intake_of, read_given
from msal_numpyro.fitting.options import Options
from msal_numpyro.messages import Option
from msal_numpyro.model.variants.scales import WITH_FEWER_ROWS
from msal_numpyro.numerics.partitions import k_means, within_variance
from msal_numpyro.posterior.consensus import Choices
from msal_numpyro.posterior.merging import SHALLOW_IF_POOLED, Merging
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.tables import checks, neighbours
from msal_numpyro.tables.input_table import InputTable
from msal_numpyro.tables.labels import Label
from msal_numpyro.tables.limits import MAX_COLUMNS, MAX_COMPONENTS, MAX_WIDE_COLUMNS
from msal_numpyro.tables.new_rows import source_scores
from msal_numpyro.tables.rounding import given_resolutions
from msal_numpyro.tables.scales import balanced_index, winsorised
from msal_numpyro.tables.transforms import in_one_unit

# From this many rows on, a cluster's fine shape shows, and it takes several components to follow.
_LONG_TABLE_ROWS = 2000
# A run takes no more rows than this, which hold about 30 of a population of 1%.
MAX_RUN_ROWS = 3000
# A run on a long table fits this many components, or half as many again as the clusters given.
_MANY_COMPONENTS = 20
# When k-means gets twice the centres, its variance seldom falls this much more by chance.
_MAX_VARIANCE_RATIO = 1.4
# This many copies of a counted row show a small population, and more would only take time.
_MAX_COPIES_SEARCHED = 30
# Added noise breaks ties and spreads point masses, so these problems do not arise.
_OF_EXACT_VALUES = ("point_mass", "undeclared_limit", "repeated_rows", "coarse_values")


class Automatic(NamedTuple):
    """These arguments of `cluster` are settled by the table, if they are "auto"."""

    covariance: str
    standardise: bool | str
    reduce: bool | int | str


class Request(NamedTuple):
    """What the runs need to know of the arguments of `cluster`."""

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

    @cached_property
    def sample(self) -> np.ndarray:
        """The rows on which the runs are merged and compared."""
        return self.some_rows(MAX_RUN_ROWS, np.random.default_rng(0))

    def some_rows(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return `size` random rows, and those that every run takes."""
        n_rows = len(self.table_rows)
        group = self.data.local.group
        # In a long table, one very large sample must not crowd out the others' populations.
        if group is not None and size == MAX_RUN_ROWS:
            return np.union1d(balanced_index(group, size, rng), self.always)
        return np.union1d(rng.choice(n_rows, min(size, n_rows), replace=False), self.always)

    @property
    def spreads(self) -> np.ndarray:
        """(p,): the spread that each column has in k-means, and against any added noise."""
        scale = self.data.scale
        return scale / scale.mean() if self.request.choices.common_unit else np.ones_like(scale)


def prepare_pool(data: object, request: Request, automatic: Automatic) -> Pool:
    """Read the table, repair it, and decide whatever `cluster` was given as "auto"."""
    options, merging, choices = request
    max_columns = MAX_WIDE_COLUMNS if automatic.reduce else MAX_COLUMNS
    given = read_given(data, options, False, max_columns)
    n_rows, p = given.table.values.shape
    n_rows = n_rows if given.counts is None else int(given.counts.sum())
    is_long = min(n_rows, choices.max_rows or n_rows) >= _LONG_TABLE_ROWS
    is_smoothed = bool(is_long and merging.method == "valley" and not choices.n_components)
    if is_smoothed and choices.regularisation:
        options = replace(options, limits=_stated(options.limits))

    source = None
    if n_principal := reduction.n_principal_components((n_rows, p), automatic.reduce):
        if _stated(options.limits):
            raise InputError(
                "Principal components cannot be censored. Leave out ",
                Option("limits"),
                ", or pass ",
                Option("reduce", False),
                ".",
            )
        source = reduction.projected(
            given.table, n_principal, options.transform, automatic.standardise
        )
        given = given._replace(table=source_scores(source, given.table))
        options = replace(options, transform=None, limits=None, rounding="auto")
    intake = intake_of(given, options)
    table = replace(intake.table, source=source)
    if is_smoothed and options.transform == "auto":
        table = replace(table, transform=in_one_unit(table.transform))
    table = _with_used(table, choices)
    if source is None:
        steps = dict(
            zip(table.names, given_resolutions(options.rounding, table.names), strict=True)
        )
        table = reduction.without_redundant(table, options)
        if table.source and not isinstance(options.rounding, str | bool | None):
            rounding = ["auto" if np.isnan(steps[name]) else steps[name] for name in table.names]
            options = replace(options, rounding=rounding)

    is_narrow = len(table.names) <= reduction.MAX_NARROW_COLUMNS
    if automatic.covariance == "auto":
        options = replace(options, covariance="full" if is_narrow else "tied")
    pool = _pool(intake._replace(table=table), Request(options, merging, choices))
    common_unit = bool(source) or not automatic.standardise
    if automatic.standardise == "auto" and not source and (is_smoothed or not is_narrow):
        common_unit = reduction.share_a_unit(pool.data.scale, table.transform)
    choices = choices._replace(common_unit=common_unit)
    pool = replace(pool, request=Request(options, merging, choices))
    return _smoothed(pool) if is_smoothed else pool


def _smoothed(pool: Pool) -> Pool:
    """Decide how many components the runs on a long table fit, and how they join them."""
    data = pool.data
    least = max(pool.request.merging.n_clusters or 0, len(data.overview.classes))
    size = max(_MANY_COMPONENTS, math.ceil(1.5 * least))
    x = winsorised(data.local.x[pool.sample]) * pool.spreads
    # In a smooth density, twice as many centres divide the variance around them by 2^(2 / p). If
    # it falls much faster, there are more separate clusters than centres.
    rng = np.random.default_rng(0)
    few, more = (within_variance(x, k_means(x, n, 1, rng)[0]) for n in (size, 2 * size))
    if few > _MAX_VARIANCE_RATIO * 2 ** (2 / x.shape[1]) * more and size < MAX_COMPONENTS / 2:
        size *= 2
    request = pool.request._replace(choices=pool.request.choices._replace(n_smoothed=size))
    if len(data.table.groups) > 1:
        request = request._replace(merging=request.merging._replace(shallow=SHALLOW_IF_POOLED))
    cured = _OF_EXACT_VALUES if request.choices.regularisation else ()
    problems = tuple(problem for problem in data.problems if problem.code not in cured)
    return replace(pool, request=request, data=replace(data, problems=problems))


def restored_pool(table: InputTable, classes: list[Label], request: Request) -> Pool:
    """Return the pool again, given the table of one of its runs and its known classes."""
    return _pool(restored_intake(_with_used(table, request.choices), classes), request)


def _pool(intake: Intake, request: Request) -> Pool:
    options, merging, choices = request
    data = surveyed(intake, options, Peers(None))
    used = data.table.rows.fitted_copies
    if options.variants[0].scales.correlated:
        checks.check_more_rows_than_columns(
            data.overview.num_rows, len(data.scale), WITH_FEWER_ROWS
        )
    n_classes = len(data.overview.classes)
    if n_classes > (merging.n_clusters or n_classes):
        wanted = Option("n_clusters", merging.n_clusters)
        raise InputError(f"labels names {n_classes} classes, which is more than ", wanted, ".")
    checks.check_row_count(data.overview.num_rows, merging.n_clusters or 1, "n_clusters")
    checks.check_row_count(data.overview.num_rows, min(choices.n_components or [1]))
    if choices.set_aside:
        data = replace(data, problems=tuple(p for p in data.problems if p.code != "outlying_rows"))

    rare = neighbours.small_populations(data.local.x) if len(data.local.x) > MAX_RUN_ROWS else []
    always = np.unique(np.concatenate([gathering.first_of_each(data.local.known), *rare]))
    return Pool(data, request, np.repeat(np.arange(len(used)), used), rare, always)


def _with_used(table: InputTable, choices: Choices) -> InputTable:
    """Mark the rows that the runs may take: no strays, and only some of a very long table."""
    rows = table.rows._replace(resolution=None)
    used = rows.informative_copies
    if choices.set_aside and rows.stray is not None:
        used = np.where(rows.stray & (True if rows.known is None else rows.known < 0), 0, used)
    if choices.max_rows is not None and used.sum() > choices.max_rows:
        positions = np.repeat(np.arange(len(used)), used)
        group = np.zeros_like(used) if rows.group is None else rows.group
        chosen = balanced_index(group[positions], choices.max_rows, np.random.default_rng(0))
        copy_number = np.arange(len(positions)) - np.repeat(np.cumsum(used) - used, used)
        few = np.flatnonzero(copy_number < _MAX_COPIES_SEARCHED)
        x = table.transform.forward(rows.x)[positions[few]]
        rare = [few[population] for population in neighbours.small_populations(x)]
        known = gathering.first_of_each(None if rows.known is None else rows.known[positions])
        chosen = positions[np.unique(np.concatenate([chosen, known, *rare]))]
        used = np.bincount(chosen, minlength=len(used))
    return replace(table, rows=rows._replace(used=used))


def _stated(limits: object) -> object:
    """Return `limits=` without any that were left to "auto"."""
    if isinstance(limits, Mapping):
        return {name: one for name, one in limits.items() if _stated(one) is not None}
    return None if isinstance(limits, str) and limits == "auto" else limits
