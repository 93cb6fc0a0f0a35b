"""Tables with planted clusters that anyone would see: `python -m benchmarks.planted`.

A table has 1 to 12 columns, 100 to 50,000 rows, and 1 to 40 clusters. The clusters differ tenfold
in their spreads and fourfold in their sizes, and each has a shape of its own. Half of the tables
also have a few far rows. Some tables also get categories. The study resumes from
benchmarks/results/planted.jsonl, and rewrites its table in the manual.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import linear_sum_assignment

import msal_numpyro as msal
from benchmarks.records import RESULTS, Records, markdown, rewrite_manual

SHAPES = {
    "normal": stats.norm(),
    "skewed": stats.gamma(2),
    "heavy-tailed": stats.t(4),
    "flat": stats.uniform(),
}
# Two centres lie at least this many times the sum of the clusters' largest standard deviations
# apart, which is seven standard deviations for two clusters alike.
_SEPARATION = 3.5
# Anyone would see a cluster of this many rows.
_MIN_ROWS = 20
# A cluster is found if its F1 with one of the labels reaches this. Heavy tails put some rows nearer
# to another cluster than to their own.
_MIN_F1 = 0.85
# Each kind of call has its title, the number of clusters planted, and whether that is given.
_CALLS = {
    "given": ("2 to 40 clusters, with their number given", None, True),
    "chosen": ("the same, with nothing given", None, False),
    "one": ("one cluster, with nothing given", 1, False),
    "mixed-given": ("2 to 8 clusters with categories, and their number given", None, True),
    "mixed-chosen": ("the same, with nothing given", None, False),
    "mixed-one": ("one cluster with irrelevant categories", 1, False),
}
# With this many tables, a rate of 95% has a standard error of two points.
_TABLES = 100
# Tables with categories are fewer, since each width and number of categories compiles anew.
_MIXED_TABLES = 50


class Planted(NamedTuple):
    """The rows, each one's cluster or -1 for a far row, and each cluster's shape."""

    x: np.ndarray | pd.DataFrame
    truth: np.ndarray
    shapes: list[str]

    def is_found_by(self, labels: np.ndarray) -> bool:
        """Return whether the labels give each planted cluster, and no other."""
        k = len(self.shapes)
        distinct, numbers = np.unique(labels, return_inverse=True)
        if len(distinct) != k:
            return False
        is_planted = self.truth >= 0
        counts = np.zeros((k, k))
        np.add.at(counts, (self.truth[is_planted], numbers[is_planted]), 1)
        f1 = 2 * counts / (counts.sum(0) + counts.sum(1, keepdims=True))
        return bool(f1[linear_sum_assignment(-f1)].min() >= _MIN_F1)


def planted_table(
    seed: int,
    n_clusters: int | None = None,
    max_rows: int = 50_000,
    max_columns: int = 12,
    max_clusters: int = 40,
) -> Planted:
    """Return a random table. Unless `n_clusters` is given, it has at least two clusters."""
    rng = np.random.default_rng(seed)
    n_rows = round(stats.loguniform.rvs(100, max_rows, random_state=rng))
    p = int(stats.loguniform.rvs(1, max_columns + 1, random_state=rng))
    most = min(max_clusters, n_rows // _MIN_ROWS)
    k = n_clusters or int(stats.loguniform.rvs(2, most + 1, random_state=rng))
    shares = stats.loguniform.rvs(1, 4, size=k, random_state=rng)
    sizes = _MIN_ROWS + rng.multinomial(n_rows - k * _MIN_ROWS, shares / shares.sum())
    spreads = stats.loguniform.rvs(1, 10, size=k, random_state=rng)
    shapes = rng.choice(list(SHAPES), k).tolist()
    centres = _centres(spreads, p, rng)
    parts = [
        centre + spread * _cluster(shape, size, p, rng)
        for centre, spread, shape, size in zip(centres, spreads, shapes, sizes, strict=True)
    ]
    x = np.concatenate(parts)
    truth = np.repeat(np.arange(k), sizes)

    far = rng.choice(n_rows, rng.integers(2) * rng.integers(1, 5), replace=False)
    x[far] += np.ptp(x, axis=0) * rng.uniform(1, 3, (len(far), p)) * rng.choice([-1, 1], p)
    truth[far] = -1
    order = rng.permutation(n_rows)
    return Planted(x[order], truth[order], shapes)


def with_categories(seed: int, n_clusters: int | None = None) -> Planted:
    """Return a table whose columns of text are categories, of which a twentieth are missing.

    One to four of them are irrelevant. In half of the tables, the largest cluster is also divided
    in two by six more, which each tell the side of nine rows in ten, where no measurement does.
    """
    x, truth, shapes = planted_table(seed, n_clusters, 5000, 6, 7)
    rng = np.random.default_rng([seed, 1])
    columns = {}
    for j in range(rng.integers(1, 5)):
        shares = rng.dirichlet(np.full(rng.integers(2, 7), 3))
        columns[f"irrelevant {j}"] = rng.choice(len(shares), len(x), p=shares)
    largest = np.bincount(truth[truth >= 0]).argmax()
    if len(shapes) > 1 and np.sum(truth == largest) >= 4 * _MIN_ROWS and rng.integers(2):
        is_other = (truth == largest) & (rng.random(len(x)) < 0.5)
        truth = np.where(is_other, len(shapes), truth)
        shapes = [*shapes, shapes[largest]]
        columns |= {f"sign {j}": is_other ^ (rng.random(len(x)) < 0.1) for j in range(6)}
    frame = pd.DataFrame(columns).astype(str).mask(rng.random((len(x), len(columns))) < 0.05)
    return Planted(pd.DataFrame(x).add_prefix("x").join(frame), truth, shapes)


def _centres(spreads: np.ndarray, p: int, rng: np.random.Generator) -> np.ndarray:
    """Move each cluster out from an earlier one until it is clear of all, so that they crowd."""
    centres = np.zeros((1, p))
    for k in range(1, len(spreads)):
        direction = rng.normal(size=p)
        centre = centres[rng.integers(k)].copy()
        needed = _SEPARATION * (spreads[:k] + spreads[k])
        while (np.linalg.norm(centres - centre, axis=1) < needed).any():
            centre += direction / np.linalg.norm(direction)
        centres = np.vstack([centres, centre])
    return centres


def _cluster(shape: str, size: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Return rows around 0, whose standard deviations along random axes are from 0.4 to 1."""
    distribution = SHAPES[shape]
    rows = distribution.rvs((size, p), random_state=rng)
    rows = (rows - distribution.mean()) / distribution.std()
    lengths = np.r_[1, rng.uniform(0.4, 1, p - 1)]
    return rows * lengths @ np.linalg.qr(rng.normal(size=(p, p))).Q


def measure(call: str, seed: int) -> dict[str, Any]:
    """Cluster one table, and return whether its clusters were found."""
    _, n_clusters, is_given = _CALLS[call]
    table = (with_categories if call.startswith("mixed") else planted_table)(seed, n_clusters)
    text = list(pd.DataFrame(table.x).select_dtypes(exclude="number"))
    with warnings.catch_warnings(action="ignore"):
        clusters = msal.cluster(table.x, len(table.shapes) if is_given else None, categorical=text)
    return {
        "shape": table.x.shape,
        "planted": len(table.shapes),
        "clusters": clusters.n_clusters,
        "found": table.is_found_by(clusters.labels),
        "converged": clusters.converged,
    }


def tables(records: Records) -> dict[str, str]:
    """Return the manual's table, by the name of its place in it."""
    rows = []
    for call, (title, *_) in _CALLS.items():
        found = [one for key, one in records.items() if key.split()[0] == call]
        missed = [one["converged"] for one in found if not one["found"]]
        rows.append([title, f"{len(found) - len(missed)} of {len(found)}", sum(missed)])
    return {"planted": markdown(["tables", "all clusters found", "missed, yet `converged`"], rows)}


def main() -> None:
    records = Records(RESULTS / "planted.jsonl")
    for seed in range(_TABLES):
        for call in (one for one in _CALLS if seed < _MIXED_TABLES or "mixed" not in one):
            records.ensure(f"{call} {seed}", measure, call, seed)
    rewrite_manual(tables(records))


if __name__ == "__main__":
    main()
