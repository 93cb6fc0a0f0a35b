"""The probability of a row's censored cells given its exact ones, in NumPy.

Given w, that is an orthant of a normal law. The integral over w is a trapezoid rule in log w, and
at each of its nodes the orthant takes one point of the GHK simulator, from a lattice.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.model.parameters import Parameters, factored, marginal
from msal_numpyro.numerics.density import QuadraticForms

_NODES_FOR_ONE, _NODES_FOR_SEVERAL = 48, 128
# How far the log density of log w falls at the ends. An unlikely cell asks for a large w.
_DEPTH_BELOW, _DEPTH_ABOVE = 12, 24


class Censored(NamedTuple):
    """`log_probability` is (..., G, n); the missing cells' moments are (..., G, cells, n)."""

    log_probability: np.ndarray
    mean: np.ndarray | None = None
    variance: np.ndarray | None = None


def given_exact_cells(
    plain: Parameters, x: np.ndarray, sides: np.ndarray, *, moments: bool = False, nodes: int = 0
) -> Censored:
    """For rows with the same exact, censored and missing columns, under a law with one part.

    `sides` is -1 where the true value lies below x, and 1 where above. `moments` adds those of the
    missing cells.
    """
    cut, missing = sides[0] != 0, np.isnan(x[0])
    seen, count = int(np.sum(~cut & ~missing)), int(cut.sum())
    order = np.argsort(cut + 2 * missing, kind="stable")[: None if moments else seen + count]
    law, x, sides = marginal(plain, order.tolist()), x.T[order], sides.T[order]
    whitener, root = factored(law).whitener, np.linalg.cholesky(law.sigma)
    skew = whitener @ law.alpha[..., None]
    white = whitener[..., :seen, :seen] @ (x[:seen] - law.mu[..., :seen, None])
    centre = law.mu[..., None] + root[..., :seen] @ white

    forms = QuadraticForms(np.sum(white**2, -2), 0, np.sum(skew[..., :seen, :] ** 2, -2), 0)
    values = {name: value[..., None] for name, value in plain.own.items()}
    of_w = plain.mixing.conditional(values, forms, seen)
    nodes = nodes or (_NODES_FOR_ONE if count == 1 and not moments else _NODES_FOR_SEVERAL)
    w, log_weight = _nodes(of_w.order, of_w.phi, np.maximum(of_w.chi, 1e-12), nodes)

    # Each later cell's distance from its centre, as far as the earlier ones have settled it.
    offset = {
        j: w * (root[..., j, None, seen:] @ skew[..., seen:, :])[..., 0, :]
        for j in range(seen, len(x))
    }
    spread = np.sqrt(w)
    for j, points in zip(range(seen, seen + count), _lattice(nodes, count), strict=True):
        edge = (x[j] - centre[..., j, :] - offset[j]) / (spread * root[..., j, j, None])
        log_inside = special.log_ndtr(-sides[j] * edge)
        log_weight = log_weight + log_inside
        if j + 1 < len(x):
            log_point = np.log(points).reshape(-1, *[1] * (w.ndim - 1))
            noise = -sides[j] * spread * special.ndtri_exp(log_point + log_inside)
            for later in range(j + 1, len(x)):
                offset[later] = offset[later] + root[..., later, j, None] * noise
    total = special.logsumexp(log_weight, 0)
    if not moments:
        return Censored(total)
    shares, first = np.exp(log_weight - total)[..., None, :], seen + count
    offsets = np.stack([offset[j] for j in range(first, len(x))], -2)
    mean, free = np.sum(shares * offsets, 0), np.sum(root[..., first:, first:] ** 2, -1)[..., None]
    variance = np.sum(shares * ((offsets - mean) ** 2 + w[..., None, :] * free), 0)
    return Censored(total, centre[..., first:, :] + mean, variance)


def _nodes(
    order: np.ndarray | float, phi: np.ndarray, delta: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """(count, ...): values of w, and their log weights under GIG(order, phi, delta)."""
    larger = np.sqrt(phi * delta + order**2) + np.abs(order)
    rise, fall = (
        np.where(np.asarray(order) >= 0, *two)
        for two in ((larger, phi * delta / larger), (phi * delta / larger, larger))
    )

    def reach(steep: np.ndarray, gentle: np.ndarray, depth: float) -> np.ndarray:
        a, b = 2 * depth / steep, 2 * depth / gentle
        return np.minimum(np.log1p(a + np.sqrt(2 * a)), b + np.sqrt(2 * b))

    t = np.linspace(-reach(fall, rise, _DEPTH_BELOW), reach(rise, fall, _DEPTH_ABOVE), count)
    height = -(rise * (np.expm1(t) - t) + fall * (np.expm1(-t) + t)) / 2
    return rise / phi * np.exp(t), height - np.log(np.exp(height).sum(0))


def _lattice(count: int, dimensions: int) -> np.ndarray:
    """(dimensions, count): points whose neighbours lie far apart, in mirrored pairs."""
    primes = [n for n in range(2, 20 * dimensions) if all(n % d for d in range(2, int(n**0.5) + 1))]
    steps = np.r_[(5**0.5 - 1) / 2, np.sqrt(np.delete(primes, 2))][:dimensions, None]
    half = (np.arange(1, count // 2 + 1) * steps) % 1
    return np.stack([half, 1 - half], -1).reshape(dimensions, -1)
