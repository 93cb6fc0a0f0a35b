"""Simulated studies of many designs, for the tests of `compare` and for their benchmark."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

SHARES = np.array([0.3, 0.2, 0.15, 0.12, 0.1, 0.06, 0.04, 0.02, 0.01])
# One cluster halves and two double, which leaves the other shares as they were.
FOLDS = np.array([1, 1, 1, 1, 0.5, 1, 2, 1, 2])
# Of four markers, the first rises by this much in every other cluster. A cell's noise is about 1.
SHIFTS = 0.6 * np.outer(np.arange(9) % 2, [1, 0, 0, 0])
# This cluster is the one that some designs treat unlike the rest.
ODD = 5
CENTRES = 8 * np.c_[np.arange(9) % 3, np.arange(9) // 3]


class Study(NamedTuple):
    """A design, and how its samples vary. The first two conditions are compared.

    Attributes:
        sizes: the number of samples of each condition.
        subject, batch: each sample's, or None.
        spreads: the standard deviation of a sample's log shares and markers, in each condition.
        of_subjects: that of a subject's.
        factor: what multiplies the odd cluster in each sample, if it is unlike the rest.
    """

    sizes: tuple[int, ...]
    subject: np.ndarray | None = None
    batch: np.ndarray | None = None
    spreads: tuple[float, ...] = (0.2, 0.2)
    of_subjects: float = 0.2
    factor: np.ndarray | None = None

    @property
    def condition(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def arguments(self, groups: np.ndarray) -> dict[str, Any]:
        """Return those of `compare`, if the samples have these names."""
        found = {"conditions": self.condition, "pairs": self.subject, "covariates": self.batch}
        return {name: pd.Series(x, groups) for name, x in found.items() if x is not None}

    def variation(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return (samples, *shape). The responses' spreads differ about fivefold, end to end."""
        n = sum(self.sizes)
        subject = np.arange(n) if self.subject is None else self.subject
        of_samples = rng.normal(size=(*shape, n)) * np.take(self.spreads, self.condition)
        of_subjects = rng.normal(0, self.of_subjects, (*shape, n))[..., subject]
        return np.moveaxis(of_samples + of_subjects, -1, 0) * rng.lognormal(0, 0.4, shape)

    def counts(self, has_changes: bool, rng: np.random.Generator) -> np.ndarray:
        """Return (samples, clusters). A sample has from 300 to 3,000 cells."""
        shares = SHARES * np.exp(self.variation(SHARES.shape, rng))
        shares[self.condition == 1] *= FOLDS if has_changes else 1
        shares[:, ODD] *= 1 if self.factor is None else self.factor
        sizes = np.exp(rng.uniform(np.log(300), np.log(3000), len(shares))).astype(int)
        return rng.multinomial(sizes, shares / shares.sum(1, keepdims=True))

    def cells(self, has_changes: bool, rng: np.random.Generator) -> pd.DataFrame:
        """Return the cells, with two columns that tell the clusters and four further markers."""
        counts = self.counts(has_changes, rng)
        sample, z = np.indices(counts.shape).reshape(2, -1).repeat(counts.ravel(), 1)
        centres = self.variation(SHIFTS.shape, rng)
        centres[self.condition == 1] += has_changes * SHIFTS
        markers = pd.DataFrame(centres[sample, z] + rng.gumbel(0, 0.8, (len(z), 4)))
        a, b = rng.normal(CENTRES[z]).T
        return markers.add_prefix("marker").assign(a=a, b=b, sample=sample)


WITH_CHANGES = {
    "4 a side": Study((4, 4)),
    "4 pairs": Study((4, 4), np.arange(8) % 4),
    "8 a side": Study((8, 8)),
    "8 pairs": Study((8, 8), np.arange(16) % 8),
}
WITHOUT_CHANGES = {
    "10 pairs, of which 3 have the cluster": Study(
        (10, 10), np.arange(20) % 10, factor=np.arange(20) % 10 < 3
    ),
    "3 batches, of which 1 has the cluster": Study(
        (9, 9), batch=np.tile(list("abc"), 6), factor=np.arange(18) % 3 == 0
    ),
    "12 against 4 that vary three times as much": Study((12, 4), spreads=(0.2, 0.6), of_subjects=0),
    "4 against 4, beside a quiet third of 10": Study(
        (4, 4, 10), spreads=(0.5, 0.5, 0.1), of_subjects=0
    ),
    "12 against 3, of which one is 8 times too high": Study((12, 3), factor=np.r_[[1] * 14, 8]),
    "6 a side, with a standard deviation of 1": Study((6, 6), spreads=(1, 1), of_subjects=0),
    "3 tubes from each of 8 patients": Study(
        (12, 12), np.arange(24) // 3, spreads=(0.1, 0.1), of_subjects=0.4
    ),
    "12 against 12, with 2 complete pairs": Study((12, 12), np.r_[0:12, 0:2, 12:22]),
}
