"""The steps at which hosts pool what they know of their rows, before any chain runs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data import neighbours, ties
from msal_numpyro.data.known_labels import Label, known_classes
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.rounding import TieCounts
from msal_numpyro.data.standardisation import SUBSAMPLE_ROWS, subsample_index
from msal_numpyro.runtime.hosts import Peers

# The subsample gets this many rows of each known class or group, enough to start a component.
_MIN_IN_SAMPLE = 20


class Overview(NamedTuple):
    """A summary of the rows of all hosts.

    Attributes:
        classes: the known classes.
        length: the number of rows.
        num_rows: the number of rows that hold at least one value.
        missing_cells, censored_cells: the numbers of such cells.
        unlabelled: the number of rows whose class is unknown.
        lowest, highest: each column's extremes, of shape (p,).
    """

    classes: list[Label]
    length: int
    num_rows: int
    missing_cells: int
    censored_cells: int
    unlabelled: int
    lowest: np.ndarray
    highest: np.ndarray


def gather_overview(
    peers: Peers, rows: Observed, codes: np.ndarray | None, distinct: list[Label]
) -> tuple[Overview, np.ndarray | None]:
    """Summarise all hosts' rows, and agree on the known classes.

    Args:
        peers: the hosts.
        rows: this host's rows, with counted rows repeated.
        codes: for each row as it was given, its index into `distinct`, or -1.
        distinct: the labels that occur on this host.

    Returns:
        The summary, and `codes` as indices into its classes, or None if no class is known.
    """
    classes = known_classes([name for part in peers.gather(distinct) for name in part])
    known = None
    unlabelled = len(rows.x)
    if codes is not None and classes:
        position = {name: index for index, name in enumerate(classes)}
        # The last entry maps the code -1 to itself.
        numbers = np.array([position.get(name, -1) for name in distinct] + [-1], np.int32)
        known = numbers[codes]
        unlabelled = int(np.sum(numbers[rows.known] < 0))
    missing = np.isnan(rows.x)
    censored = 0 if rows.censored is None else np.count_nonzero(rows.censored)
    # The counts are in the order of the fields of `Overview`.
    local = (
        np.array([len(rows.x), np.sum(~rows.is_blank), missing.sum(), censored, unlabelled]),
        np.fmin.reduce(rows.x, initial=np.inf),
        np.fmax.reduce(rows.x, initial=-np.inf),
    )
    counts, lowest, highest = map(np.array, zip(*peers.gather(local), strict=True))
    return Overview._make([classes, *counts.sum(0).tolist(), lowest.min(0), highest.max(0)]), known


def sample_index(rows: Observed, size: int = SUBSAMPLE_ROWS) -> np.ndarray:
    """Return the positions of `size` random rows, and of a few more from whatever is rare.

    That is each known class, each group, and any small population that lies apart from the rest.
    """
    chosen = [subsample_index(len(rows.x), size)]
    if len(rows.x) <= size:
        return chosen[0]
    chosen += [first_of_each(rows.known, size), first_of_each(rows.group, size)]
    if len(rows.x) > 2 * max(size, SUBSAMPLE_ROWS):
        chosen += neighbours.small_populations(rows.x)
    return np.unique(np.concatenate(chosen))


def first_of_each(codes: np.ndarray | None, size: int = SUBSAMPLE_ROWS) -> np.ndarray:
    """Return the positions of a few rows of each class or group, and of at most `size` in all."""
    if codes is None:
        return np.zeros(0, int)
    position_within = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    at_least = max(min(_MIN_IN_SAMPLE, size // (codes.max() + 2)), 1)
    return np.flatnonzero((codes >= 0) & (position_within < at_least))


def gather_sample(peers: Peers, values: np.ndarray | None, chosen: np.ndarray) -> np.ndarray | None:
    """Join the `chosen` rows of every host's `values`. None stays None."""
    if values is None:
        return None
    parts = [np.array(part, values.dtype) for part in peers.gather(values[chosen])]
    return np.concatenate([part.reshape(-1, *values.shape[1:]) for part in parts])


def gather_ties(peers: Peers, local: ties.Ties) -> TieCounts:
    """Pool the hosts' ties. A row that repeats only on another host is not noticed."""
    copies, largest, explained = np.array(peers.gather([local.copies.sum(), *local[1:]])).T
    return TieCounts(int(copies.sum()), int(largest.max()), bool(explained.all()))
