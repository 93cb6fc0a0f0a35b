"""Reduce a mixture to fewer components, as the start of a smaller one."""

import numpy as np

from msal_numpyro.model.parameters import Parameters

# Two components are apart beyond this Mahalanobis distance, in the mean of their covariances.
# Normal ones then mislabel under 1% of each other's rows, which merging too takes for a gap.
APART = 5.0


def pruned(
    params: Parameters,
    further: np.ndarray,
    observed: np.ndarray,
    size: int,
    n_known: int,
    apart: float,
) -> np.ndarray:
    """Return (G,): which of `size` parts each component goes to, or of a few more.

    The pair that loses the least likelihood is joined, again and again (Runnalls, 2007). By that
    loss alone, two small populations would be joined before two pieces of a large one. So pairs
    beyond the distance `apart` go last. The joining stops early if it comes to them after others.

    No two of the first `n_known` components are joined, and those keep their positions. `further`
    holds the components' means of any coordinates of categories, whose variances are taken as 1.
    `observed`, (G, p), is the fraction of each component's rows that have each column.
    """
    weights = np.maximum(params.pi, np.finfo(float).eps)
    means = params.centre
    further = further.copy()
    observed = observed.copy()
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
        # Where its rows lack a column, a component may have drifted anywhere.
        is_shared = np.minimum(observed[first], observed[second]) > 1 / 2
        gap = np.where(is_shared, means[first] - means[second], 0)[..., None]
        within = (covariances[first] + covariances[second]) / 2
        within = np.where(is_shared[:, None] & is_shared[..., None], within, np.eye(len(means.T)))
        return np.sum(gap * np.linalg.solve(within, gap), (1, 2)) > apart**2

    part = np.arange(len(weights))
    losses = np.full((len(part), len(part)), np.inf)
    are_apart = np.zeros(losses.shape, bool)
    changed = np.triu_indices(len(part), 1)
    last_was_near = False
    for _ in range(len(part) - size):
        losses[changed] = loss(*changed)
        are_apart[changed] = is_apart(*changed)
        near_losses = np.where(are_apart, np.inf, losses)
        if near_losses.min() < np.inf:
            best = near_losses.argmin()
            last_was_near = True
        elif last_was_near:
            break
        else:
            best = losses.argmin()
        first, second = pair = np.array(np.unravel_index(best, losses.shape))
        covariances[first] = pooled(first, second)
        for values in (means, further, observed):
            values[first] = weights[pair] @ values[pair] / weights[pair].sum()
        weights[first] += weights[second]
        log_det[first] = np.linalg.slogdet(covariances[first]).logabsdet
        part[part == second] = first
        losses[second] = np.inf
        losses[:, second] = np.inf
        others = np.setdiff1d(part, first)
        changed = np.minimum(first, others), np.maximum(first, others)
    return np.unique(part, return_inverse=True)[1]
