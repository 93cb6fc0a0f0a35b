"""The user's table, checked, with what every candidate model needs to know of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.fitting import gathering
from msal_numpyro.fitting.gathering import Overview
from msal_numpyro.fitting.options import Options
from msal_numpyro.model.prior import within_spread
from msal_numpyro.model.variants import FOR_STRAY_ROWS
from msal_numpyro.model.variants.scales import WITH_FEWER_ROWS
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.tables import checks, rounding, ties
from msal_numpyro.tables.labels import read_labels
from msal_numpyro.tables.limits import check_limits, check_memory
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.scales import centre_and_scale
from msal_numpyro.tables.table import Table, as_table


@dataclass(frozen=True)
class Dataset:
    """In the data's units. `known` indexes `whole.classes`.

    - **own** - this host's rows; everything else is the same on all hosts.
    - **sample** - a bounded subsample of all hosts' rows.
    - **messages** - what to warn of.
    """

    own: Observed
    sample: Observed
    whole: Overview
    names: tuple[str, ...]
    named: bool
    centre: np.ndarray
    scale: np.ndarray
    rounding: tuple[float, ...]
    repeated_rows: int
    messages: tuple[str, ...]

    def check_rows_for(self, size: int, correlated: bool) -> None:
        """Refuse a model that has too few rows."""
        checks.check_row_count(self.whole.num_rows, size)
        if correlated:
            checks.check_more_rows_than_columns(
                self.whole.num_rows, len(self.names), WITH_FEWER_ROWS
            )


def prepare(data: Any, options: Options, peers: Peers) -> Dataset:
    """Check the table and the labels, and find its scales and its rounding."""
    with peers.together():
        (x, names, named), codes, distinct = _read_own(data, options, peers.count > 1)
    peers.require_same("columns, and labels in all or none", [names, codes is None])
    whole, known = gathering.gather_overview(peers, x, codes, distinct)
    checks.check_row_count(whole.num_rows, 1)
    checks.check_ranges(whole.lowest, whole.highest, names)

    chosen = gathering.sample_index(known, len(x), whole.length)
    sample = gathering.gather_sample(peers, x, chosen)
    centre, scale = centre_and_scale(sample)
    centre = np.where(scale > 0, centre, np.clip(centre, whole.lowest, whole.highest))
    scale = np.where(scale > 0, scale, whole.highest - whole.lowest)
    standard, standard_sample = (x - centre) / scale, (sample - centre) / scale
    with peers.together():
        checks.check_reach(standard, x, names)
    if any(variant.scales.correlated for variant in options.variants):
        checks.check_rank(standard if peers.count == 1 else standard_sample, names)

    given = rounding.given_resolutions(options.rounding, names) / scale
    grid = rounding.Lattice(standard_sample, given, whole.num_rows, within_spread)
    repeats = ties.find_ties(standard, grid.steps, bool(grid.matters.all()))
    counts = gathering.gather_ties(peers, repeats)
    cells = grid.cells(repeats.copies, counts, options.method == "gibbs")
    resolution = None if cells.resolution is None else cells.resolution * scale
    if resolution is not None:
        resolution = np.broadcast_to(resolution, x.shape)

    messages = checks.point_masses(sample, names)
    if not options.variants[0].law.part_site:
        messages += checks.far_rows(standard, names, FOR_STRAY_ROWS)
    own = Observed(x, resolution, known)
    shared = Observed(sample, *(gathering.gather_sample(peers, field, chosen) for field in own[1:]))
    steps, told = tuple((cells.steps * scale).tolist()), (*messages, *cells.messages)
    return Dataset(
        own, shared, whole, names, named, centre, scale, steps, cells.repeated_rows, told
    )


def _read_own(data: Any, options: Options, shard: bool) -> tuple[Table, Any, list[Any]]:
    """This host's table, each row's index into its distinct labels, and those."""
    if len(shape := list(getattr(data, "shape", ()))) == 2:  # before it is copied
        check_limits(shape[0], shape[1], components=1)
        check_memory(4 * shape[0] * shape[1], "Checking the table", "Use fewer rows.")
    table = as_table(data, allow_no_rows=shard)
    check_limits(*table.values.shape, components=1)
    if options.method == "em" and np.isnan(table.values).any():
        row, column = np.argwhere(np.isnan(table.values))[0]
        raise InputError(
            f"Column {table.names[column]!r} is missing in row {row} (counted from 0), and "
            'method="em" does not support missing values. Use method="gibbs".'
        )
    if options.labels is None:
        return table, None, []
    return table, *read_labels(options.labels, len(table.values))
