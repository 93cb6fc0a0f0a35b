"""The steps at which hosts pool what they know of their rows, before any chain runs."""

from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.tables import ties
from msal_numpyro.tables.labels import known_classes
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.rounding import TieCounts
from msal_numpyro.tables.scales import SUBSAMPLE_ROWS, subsample_index

_LABELLED_IN_SAMPLE = 20


class Overview(NamedTuple):
    """Of all hosts' rows. `num_rows` leaves out those that hold nothing, and `length` does not."""

    classes: list[Any]
    length: int
    num_rows: int
    missing_cells: int
    censored_cells: int
    unlabelled: int
    lowest: np.ndarray
    highest: np.ndarray


def gather_overview(
    peers: Peers, rows: Observed, codes: np.ndarray | None, distinct: list[Any]
) -> tuple[Overview, np.ndarray | None]:
    """Also turns `codes`, which index this host's `distinct` labels, into indices of classes."""
    x, censored = rows.x, 0 if rows.censored is None else np.count_nonzero(rows.censored)
    classes = known_classes([name for part in peers.gather(distinct) for name in part])
    known, unlabelled, missing = None, len(x), np.isnan(x)
    if codes is not None and classes:
        position = {name: index for index, name in enumerate(classes)}
        numbers = np.array([position.get(name, -1) for name in distinct] + [-1], np.int32)
        known, unlabelled = numbers[codes], int(np.sum(numbers[rows.known] < 0))
    counts = np.array([len(x), np.sum(~missing.all(1)), missing.sum(), censored, unlabelled])
    own = counts, np.fmin.reduce(x, initial=np.inf), np.fmax.reduce(x, initial=-np.inf)
    counts, lowest, highest = map(np.array, zip(*peers.gather(own), strict=True))
    length, num_rows, gaps, censored, unlabelled = counts.sum(0).tolist()
    overview = Overview(
        classes, length, num_rows, gaps, censored, unlabelled, lowest.min(0), highest.max(0)
    )
    return overview, known


def sample_index(known: np.ndarray | None, num_rows: int, total_rows: int) -> np.ndarray:
    """This host's share of the subsample, with some rows of each known class."""
    chosen = subsample_index(num_rows, SUBSAMPLE_ROWS * num_rows // total_rows)
    if known is None or len(chosen) == num_rows:
        return chosen
    labelled = [
        np.flatnonzero(known == g)[:_LABELLED_IN_SAMPLE] for g in np.unique(known[known >= 0])
    ]
    return np.unique(np.concatenate([chosen, *labelled]))


def gather_sample(peers: Peers, values: Any, chosen: np.ndarray) -> Any:
    """The chosen rows of every host; None for None."""
    if values is None:
        return None
    parts = [np.array(part, values.dtype) for part in peers.gather(values[chosen])]
    return np.concatenate([part.reshape(-1, *values.shape[1:]) for part in parts])


def gather_ties(peers: Peers, own: ties.Ties) -> TieCounts:
    """Rows that repeat across hosts go unseen."""
    copies, largest, explained = np.array(peers.gather([own.copies.sum(), *own[1:]])).T
    return TieCounts(int(copies.sum()), int(largest.max()), bool(explained.all()))
