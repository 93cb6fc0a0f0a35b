"""The user's table, checked, with what every candidate model needs to know of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.fitting.options import Options
from msal_numpyro.fitting.peers import Peers
from msal_numpyro.fitting.rounding import Cells, find_cells
from msal_numpyro.posterior.criteria import Observed
from msal_numpyro.tables import checks
from msal_numpyro.tables.labels import known_classes, read_labels
from msal_numpyro.tables.limits import check_limits, check_memory
from msal_numpyro.tables.scales import SUBSAMPLE_ROWS, centre_and_scale, subsample_index
from msal_numpyro.tables.table import as_table

_LABELLED_IN_SAMPLE = 20


@dataclass(frozen=True)
class Dataset:
    """In the data's units. `known` indexes `classes`.

    - **own** - this process's rows; everything else is the same in all processes.
    - **sample** - a bounded subsample of all processes' rows.
    - **num_rows** - of all processes, without those that hold nothing.
    """

    own: Observed
    sample: Observed
    names: tuple[str, ...]
    named: bool
    classes: list[Any]
    num_rows: int
    missing_cells: int
    lowest: np.ndarray
    highest: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    cells: Cells


def prepare(data: Any, options: Options, peers: Peers) -> Dataset:
    """Check the table and the labels, and find its scales and its rounding."""
    with peers.together():
        if len(shape := list(getattr(data, "shape", ()))) == 2:  # before it is copied
            check_limits(shape[0], shape[1], components=1)
            check_memory(4 * shape[0] * shape[1], "Checking the table", "Use fewer rows.")
        x, names, named = as_table(data, allow_no_rows=peers.count > 1)
        check_limits(len(x), len(names), components=1)
        codes, distinct = (
            (None, []) if options.labels is None else read_labels(options.labels, len(x))
        )
    peers.require_same("columns, and labels in all or none", [names, codes is None])
    classes = known_classes([name for part in peers.gather(distinct) for name in part])
    known = None
    if codes is not None and classes:
        position = {name: index for index, name in enumerate(classes)}
        known = np.array([position.get(name, -1) for name in distinct] + [-1], np.int32)[codes]

    missing = np.isnan(x)
    num_rows, missing_cells = map(int, peers.sum([np.sum(~missing.all(1)), missing.sum()]))
    if missing_cells and options.method == "em":
        row, column = np.argwhere(missing)[0]
        raise InputError(
            f'Column {names[column]!r} is missing in row {row} (counted from 0), and method="em" '
            'does not support missing values. Use method="gibbs".'
        )
    checks.check_row_count(num_rows, len(names), 1, "diag")
    lowest = np.min(peers.gather(np.fmin.reduce(x, initial=np.inf)), 0)
    highest = np.max(peers.gather(np.fmax.reduce(x, initial=-np.inf)), 0)
    checks.check_ranges(lowest, highest, names)

    chosen = _sample_index(known, len(x), int(peers.sum(len(x))))

    def pooled(values: Any) -> Any:
        if values is None:
            return None
        parts = [np.array(part, values.dtype) for part in peers.gather(values[chosen])]
        return np.concatenate([part.reshape(-1, *values.shape[1:]) for part in parts])

    sample = pooled(x)
    centre, scale = centre_and_scale(sample)
    centre = np.where(scale > 0, centre, np.clip(centre, lowest, highest))
    scale = np.where(scale > 0, scale, highest - lowest)
    standard, standard_sample = (x - centre) / scale, (sample - centre) / scale
    with peers.together():
        checks.check_reach(standard, x, names)
    if {"full", "tied"} & set(options.covariance):
        checks.check_rank(standard if peers.count == 1 else standard_sample, names)
    cells, resolution = find_cells(
        standard, standard_sample, centre, scale, names, num_rows, options, peers
    )
    own, shared = (
        Observed(x, resolution, known),
        Observed(sample, pooled(resolution), pooled(known)),
    )
    return Dataset(
        own,
        shared,
        names,
        named,
        classes,
        num_rows,
        missing_cells,
        lowest,
        highest,
        centre,
        scale,
        cells,
    )


def _sample_index(known: np.ndarray | None, num_rows: int, total_rows: int) -> np.ndarray:
    """This process's share of the subsample, with some rows of each known class."""
    chosen = subsample_index(num_rows, SUBSAMPLE_ROWS * num_rows // total_rows)
    if known is None or len(chosen) == num_rows:
        return chosen
    labelled = [
        np.flatnonzero(known == g)[:_LABELLED_IN_SAMPLE] for g in np.unique(known[known >= 0])
    ]
    return np.unique(np.concatenate([chosen, *labelled]))
