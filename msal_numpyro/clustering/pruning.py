"""Reduce a mixture to fewer components, as the start of a smaller one."""

import numpy as np

from msal_numpyro.model.parameters import Parameters

# Two components are apart beyond this Mahalanobis distance, in the mean of their covariances.
# Normal ones then mislabel under 1% of each other's rows, which merging too takes for a gap.
APART = 5.0
# Such a pair gets this penalty, which is far more than any pair loses, since the weights sum to 1.
_PENALTY = 1e6


def pruned(
    params: Parameters, further: np.ndarray, size: int, n_known: int, apart: float
) -> np.ndarray:
    """Return (G,): which of `size` parts each component goes to, or of a few more.

    The pair that loses the least likelihood is joined, again and again (Runnalls, 2007). By that
    loss alone, two small populations would be joined before two pieces of a large one. So pairs
    beyond the distance `apart` go last, and the joining stops early if it comes to them.

    No two of the first `n_known` components are joined, and those keep their positions. `further`
    holds the components' means of any coordinates of categories, whose variances are taken as 1.
    """
    weights = np.maximum(params.pi, np.finfo(float).eps)
    means = params.centre
    further = further.copy()
    covariances = params.dispersion
    log_det = np.linalg.slogdet(covariances).logabsdet

    def pooled(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        share = (weights[first] / (weights[first] + weights[second]))[..., None, None]
        gap = means[first] - means[second]
        between = share * (1 - share) * gap[..., :, None] * gap[..., None, :]
        return share * covariances[first] + (1 - share) * covariances[second] + between

    def loss(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        together = np.linalg.slogdet(pooled(first, second)).logabsdet
        losses = sum(weights[one] * (together - log_det[one]) for one in (first, second))
        squares = np.sum((further[first] - further[second]) ** 2, -1)
        total = weights[first] + weights[second]
        losses += total * np.log1p(weights[first] * weights[second] / total**2 * squares)
        return np.where(second < n_known, np.inf, losses)

    def is_apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gap = (means[first] - means[second])[..., None]
        within = (covariances[first] + covariances[second]) / 2
        return np.sum(gap * np.linalg.solve(within, gap), (1, 2)) > apart**2

    part = np.arange(len(weights))
    losses = np.full((len(part), len(part)), np.inf)
    changed = np.triu_indices(len(part), 1)
    last = np.inf
    for _ in range(len(part) - size):
        losses[changed] = loss(*changed) + _PENALTY * is_apart(*changed)
        if last < _PENALTY / 2 < losses.min():
            break
        last = losses.min()
        first, second = pair = np.array(np.unravel_index(losses.argmin(), losses.shape))
        covariances[first] = pooled(first, second)
        means[first] = np.average(means[pair], 0, weights[pair])
        further[first] = weights[pair] @ further[pair] / weights[pair].sum()
        weights[first] += weights[second]
        log_det[first] = np.linalg.slogdet(covariances[first]).logabsdet
        part[part == second] = first
        losses[second] = np.inf
        losses[:, second] = np.inf
        others = np.setdiff1d(part, first)
        changed = np.minimum(first, others), np.maximum(first, others)
    return np.unique(part, return_inverse=True)[1]
