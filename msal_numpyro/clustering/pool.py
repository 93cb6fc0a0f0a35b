"""Prepare a table for `cluster`: decide what was left open, and find the rows for its runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msal_numpyro.clustering import alignment, reduction, subsampling
from msal_numpyro.clustering.merging import SAMPLE_ROWS, Merging
from msal_numpyro.clustering.redundancy import without_redundant
from msal_numpyro.clustering.subsampling import Subsample
from msal_numpyro.clustering.votes import Choices, Sample, sample_of
from msal_numpyro.data import table_checks
from msal_numpyro.data.capacity import MAX_COLUMNS, MAX_WIDE_COLUMNS
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.known_labels import Label
from msal_numpyro.data.new_rows import source_scores
from msal_numpyro.data.rounding import given_resolutions
from msal_numpyro.data.ties import are_ties_natural
from msal_numpyro.data.transform_choice import auto_after_reading
from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import Message, Option
from msal_numpyro.fitting import gathering
from msal_numpyro.fitting.dataset import Dataset, restored_intake, surveyed
from msal_numpyro.fitting.intake import Intake, intake_of, read_given
from msal_numpyro.fitting.options import Options
from msal_numpyro.model.variants.scales import WITH_FEWER_ROWS
from msal_numpyro.runtime.hosts import Peers

# The runs spread point masses and take no copies of a row, so these problems do not arise.
_OF_EXACT_VALUES = ("point_mass", "undeclared_limit", "repeated_rows")


class Automatic(NamedTuple):
    """These arguments of `cluster` are settled by the table, if they are "auto"."""

    covariance: str
    standardise: bool | str
    reduce: bool | int | str
    batches: object = None


class Request(NamedTuple):
    """What the runs need to know of the arguments of `cluster`."""

    options: Options
    merging: Merging
    choices: Choices


@dataclass(frozen=True)
class Pool:
    """The rows from which each run takes its own, which are `data.local`.

    Attributes:
        request: with nothing left open.
        rows: their positions in the table, and how many of its rows each stands for.
        priority: that of each, as in `subsampling`.
    """

    data: Dataset
    request: Request
    rows: Subsample
    priority: np.ndarray

    @cached_property
    def distinct(self) -> Subsample:
        """The pool's rows, less the copies that dithering would not part.

        Such copies tell nothing new of the shape of a cluster, and components would form on them.
        """
        data = self.data
        if not data.repeated_rows or (any(data.table.steps) and are_ties_natural(data.sample.x)):
            return Subsample(np.arange(len(self.priority)), np.ones(len(self.priority)))
        # The copies' intervals may have been widened, so the recorded values are compared.
        rows = data.table.rows.take(self.rows.positions)
        variant = self.request.options.variants[0].for_table(data.table)
        recorded = np.column_stack([rows.x, *variant.codes_of(rows).values()])
        positions, weights = subsampling.without_copies(recorded, np.random.default_rng(0))
        labelled = np.setdiff1d(gathering.first_of_each(data.local.known), positions)
        return Subsample(np.r_[positions, labelled], np.r_[weights, np.ones(len(labelled))])

    @cached_property
    def sample(self) -> Sample:
        """The rows on which the runs are merged and compared."""
        positions, weights = self.some_rows(SAMPLE_ROWS, 1, np.random.default_rng(0))
        chosen = Subsample(self.rows.positions[positions], weights)
        return sample_of(self.data.table, chosen, self.request.merging.regularisation)

    def some_rows(self, size: int, at_most: float, rng: np.random.Generator) -> Subsample:
        """Return up to `size` rows, none with a chance over `at_most`, and some of each class."""
        positions, weights = self.distinct
        weights = weights * self.rows.weights[positions]
        once = np.ones(len(positions), int)
        chance = subsampling.chances(self.priority[positions] * weights, once, size, at_most)
        chance[np.isin(positions, gathering.first_of_each(self.data.local.known))] = 1
        taken = subsampling.drawn(chance, once, rng)
        return Subsample(positions[taken.positions], taken.weights * weights[taken.positions])


def prepare_pool(data: object, request: Request, automatic: Automatic) -> Pool:
    """Read the table, repair it, and decide whatever `cluster` was given as "auto"."""
    options, merging, choices = request
    max_columns = MAX_WIDE_COLUMNS if automatic.reduce else MAX_COLUMNS
    given = read_given(data, options, False, max_columns)
    options = given.options
    n_rows, p = given.table.values.shape
    n_rows = n_rows if given.counts is None else int(given.counts.sum())

    if options.transform == "auto":
        transform = auto_after_reading(given.table.names, given.reading.get("arcsinh"))
        options = replace(options, transform=transform)

    source = None
    if n_principal := reduction.n_principal_components((n_rows, p), automatic.reduce):
        limits = options.limits
        stated = limits.values() if isinstance(limits, Mapping) else [limits]
        if any(one is not None and not (isinstance(one, str) and one == "auto") for one in stated):
            text = "Principal components cannot be censored, so those cells count as exact. Pass "
            warn(DataWarning(Message(text, Option("reduce", False), " to censor them.")))
        source = reduction.projected(
            given.table, n_principal, options.transform, automatic.standardise
        )
        given = given._replace(table=source_scores(source, given.table))
        options = replace(options, transform=None, limits=None, rounding="auto")
    intake = intake_of(given._replace(options=options))
    table = replace(intake.table, source=source)
    if source is None:
        steps = dict(
            zip(table.names, given_resolutions(options.rounding, table.names), strict=True)
        )
        table = without_redundant(table, _usable(table, choices), options)
        if table.source and not isinstance(options.rounding, str | bool | None):
            rounding = ["auto" if np.isnan(steps[name]) else steps[name] for name in table.names]
            options = replace(options, rounding=rounding)

    table = alignment.aligned(table, _usable(table, choices), automatic.batches)
    is_narrow = len(table.names) <= reduction.MAX_NARROW_COLUMNS
    if automatic.covariance == "auto":
        options = replace(options, covariance="full" if is_narrow else "tied")
    pool = _pool(intake._replace(table=table), Request(options, merging, choices))
    common_unit = bool(source) or not automatic.standardise
    if automatic.standardise == "auto" and not source and not is_narrow:
        common_unit = reduction.share_a_unit(pool.data.scale, table.transform)
    is_pooled = len(table.groups) > 1 and table.rows.shift is None
    merging = merging._replace(common_unit=common_unit, is_pooled=is_pooled)
    return replace(pool, request=Request(options, merging, choices))


def restored_pool(table: InputTable, classes: list[Label], request: Request) -> Pool:
    """Return the pool again, given the table of one of its runs and its known classes."""
    return _pool(restored_intake(table, classes), request)


def _pool(intake: Intake, request: Request) -> Pool:
    options, merging, choices = request
    table = intake.table
    usable = _usable(table, choices)
    table_checks.check_row_count(int(usable.sum()), merging.n_clusters or 1, "n_clusters")
    table_checks.check_row_count(int(usable.sum()), min(choices.n_components or [1]))
    positions = np.flatnonzero(usable)
    rows = table.rows.take(positions)
    copies = usable[positions]
    stratum = subsampling.strata(table.transform.of_rows(rows).x)
    priority = subsampling.priorities(stratum, copies, rows.group)
    chance = subsampling.chances(priority, copies, choices.max_rows or copies.sum())
    known = gathering.first_of_each(rows.known)
    chance[known] = np.maximum(chance[known], 1 / copies[known])
    taken, weights = subsampling.drawn(chance, copies, np.random.default_rng(0))
    used = np.bincount(positions[taken], minlength=len(usable))

    table = replace(table, rows=table.rows._replace(used=used))
    data = surveyed(intake._replace(table=table), options, Peers(None))
    if options.variants[0].scales.correlated:
        table_checks.check_more_rows_than_columns(
            data.overview.num_rows, len(data.scale), WITH_FEWER_ROWS
        )
    n_classes = len(data.overview.classes)
    if n_classes > (merging.n_clusters or n_classes):
        wanted = Option("n_clusters", merging.n_clusters)
        raise InputError(f"labels names {n_classes} classes, which is more than ", wanted, ".")
    cured: tuple[str, ...] = _OF_EXACT_VALUES if merging.regularisation else ()
    cured += ("outlying_rows",) if choices.set_aside else ()
    data = replace(data, problems=tuple(one for one in data.problems if one.code not in cured))
    return Pool(data, request, Subsample(positions[taken], weights), priority[taken])


def _usable(table: InputTable, choices: Choices) -> np.ndarray:
    """Return the copies of each row that the runs may take: none of a blank row or a stray."""
    rows = table.rows
    if not choices.set_aside or rows.stray is None:
        return rows.informative_copies
    is_unlabelled = True if rows.known is None else rows.known < 0
    return np.where(rows.stray & is_unlabelled, 0, rows.informative_copies)
