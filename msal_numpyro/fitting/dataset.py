"""The user's table, checked, with what every candidate model needs to know of it."""

import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.fitting import gathering
from msal_numpyro.fitting.gathering import Overview
from msal_numpyro.fitting.options import Options
from msal_numpyro.messages import Option, RowNumber
from msal_numpyro.model.prior import within_spread
from msal_numpyro.model.variants.scales import WITH_FEWER_ROWS
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.problems import Problem
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.tables import censoring, checks, per_row, rounding, ties
from msal_numpyro.tables.frame_labels import FrameLabels
from msal_numpyro.tables.labels import Label, read_labels
from msal_numpyro.tables.limits import check_limits, check_memory
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.scales import centre_and_scale
from msal_numpyro.tables.table import Table, as_table


@dataclass(frozen=True)
class Dataset:
    """A checked table, in its own units. The `known` of its rows indexes `whole.classes`.

    Attributes:
        given: this host's rows as they were given.
        own: the same rows, each repeated as often as `counts` says.
        sample: a subsample of all hosts' rows, of bounded size.
        whole: a summary of all hosts' rows.
        names: the columns' names.
        named: whether those are the user's, and not made up.
        frame_labels: a frame's index and columns.
        settings: what a result must keep in order to treat new rows alike, or to be extended.
        centre, scale: what standardises each column, of shape (p,).
        rounding: each column's resolution, or 0 where it is exact.
        repeated_rows: the number of repeated rows, if rounding does not explain them.
        problems: what to warn of.
    """

    given: Observed
    own: Observed
    sample: Observed
    whole: Overview
    names: tuple[str, ...]
    named: bool
    frame_labels: FrameLabels
    settings: dict[str, object]
    centre: np.ndarray
    scale: np.ndarray
    rounding: tuple[float, ...]
    repeated_rows: int
    problems: tuple[Problem, ...]

    def check_rows_for(self, n_components: int, correlated: bool) -> None:
        """Refuse a model that has too few rows."""
        checks.check_row_count(self.whole.num_rows, n_components)
        if correlated:
            checks.check_more_rows_than_columns(
                self.whole.num_rows, len(self.names), WITH_FEWER_ROWS
            )


class _Own(NamedTuple):
    """This host's table. The `known` of its `rows` indexes its `distinct` labels."""

    table: Table
    rows: Observed
    distinct: list[Label]
    settings: dict[str, object]
    problems: list[Problem]


def prepare(data: object, options: Options, peers: Peers) -> Dataset:
    """Check the table and what goes with it, and find its scales and its rounding."""
    with peers.together():
        own = _read_own(data, options, peers.count > 1)
    peers.require_same(
        "columns and limits, and labels in all or none",
        [own.table.names, [options.labels is None, options.limits is None], own.settings],
    )
    return _surveyed(own, options, peers)


def restore(result: Fitted, options: Options) -> Dataset:
    """Return the table of a finished fit, as `prepare` gave it to that fit."""
    rows = result._observed._replace(resolution=None)
    table = Table(rows.x, result.feature_names, result._named, result._frame_labels)
    # In a result, `known` indexes all the components. Here it must index only the known classes.
    is_known = result._known_components
    if rows.known is not None:
        rows = rows._replace(known=np.append(np.cumsum(is_known) - 1, -1)[rows.known])
    own = _Own(table, rows, result.classes[is_known].tolist(), {}, [])
    return _surveyed(own, options, Peers(None))


def _surveyed(read: _Own, options: Options, peers: Peers) -> Dataset:
    """Pool what the hosts have read, check it, and decide how its cells were rounded."""
    table, given, distinct, settings, problems = read
    names = table.names
    copies = (
        slice(None) if given.counts is None else np.repeat(np.arange(len(given.x)), given.counts)
    )
    own = given._replace(counts=None).take(copies)
    whole, known = gathering.gather_overview(peers, own, given.known, distinct)
    checks.check_row_count(whole.num_rows, 1)
    checks.check_ranges(whole.lowest, whole.highest, names)
    # All hosts must run the same compiled program, so if any host has a censored cell, every host
    # needs a `censored` array.
    if whole.censored_cells and own.censored is None:
        own = own._replace(censored=np.zeros(own.x.shape, np.int8))
    own = own._replace(
        known=None if known is None else known[copies],
        censored=own.censored if whole.censored_cells else None,
    )

    chosen = gathering.sample_index(own.known, len(own.x), whole.length)
    sample = Observed._make(gathering.gather_sample(peers, field, chosen) for field in own)
    centre, scale = centre_and_scale(sample.x)
    # A column may be constant in the subsample and yet vary in the whole table.
    centre = np.where(scale > 0, centre, np.clip(centre, whole.lowest, whole.highest))
    scale = np.where(scale > 0, scale, whole.highest - whole.lowest)
    with peers.together():
        checks.check_distance((given.x - centre) / scale, given.x, names)
    standard = (own.uncensored() - centre) / scale
    standard_sample = (sample.uncensored() - centre) / scale
    checks.check_uncensored(standard_sample, names, bool(whole.censored_cells))
    if any(variant.scales.correlated for variant in options.variants):
        checks.check_rank(standard if peers.count == 1 else standard_sample, names)

    stated = rounding.given_resolutions(options.rounding, names)
    settings["rounding"] = ["auto" if np.isnan(step) else step for step in stated.tolist()]
    lattice = rounding.Lattice(standard_sample, stated / scale, whole.num_rows, within_spread)
    repeats = ties.find_ties(standard, lattice.steps, bool(lattice.matters.all()))
    counts = gathering.gather_ties(peers, repeats)
    cells = lattice.cells(
        repeats.copies, counts, options.method == "gibbs", given.counts is not None
    )
    steps = cells.steps * scale
    anchor = np.fmin.reduce(sample.uncensored())
    own = own.with_resolution(
        None if cells.resolution is None else cells.resolution * scale, steps, anchor
    )
    sample = sample._replace(resolution=gathering.gather_sample(peers, own.resolution, chosen))
    if given.counts is not None:
        given = given._replace(known=known).with_resolution(
            steps if steps.any() else None, steps, anchor
        )

    # A point mass at the end of a column's range is reported once, as a likely detection limit.
    at_ends = censoring.point_masses_at_ends(sample.x, sample.censored, names)
    problems += (checks.point_masses(sample.uncensored(), names) | at_ends).values()
    if not options.contaminated:
        problems += checks.far_rows((given.x - centre) / scale, names)
    return Dataset(
        given=own if given.counts is None else given,
        own=own,
        sample=sample,
        whole=whole,
        names=names,
        named=table.named,
        frame_labels=table.frame_labels,
        settings=settings,
        centre=centre,
        scale=scale,
        rounding=tuple(steps.tolist()),
        repeated_rows=cells.repeated_rows,
        problems=(*problems, *cells.problems),
    )


def _read_own(data: object, options: Options, shard: bool) -> _Own:
    """Read this host's table and the arguments that go with it. A `shard` may have no rows."""
    # Check the size first, since reading the table copies it.
    if len(shape := list(getattr(data, "shape", ()))) == 2:
        check_limits(shape[0], shape[1], components=1)
        check_memory(4 * shape[0] * shape[1], "Checking the table", "Use fewer rows.")
    table = as_table(data, allow_no_rows=shard)
    n, p = table.values.shape
    index = table.frame_labels.rows
    check_limits(n, p, components=1)
    if options.method == "em" and np.isnan(table.values).any():
        row, column = np.argwhere(np.isnan(table.values))[0]
        raise InputError(
            f"Column {table.names[column]!r} is missing ",
            RowNumber(int(row), within=True),
            ", and ",
            Option("method", "em"),
            " does not support missing values (NaN). Use ",
            Option("method", "gibbs"),
            ".",
        )
    codes, distinct = (None, []) if options.labels is None else read_labels(options.labels, n)
    counts = None if options.counts is None else per_row.read_counts(options.counts, n)
    if counts is not None:
        what = f"The latent variables of {counts.sum(dtype=float):,.0f} counted rows"
        check_memory(8 * p * counts.sum(dtype=float), what, "Draw a random sample of them.")
    limits = censoring.read_limits(options.limits, table.names, n)
    x, censored = censoring.censor(table.values, table.names, limits)

    settings = {
        "limits": censoring.for_new_rows(limits),
        "reading": _how_it_was_read(data),
        "limits_by_row": censoring.columns_limited_by_row(limits),
    }
    problems = per_row.misaligned("labels", options.labels, index)
    problems += per_row.misaligned("counts", options.counts, index)
    problems += censoring.misaligned_limits(options.limits, index)
    problems += censoring.blanks_with_limits(table.values, table.names, limits)
    rows = Observed(x, None, codes, censored, counts)
    return _Own(table, rows, distinct, {k: v for k, v in settings.items() if v}, problems)


def _how_it_was_read(data: object) -> object:
    """Return the record of how `read_table` read the frame, from `attrs["reading"]`, or None.

    A user may have put something else under that key, so only a dict that JSON can hold is kept.
    """
    noted = getattr(data, "attrs", {}).get("reading") if hasattr(data, "iloc") else None
    try:
        return json.loads(json.dumps(noted)) if isinstance(noted, dict) else None
    except (TypeError, ValueError):
        return None
