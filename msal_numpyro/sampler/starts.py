"""Where chains start: varied partitions of the rows, and a score that the pole cannot inflate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics import partitions
from msal_numpyro.tables.scales import centre_and_scale, tamed

_SAME_START = 0.05


class Pilot(NamedTuple):
    """The rows that starts are made from, their known components, and the prior's scale matrix."""

    x: np.ndarray
    known: np.ndarray | None
    ridge: np.ndarray
    size: int
    variant: Variant
    censored: np.ndarray | None = None


def varied_partitions(
    pilot: Pilot, rng: np.random.Generator, few: bool = False
) -> list[np.ndarray]:
    """k-means and trees, standardised and whitened; Gaussian mixtures, and random cells."""
    x, size = tamed(pilot.x), pilot.size
    if size == 1:
        return [np.zeros(len(x), int)]
    views = x, _whitened(x)
    raw, whitened = (partitions.k_means(rows, size, 1 if few else 4, rng) for rows in views)
    trees = np.array([partitions.ward(rows, size) for rows in views])
    random = partitions.nearest_centre(x, partitions.seed_centres(x, size, 4, rng))
    seeds = np.concatenate([raw[:1], whitened[:1], trees, random[2:]])
    found = list(partitions.gaussian_mixture(x, seeds[:3], size, 1e9))
    found += list(partitions.gaussian_mixture(x, seeds[2:3] if few else seeds, size, 1))
    if not few:
        found += list(partitions.gaussian_mixture(x, seeds[[0, 2]], size, 1, diagonal=True))
        found += [*raw, *whitened, *trees, *random[:2]]
    if pilot.known is not None:
        centres = partitions.seed_centres(x, size, 1, rng)
        for g in np.unique(pilot.known[pilot.known >= 0]):
            centres[0, g] = x[pilot.known == g].mean(0)
        found.insert(0, partitions.nearest_centre(x, centres)[0])
    return distinct(pilot, found)


def split_and_merge(
    pilot: Pilot, params: Parameters, rng: np.random.Generator, skip: int
) -> list[np.ndarray]:
    """Give up a component that is little missed; use it to split another, or on ill-fitted rows.

    The `skip` least missed ones have been tried.
    """
    x, size = tamed(pilot.x), pilot.size
    joint = density.log_joint(params, pilot.x, density.nearest_row_distance(*pilot.x.shape))
    total = density.normalise(joint)[1]
    without = [np.where(np.arange(size)[:, None] == g, -np.inf, joint) for g in range(size)]
    found = []
    for freed in np.argsort([-density.normalise(rest)[1].sum() for rest in without])[
        skip : skip + 2
    ]:
        found += _with_one_more(pilot, without[freed].argmax(0), total, freed, rng, x)
    return distinct(pilot, found)


def grown(pilot: Pilot, params: Parameters, rng: np.random.Generator) -> list[np.ndarray]:
    """From a fit with one component fewer."""
    joint = density.log_joint(params, pilot.x, density.nearest_row_distance(*pilot.x.shape))
    total, x = density.normalise(joint)[1], tamed(pilot.x)
    return _with_one_more(pilot, joint.argmax(0), total, pilot.size - 1, rng, x)


def _with_one_more(
    pilot: Pilot,
    labels: np.ndarray,
    total: np.ndarray,
    free: int,
    rng: np.random.Generator,
    x: np.ndarray,
) -> list[np.ndarray]:
    """Spend a `free` component on halving another, or on the rows of least `total` log density."""
    counts, found = np.bincount(labels, minlength=pilot.size), []
    misfit = np.bincount(labels, total, pilot.size) / np.maximum(counts, 1)
    ranked = [g for g in np.argsort(misfit) if counts[g] > 3]
    for g in dict.fromkeys([*ranked[:2], *sorted(ranked, key=lambda g: -counts[g])[:1]]):
        rows = np.flatnonzero(labels == g)
        for view in (x[rows], _whitened(x[rows]))[: 1 + (len(rows) > 4 * x.shape[1] > 4)]:
            found.append(labels.copy())
            found[-1][rows[partitions.k_means(view, 2, 1, rng)[0] == 1]] = free
    labels[_tightest_group(x, np.argsort(total)[: max(len(x) // 20, 4)])] = free
    return [*found, labels]


def distinct(pilot: Pilot, found: list[np.ndarray]) -> list[np.ndarray]:
    """The partitions that differ, made to agree with the known labels."""
    kept: list[np.ndarray] = []
    for labels in found:
        if pilot.known is not None:
            given = pilot.known >= 0
            names = partitions.best_match(labels[given], pilot.known[given], pilot.size)
            labels = np.where(given, pilot.known, names[labels])
        if all(partitions.difference(labels, other, pilot.size) > _SAME_START for other in kept):
            kept.append(labels)
    return kept


def from_partition(pilot: Pilot, labels: np.ndarray, rng: np.random.Generator) -> Parameters:
    """Rough estimates by moments, with the apex nudged so that it is not on a row."""
    x, size = np.where(np.isnan(pilot.x), centre_and_scale(pilot.x)[0], pilot.x), pilot.size
    counts = np.bincount(labels, minlength=size)
    centres, pulls, scatter = [], [], []
    for g in range(size):
        rows = x[labels == g] if counts[g] else x[rng.integers(len(x), size=1)]
        centres.append(np.median(rows, 0))
        gap = rows - centres[-1]
        reach = 30 * np.maximum(np.median(np.abs(gap), 0), np.sqrt(np.diag(pilot.ridge)))
        gap = np.clip(gap, -reach, reach)
        pulls.append(gap.mean(0))
        scatter.append((gap - pulls[-1]).T @ (gap - pulls[-1]))
    # A few rows in many columns lean on the common shape.
    p = x.shape[1]
    common = np.sum(scatter, 0) / len(x) + (1e-9 if len(x) > 3 * p else 0.1) * pilot.ridge
    lent = np.minimum(p * p / (counts + 1), p)[:, None, None]
    sigma = (scatter + lent * common) / (counts[:, None, None] + lent)
    # The medians of a slanting cluster's columns can lie far outside it.
    pull = np.array(pulls)
    length = np.sqrt(
        np.sum(pull * np.linalg.solve(sigma, pull[..., None])[..., 0], 1, keepdims=True)
    )
    alpha = 2 * pull / np.maximum(length, 1)
    nudge = 0.05 * (np.linalg.cholesky(sigma) @ rng.normal(size=(size, p, 1)))[..., 0]
    mu = centres + pull - alpha + nudge
    pi = (counts + 1) / (len(x) + size)
    return pilot.variant.parameters(pi, mu, alpha, sigma)


def disperse(params: Parameters, num_rows: int, rng: np.random.Generator) -> Parameters:
    """Push each parameter some two or three posterior standard deviations at random."""
    size, p = params.mu.shape
    reach = np.minimum(3 / np.sqrt(params.pi * num_rows), 0.5 / np.sqrt(p))[:, None]
    step, skew = (np.linalg.cholesky(params.sigma) @ rng.normal(size=(2, size, p, 1)))[..., 0]
    pi = params.pi * np.exp(reach[:, 0] * rng.normal(size=size))
    pushed = {
        "pi": pi / pi.sum(),
        "mu": params.mu + reach * step,
        "alpha": params.alpha + reach * (skew - step),
        "sigma": params.sigma * np.exp(reach * rng.normal(size=(size, 1)))[..., None],
    }
    return replace(params, **pushed)


def score(pilot: Pilot, params: Parameters) -> tuple[float, np.ndarray]:
    """The log-likelihood with the pole cut off, and the partition."""
    floor = density.nearest_row_distance(*pilot.x.shape)
    joint = density.restrict(density.log_joint(params, pilot.x, floor, pilot.censored), pilot.known)
    return float(density.normalise(joint)[1].sum()), joint.argmax(0)


def _whitened(x: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
    return (x - x.mean(0)) @ vectors / np.sqrt(np.maximum(values, 1e-12))


def _tightest_group(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The quarter of these rows that lie closest together."""
    lengths = np.sum(x[rows] ** 2, 1)
    distance = lengths + lengths[:, None] - 2 * x[rows] @ x[rows].T
    count = max(len(rows) // 4, 2)
    return rows[np.argsort(distance[np.sort(distance, 1)[:, count - 1].argmin()])[:count]]
