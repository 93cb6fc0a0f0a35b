"""Undo label switching: give each component the same label in every draw."""

import numpy as np

from msal_numpyro.model.parameters import Parameters, each, take
from msal_numpyro.numerics.partitions import cheapest_assignment

METHODS = ("assignment", "pi")
# The matching nearly always stops changing at the second pass.
_MAX_PASSES = 3
# A chain is checked for switches at this many evenly spaced draws, and as many unusual ones.
_CHECKED_DRAWS = 16


def find_order(draws: Parameters, method: str, fixed: np.ndarray | None = None) -> np.ndarray:
    """Return the component that takes each label in each draw. Labels go by falling weight.

    Args:
        draws: with the leading axes (chains, draws), or (draws,).
        method: "assignment" matches each draw to a reference; "pi" sorts each draw by weight;
            "mean_pi" sorts all draws alike, by mean weight; "none" keeps the labels.
        fixed: (G,), true for the components that keep their labels.

    Returns:
        Integers of the shape of `draws.pi`.
    """
    *leading, n_components = draws.pi.shape
    free = np.arange(n_components) if fixed is None else np.flatnonzero(~fixed)
    order = np.tile(np.arange(n_components), (*leading, 1))
    if len(free) > 1 and method != "none":
        index = np.s_[:] if len(free) == n_components else free
        # Draws of a single chain get an axis of chains, and the fixed components are left out.
        chains = each(lambda v: v.reshape(-1, *v.shape[len(leading) - 1 :])[:, :, index], draws)
        weights = chains.pi if method == "pi" else np.ones_like(chains.pi) * chains.pi.mean((0, 1))
        found = _by_assignment(chains) if method == "assignment" else np.argsort(-weights)
        order[..., free] = free[found].reshape(*leading, -1)
    return order


def reorder(values: np.ndarray, order: np.ndarray, axis: int = 0) -> np.ndarray:
    """Apply `order` to draws of a site. `axis` is the components' axis within one draw."""
    leading = order.ndim - 1
    moved = np.moveaxis(values, leading + axis, leading)
    picked = moved[(*np.indices(order.shape, sparse=True)[:-1], order)]
    return np.moveaxis(picked, leading, leading + axis)


def rename(z: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return draws of the rows' components, (..., n), under the new labels."""
    return np.take_along_axis(np.argsort(order, -1).astype(z.dtype), z, -1)


def _by_assignment(chains: Parameters) -> np.ndarray:
    """Return (chains, draws, G). Most chains never switch, so a few draws are matched first."""
    n_chains, n_draws, _ = chains.pi.shape
    order = None
    if n_draws > 4 * _CHECKED_DRAWS:
        some = _matched(take(chains, (np.arange(n_chains)[:, None], _draws_to_check(chains))))
        if (some == some[:, :1]).all():
            order = np.repeat(some[:, :1], n_draws, 1)
    if order is None:
        order = _matched(chains)
    return order[..., np.argsort(-reorder(chains.pi, order).mean((0, 1)), kind="stable")]


def _draws_to_check(chains: Parameters) -> np.ndarray:
    """Return the draws at which to check each chain for a switch of labels.

    Evenly spaced draws show a lasting switch. Those farthest from the mean show a brief one.
    """
    variances = np.diagonal(chains.sigma, 0, -2, -1)
    further = [one.reshape(*chains.pi.shape, -1) for one in chains.submodel_params.values()]
    features = np.concatenate(
        [chains.centre, np.log(variances), chains.pi[..., None], *further], -1, dtype=float
    )
    squares = (features - features.mean(1, keepdims=True)) ** 2
    distance = np.mean(squares / np.maximum(squares.mean(1, keepdims=True), 1e-300), -1).max(-1)
    even = np.linspace(0, distance.shape[1] - 1, _CHECKED_DRAWS).astype(int)
    return np.hstack([np.tile(even, (len(distance), 1)), np.argsort(distance)[:, -_CHECKED_DRAWS:]])


def _matched(chains: Parameters) -> np.ndarray:
    """Match each draw to a reference, which then moves to the mean of the matched draws."""
    # The costs would overflow in float32.
    draws = each(lambda value: np.asarray(value, float).reshape(-1, *value.shape[2:]), chains)
    covariance = draws.dispersion
    log_det = np.linalg.slogdet(covariance).logabsdet
    # The draw in which the smallest component is largest shows each of them at its clearest.
    reference = take(draws, draws.pi.min(1).argmax())
    order = np.indices(draws.pi.shape)[1]
    for _ in range(_MAX_PASSES):
        previous = order
        order = cheapest_assignment(_cost(draws, covariance, log_det, reference).mT)
        if (order == previous).all():
            break
        reference = each(lambda value: reorder(value, order).mean(0), draws)  # noqa: B023
    return order.reshape(chains.pi.shape)


def _cost(
    draws: Parameters, covariance: np.ndarray, log_det: np.ndarray, reference: Parameters
) -> np.ndarray:
    """Return (draws, G, G of the reference): a divergence of the moments, modes and weights.

    Taking its logarithm and weighting by pi keeps an empty component's wild draws from displacing
    the others.
    """
    p = draws.mu.shape[-1]
    target = reference.dispersion
    sd = np.sqrt(np.diagonal(target, 0, -2, -1))[..., None]
    precision = np.linalg.pinv(target / sd / sd.mT, hermitian=True) / sd / sd.mT
    # This is twice the Kullback-Leibler divergence between normal distributions with these moments,
    # plus a like term for the modes and one for the weights.
    divergence = np.tensordot(covariance, precision, ([2, 3], [1, 2])) - p
    divergence += np.linalg.slogdet(target).logabsdet - log_det[..., None]
    for places, targets in zip(_mode_and_mean(draws), _mode_and_mean(reference), strict=True):
        for h, metric in enumerate(precision):
            gap = places.reshape(-1, p) - targets[h]
            divergence[..., h] += np.einsum("ij,ij->i", gap @ metric, gap).reshape(draws.pi.shape)
    for one in draws.submodels:
        values, others = (params.submodel_params[one.site] for params in (draws, reference))
        for h, metric in enumerate(precision):
            divergence[..., h] += one.divergence(values, others[h], metric)
    divergence += np.log(draws.pi[..., None] / reference.pi) ** 2
    return draws.pi[..., None] * np.log1p(np.nan_to_num(np.maximum(divergence, 0), nan=1e300))


def _mode_and_mean(params: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The mode is only approximate: it moves from mu to the mean as a component becomes normal."""
    return params.centre - params.alpha * params.spread[..., None] ** 2, params.centre
