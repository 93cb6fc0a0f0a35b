"""Where chains start: varied partitions of the rows, and rough parameters for each.

A partition is an array of shape (n,) that gives each row's component. All of this runs in NumPy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.neighbours import squared_distances
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.standardisation import centre_and_scale, winsorised
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics import partitions

# Partitions whose components all differ by less than this Jaccard distance lead to the same mode.
_MIN_DIFFERENCE = 0.05
# Pooling each covariance with this many pseudo-observations of the common one outweighs any table,
# and so ties the covariances.
_TIED = 1e9
# Residuals are clipped at this multiple of the median absolute residual, so that one gross outlier
# cannot determine a sigma.
_MAX_RESIDUAL = 30
# Starts are only ranked, so this few nodes will do for the integral over censored cells.
NODES = 12


class SearchData(NamedTuple):
    """The rows from which starts are made, and the model that they are for.

    Attributes:
        x: (n, p), with NaN in a missing cell and the limit in a censored one.
        known: (n,), each row's component or -1 where it is unknown; None if all are unknown.
        scale_matrix: (p, p), a typical sigma, such as the prior's. It keeps the starts regular.
        censored: (n, p), -1 or 1 where the true value is below or above `x`; or None.
        further: the data of the variant's submodels, by the names of their fields.
    """

    x: np.ndarray
    known: np.ndarray | None
    scale_matrix: np.ndarray
    n_components: int
    variant: Variant
    censored: np.ndarray | None = None
    further: dict[str, np.ndarray] = {}  # noqa: RUF012

    @property
    def coordinates(self) -> np.ndarray:
        """The standardised rows, with whatever k-means should see of the submodels' data."""
        x = winsorised(self.x)
        submodels = self.variant.submodels
        return np.hstack([x, *(one.coordinates(x, self.further[one.field]) for one in submodels)])


def varied_partitions(
    data: SearchData, rng: np.random.Generator, few: bool = False
) -> list[np.ndarray]:
    """Return distinct partitions from many quick methods, since no one method suits every table.

    The methods are k-means and Ward's linkage, each on standardised and on whitened rows;
    assignment to the nearest of some random rows; and tied, full and diagonal Gaussian mixtures
    started from those. If some rows are labelled, assignment to the nearest class mean comes first.
    With `few`, only that and four of the Gaussian mixtures are returned.
    Each submodel adds its own.
    """
    x = winsorised(data.x)
    n_components = data.n_components
    if n_components == 1:
        return [np.zeros(len(x), int)]
    views = [x, whitened(x)]
    plain, white = (partitions.k_means(v, n_components, 1 if few else 4, rng) for v in views)
    trees = np.array([partitions.ward(view, n_components) for view in views])
    random = partitions.nearest_centre(x, partitions.seed_centres(x, n_components, 4, rng))
    seeds = np.concatenate([plain[:1], white[:1], trees, random[2:]])
    found = list(partitions.gaussian_mixture(x, seeds[:3], n_components, _TIED))
    found += list(partitions.gaussian_mixture(x, seeds[2:3] if few else seeds, n_components, 1))
    if not few:
        found += list(partitions.gaussian_mixture(x, seeds[[0, 2]], n_components, 1, diagonal=True))
        found += [*plain, *white, *trees, *random[:2]]
    for one in data.variant.submodels:
        found += one.partitions(x, data.further[one.field], n_components, rng)
    if data.known is not None:
        centres = partitions.seed_centres(x, n_components, 1, rng)
        for g in np.unique(data.known[data.known >= 0]):
            centres[0, g] = x[data.known == g].mean(0)
        found.insert(0, partitions.nearest_centre(x, centres)[0])
    return distinct(data, found)


def split_and_merge(
    data: SearchData, params: Parameters, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return distinct partitions that remove a component of `params` and re-create it elsewhere.

    Components are ranked by how little log-likelihood is lost without them. Each of the first two
    in turn has its rows merged into the other components, and is then given new rows by
    `_births`. Each submodel adds its own rearrangements.
    """
    log_joint = _unrestricted(data, params)
    _, log_density = mixture_density.normalise(log_joint)
    components = np.arange(data.n_components)
    without = [np.where(components[:, None] == g, -np.inf, log_joint) for g in components]
    ranked = np.argsort([-mixture_density.normalise(rest)[1].sum() for rest in without])
    found = []
    for new in ranked[:2]:
        found += _births(data, without[new].argmax(0), log_density, new, rng)
    labels = log_joint.argmax(0)
    for one in data.variant.submodels:
        found += one.rearranged(data.further[one.field], labels, data.n_components, rng)
    return distinct(data, found)


def grown(data: SearchData, params: Parameters, rng: np.random.Generator) -> list[np.ndarray]:
    """Return partitions that add components to `params`, which has fewer than `data` asks.

    The first is added by `_births`, and any further one by halving the largest part.
    """
    log_joint = _unrestricted(data, params)
    _, log_density = mixture_density.normalise(log_joint)
    found = _births(data, log_joint.argmax(0), log_density, len(params.pi), rng)
    x = data.coordinates
    for labels in found:
        for new in range(len(params.pi) + 1, data.n_components):
            rows = np.flatnonzero(labels == np.bincount(labels).argmax())
            labels[rows[partitions.k_means(x[rows], 2, 1, rng)[0] == 1]] = new
    return found


def distinct(data: SearchData, found: list[np.ndarray]) -> list[np.ndarray]:
    """Make each partition agree with the known labels, and drop those much like an earlier one."""
    kept: list[np.ndarray] = []
    for labels in found:
        if data.known is not None:
            is_known = data.known >= 0
            names = partitions.best_match(labels[is_known], data.known[is_known], data.n_components)
            labels = np.where(is_known, data.known, names[labels])
        differences = (partitions.difference(labels, other, data.n_components) for other in kept)
        if all(difference > _MIN_DIFFERENCE for difference in differences):
            kept.append(labels)
    return kept


def from_partition(data: SearchData, labels: np.ndarray, rng: np.random.Generator) -> Parameters:
    """Return rough parameters from the moments of each part. An empty part takes a random row."""
    x = data.x
    if np.isnan(x).any():
        x = np.where(np.isnan(x), centre_and_scale(x)[0], x)
    n_rows, p = x.shape
    counts = np.bincount(labels, minlength=data.n_components)
    further = {
        one.site: one.estimate(x, data.further[one.field], np.eye(data.n_components)[labels])
        for one in data.variant.submodels
    }
    if (slopes := further.get(Regression.site)) is not None:
        x = x - np.einsum("nk,nkp->np", data.further[Regression.field], slopes[labels])
    parts = [
        x[labels == g] if count else x[rng.integers(n_rows, size=1)]
        for g, count in enumerate(counts)
    ]
    min_spread = np.sqrt(np.diag(data.scale_matrix))
    moments = [_robust_moments(rows, min_spread) for rows in parts]
    median, offset, scatter = map(np.array, zip(*moments, strict=True))

    # A component with few rows for its number of columns has its sigma shrunk towards the pooled
    # covariance, with the weight of up to p rows.
    common = scatter.sum(0) / n_rows + (1e-9 if n_rows > 3 * p else 0.1) * data.scale_matrix
    borrowed = np.minimum(p * p / (counts + 1), p)[:, None, None]
    sigma = (scatter + borrowed * common) / (counts[:, None, None] + borrowed)

    # The skewness alpha is taken as twice the mean less the median. The column medians of a cluster
    # with correlated columns can lie far outside it, so that difference is first capped at a
    # Mahalanobis length of 1.
    squared_length = np.sum(offset * np.linalg.solve(sigma, offset[..., None])[..., 0], 1)
    alpha = 2 * offset / np.maximum(np.sqrt(squared_length), 1)[:, None]
    # A little noise keeps mu off the rows, where the density can be infinite.
    noise = 0.05 * (np.linalg.cholesky(sigma) @ rng.normal(size=(*alpha.shape, 1)))[..., 0]
    pi = (counts + 1) / (n_rows + data.n_components)
    return data.variant.parameters(pi, median + offset - alpha + noise, alpha, sigma, **further)


def disperse(params: Parameters, n_rows: int, rng: np.random.Generator) -> Parameters:
    """Move each parameter at random, by two or three of its posterior standard deviations."""
    n_components, p = params.mu.shape
    step_size = np.minimum(3 / np.sqrt(params.pi * n_rows), 0.5 / np.sqrt(p))[:, None]
    noise = np.linalg.cholesky(params.sigma) @ rng.normal(size=(2, n_components, p, 1))
    of_mu, of_mean = step_size * noise[..., 0]
    pi = params.pi * np.exp(step_size[:, 0] * rng.normal(size=n_components))
    return replace(
        params,
        pi=pi / pi.sum(),
        mu=params.mu + of_mu,
        alpha=params.alpha + of_mean - of_mu,
        sigma=params.sigma * np.exp(step_size * rng.normal(size=(n_components, 1)))[..., None],
    )


def capped_log_joint(data: SearchData, params: Parameters) -> np.ndarray:
    """Return each row's log density in each component plus log pi, with the singularity capped."""
    floor = mixture_density.nearest_row_distance(*data.x.shape)
    rows = Observed(data.x, None, data.known, data.censored, **data.further)
    return mixture_density.joint_of_rows(params, rows, floor, NODES)


def _unrestricted(data: SearchData, params: Parameters) -> np.ndarray:
    """New partitions ignore the known labels, and take a censored cell at its limit."""
    return capped_log_joint(data._replace(known=None, censored=None), params)


def _births(
    data: SearchData,
    labels: np.ndarray,
    log_density: np.ndarray,
    new: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Return partitions that give rows to the component `new`, which has none in `labels`.

    It takes half of one of the two worst-fitting components, or half of the largest, or a tight
    group among the twentieth of the rows that have the lowest `log_density`.
    """
    x = data.coordinates
    n_rows, p = x.shape
    counts = np.bincount(labels, minlength=data.n_components)
    mean_log_density = np.bincount(labels, log_density, data.n_components) / np.maximum(counts, 1)
    worst_first = [g for g in np.argsort(mean_log_density) if counts[g] > 3]
    largest = sorted(worst_first, key=lambda g: -counts[g])[:1]
    groups = []
    for g in dict.fromkeys(worst_first[:2] + largest):
        rows = np.flatnonzero(labels == g)
        can_whiten = p > 1 and len(rows) > 4 * p
        for view in [x[rows], whitened(x[rows])] if can_whiten else [x[rows]]:
            groups.append(rows[partitions.k_means(view, 2, 1, rng)[0] == 1])
    groups.append(_tightest_group(x, np.argsort(log_density)[: max(n_rows // 20, 4)]))
    return [np.where(np.isin(np.arange(n_rows), group), new, labels) for group in groups]


def _robust_moments(rows: np.ndarray, min_spread: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the median, the winsorised mean less the median, and the winsorised scatter matrix."""
    median = _medians(rows)
    bound = _MAX_RESIDUAL * np.maximum(_medians(np.abs(rows - median)), min_spread)
    residuals = np.clip(rows - median, -bound, bound)
    offset = residuals.mean(0)
    return median, offset, (residuals - offset).T @ (residuals - offset)


def _medians(rows: np.ndarray) -> np.ndarray:
    """On a few hundred rows, sorting is several times as quick as `np.median`."""
    ordered = np.sort(rows, 0)
    return (ordered[(len(rows) - 1) // 2] + ordered[len(rows) // 2]) / 2


def whitened(x: np.ndarray) -> np.ndarray:
    """Return the rows with the identity as their covariance."""
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
    return (x - x.mean(0)) @ vectors / np.sqrt(np.maximum(values, 1e-12))


def _tightest_group(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the quarter of these rows that lie closest around one of them."""
    distance = squared_distances(x[rows], x[rows])
    count = max(len(rows) // 4, 2)
    middle = np.sort(distance, 1)[:, count - 1].argmin()
    return rows[np.argsort(distance[middle])[:count]]
