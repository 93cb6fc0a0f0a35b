"""Give each component the same label in every draw."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from msal_numpyro.model.parameters import Parameters, each, take

METHODS = ("assignment", "pi")
_PASSES = 3


def find_order(draws: Parameters, method: str, fixed: np.ndarray | None = None) -> np.ndarray:
    """(..., G): in each draw, the component that takes each label. `fixed` ones keep theirs."""
    size = draws.pi.shape[-1]
    free = np.arange(size) if fixed is None else np.flatnonzero(~fixed)
    order = np.tile(np.arange(size), (*draws.pi.shape[:-1], 1))
    if len(free) > 1:
        axes = draws.pi.ndim - 1
        flat = each(lambda value: value.reshape(-1, *value.shape[axes:])[:, free], draws)
        found = _by_assignment(flat) if method == "assignment" else np.argsort(-flat.pi, 1)
        order[..., free] = free[found].reshape(*order.shape[:-1], -1)
    return order


def reorder(values: np.ndarray, order: np.ndarray, axis: int = 0) -> np.ndarray:
    """Apply `order` along an axis of one draw's value."""
    leading = order.ndim - 1
    moved = np.moveaxis(values, leading + axis, leading)
    picked = moved[(*np.indices(order.shape, sparse=True)[:-1], order)]
    return np.moveaxis(picked, leading, leading + axis)


def rename(z: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The rows' components under their new labels."""
    return np.take_along_axis(np.argsort(order, -1).astype(z.dtype), z, -1)


def _by_assignment(draws: Parameters) -> np.ndarray:
    """Match each draw to a reference, which then moves to the centre of the matched draws."""
    draws = each(lambda value: np.asarray(value, float), draws)  # float32 costs overflow
    count, size = draws.pi.shape
    covariance = draws.dispersion
    log_det = np.linalg.slogdet(covariance)[1]
    # The draw in which the smallest component is largest shows each of them at its clearest.
    reference = take(draws, draws.pi.min(1).argmax())
    order = np.tile(np.arange(size), (count, 1))
    for _ in range(_PASSES):
        cost = _cost(draws, covariance, log_det, reference)
        before, order = order, cost.argmin(1)
        for draw in np.flatnonzero((np.sort(order, 1) != np.arange(size)).any(1)):
            order[draw] = linear_sum_assignment(cost[draw].T)[1]
        if (order == before).all():
            break
        reference = each(lambda value: reorder(value, order).mean(0), draws)  # noqa: B023
    return order[:, np.argsort(-reorder(draws.pi, order).mean(0), kind="stable")]


def _cost(
    draws: Parameters, covariance: np.ndarray, log_det: np.ndarray, reference: Parameters
) -> np.ndarray:
    """(draws, G, G of the reference): a divergence of the moments, the apexes and the weights.

    Its logarithm, weighted by pi, keeps an empty component's wild draws from displacing others.
    """
    own = reference.dispersion
    sd = np.sqrt(np.diagonal(own, 0, -2, -1))[..., None]
    precision = np.linalg.pinv(own / sd / sd.mT, hermitian=True) / sd / sd.mT
    divergence = np.tensordot(covariance, precision, ([2, 3], [1, 2])) - draws.mu.shape[-1]
    divergence += np.linalg.slogdet(own)[1] - log_det[..., None]
    for h, metric in enumerate(precision):
        for place, own_place in zip(_places(draws), _places(reference), strict=True):
            gap = place - own_place[h]
            divergence[..., h] += np.einsum("dgj,dgj->dg", gap @ metric, gap)
    divergence += np.log(draws.pi[..., None] / reference.pi) ** 2
    return draws.pi[..., None] * np.log1p(np.nan_to_num(np.maximum(divergence, 0), nan=1e300))


def _places(params: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """About each component's mode, which a blunt one does not have at mu; and its mean."""
    return params.centre - params.alpha * params.spread[..., None] ** 2, params.centre
