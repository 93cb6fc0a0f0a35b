"""The probability of a row's censored cells given its exact ones, in NumPy.

Given w, that is the probability of an orthant under a normal distribution. `quadrature.py` gives
the nodes of the integral over w. At each node, the orthant takes one point of the
Geweke-Hajivassiliou-Keane (GHK) simulator, which draws the censored cells one after another, each
beyond its limit. The points come from a lattice, so the result is not random.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.model.moments import infinite_moments_of_w
from msal_numpyro.model.parameters import Parameters, factored, marginal
from msal_numpyro.numerics.component_density import GIGKernel, QuadraticForms

# One censored cell needs no simulation, and these nodes give its probability to about 0.1%.
_NODES_FOR_ONE = 48
# Otherwise each node is also one point of the simulator, and the error is a few percent.
_NODES_FOR_SEVERAL = 128
# These are enough where the errors of many rows or of many draws average out.
ROUGH_NODES = 24


class Censored(NamedTuple):
    """What each component says of n rows with censored cells.

    Attributes:
        log_probability: (..., G, n), of the censored cells given the exact ones.
        mean, variance: (..., G, missing cells, n), of the missing cells given all the others.
            `moments.py` says what they hold if the tails are too heavy for them to exist.
    """

    log_probability: np.ndarray
    mean: np.ndarray | None = None
    variance: np.ndarray | None = None


def given_exact_cells(
    plain: Parameters, x: np.ndarray, sides: np.ndarray, *, moments: bool = False, nodes: int = 0
) -> Censored:
    """Integrate over the censored cells of rows with the same exact, censored and missing columns.

    Args:
        plain: parameters without outliers, which may have leading axes of draws.
        x: (n, p), with the limit in each censored cell and NaN in each missing one.
        sides: (n, p), -1 where the true value lies below x, 1 where above, and otherwise 0.
        moments: whether to work out the mean and the variance of the missing cells too.
        nodes: the number of nodes in w, or 0 for the default.
    """
    found = _at_nodes(plain, x, sides, moments, nodes)
    log_probability = special.logsumexp(found.log_weight, 0)
    if not moments:
        return Censored(log_probability)
    w = found.w[..., None, :]
    hidden = np.stack(found.offsets, -2)
    no_mean, no_variance = (found.keeps_tail & one for one in infinite_moments_of_w(plain))
    probability = np.exp(found.log_weight - log_probability)[..., None, :]
    weights = np.where(no_mean, probability / w, probability)
    mean = np.average(hidden, 0, np.broadcast_to(weights, hidden.shape))
    residual = np.sum(found.root**2, -1)[..., None]
    variance = np.sum(probability * ((hidden - mean) ** 2 + w * residual), 0)
    return Censored(log_probability, found.centre + mean, np.where(no_variance, np.inf, variance))


def draw_missing_cells(
    plain: Parameters, x: np.ndarray, sides: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return (..., G, missing cells, n): a draw in each component, given each row's other cells.

    The arguments are those of `given_exact_cells`. w is drawn from among the nodes.
    """
    found = _at_nodes(plain, x, sides, True, 0 if sides.any() else _NODES_FOR_ONE)
    node = np.argmax(found.log_weight + rng.gumbel(size=found.log_weight.shape), 0, keepdims=True)
    w, *offsets = (np.take_along_axis(one, node, 0)[0] for one in (found.w, *found.offsets))
    noise = found.root @ rng.normal(size=found.centre.shape)
    return found.centre + np.stack(offsets, -2) + np.sqrt(w)[..., None, :] * noise


class _Nodes(NamedTuple):
    """At each node, the missing cells are normal: `centre + offsets + sqrt(w) root noise`.

    Attributes:
        w, log_weight: (nodes, ..., G, n). The weights include the censored cells' probability.
        offsets: an array of that shape for each missing cell.
        keeps_tail: whether w keeps its heavy tail given the row, so that a moment may be infinite.
    """

    w: np.ndarray
    log_weight: np.ndarray
    offsets: list[np.ndarray]
    centre: np.ndarray
    root: np.ndarray
    keeps_tail: np.ndarray


def _at_nodes(
    plain: Parameters, x: np.ndarray, sides: np.ndarray, moments: bool, nodes: int
) -> _Nodes:
    is_censored = sides[0] != 0
    is_missing = np.isnan(x[0])
    n_recorded = int(np.sum(~is_missing))
    n_exact = n_recorded - int(is_censored.sum())
    # With the exact columns first, then the censored and then the missing ones, sigma's Cholesky
    # factor gives the distribution of each cell given those before it.
    order = np.argsort(is_censored + 2 * is_missing, kind="stable")
    if not moments:
        order = order[:n_recorded]
    params = marginal(plain, order.tolist())
    x = x.T[order]
    sides = sides.T[order]
    whitener = factored(params).whitener
    root = np.linalg.cholesky(params.sigma)
    skew = whitener @ params.alpha[..., None]
    gap = x[:n_recorded] - params.mu[..., :n_recorded, None]
    white = whitener[..., :n_recorded, :n_recorded] @ gap
    # This is each cell's regression on the exact cells, without the term in w.
    centre = params.mu[..., None] + root[..., :n_exact] @ white[..., :n_exact, :]

    # The last cell is never drawn, so with only one after the exact cells nothing is simulated.
    nodes = nodes or (_NODES_FOR_ONE if len(x) == n_exact + 1 else _NODES_FOR_SEVERAL)
    of_w = _w_given_cells(params, white, skew, n_exact)
    at_limits = _w_given_cells(params, white, skew, n_recorded)
    w, log_weight = params.mixing.quadrature(of_w, at_limits, nodes, 2 if moments else 0)
    # A cell's offset is its mean less its centre, given w and the cells drawn so far.
    drift = root[..., n_exact:] @ skew[..., n_exact:, :]
    offsets = {j: w * drift[..., j, :] for j in range(n_exact, len(x))}
    root_w = np.sqrt(w)
    for j, points in enumerate(_lattice(nodes, n_recorded - n_exact), n_exact):
        # The weight gains the probability that cell j lies beyond its standardised limit.
        limit = (x[j] - centre[..., j, :] - offsets[j]) / (root_w * root[..., j, j, None])
        log_beyond = special.log_ndtr(-sides[j] * limit)
        log_weight = log_weight + log_beyond
        if j + 1 < len(x):
            # Draw the cell's noise from that tail, by inverting its distribution function.
            log_point = np.log(points).reshape(-1, *[1] * (w.ndim - 1))
            noise = -sides[j] * root_w * special.ndtri_exp(log_point + log_beyond)
            for later in range(j + 1, len(x)):
                offsets[later] = offsets[later] + root[..., later, j, None] * noise
    # Given the row, w keeps its heavy tail only if no cell is exact, and alpha points towards the
    # censored side of every limit.
    keeps_tail = (n_exact == 0) & (sides * params.alpha[..., None] >= 0).all(-2, keepdims=True)
    hidden = [offsets[j] for j in range(n_recorded, len(x))]
    of_missing = centre[..., n_recorded:, :], root[..., n_recorded:, n_recorded:]
    return _Nodes(w, log_weight, hidden, *of_missing, keeps_tail)


def _w_given_cells(
    params: Parameters, white: np.ndarray, skew: np.ndarray, n_cells: int
) -> GIGKernel:
    """Return w's distribution given the first cells, from the whitened `x - mu` and alpha."""
    # Beyond 1e50 standard deviations the nodes no longer move, and the square might overflow.
    delta = np.sum(np.clip(white[..., :n_cells, :], -1e50, 1e50) ** 2, -2)
    forms = QuadraticForms(delta, 0, np.sum(skew[..., :n_cells, :] ** 2, -2), 0)
    values = {name: value[..., None] for name, value in params.family_params.items()}
    return params.mixing.conditional(values, forms, n_cells)


def _lattice(n_points: int, dimensions: int) -> np.ndarray:
    """Return (dimensions, n_points) numbers in (0, 1), in mirrored pairs that lie far apart."""
    primes = [
        n for n in range(2, 20 * dimensions + 6) if all(n % d for d in range(2, int(n**0.5) + 1))
    ]
    # The golden ratio spreads points best. It is made of the root of 5, so that prime is left out.
    steps = np.r_[(5**0.5 - 1) / 2, np.sqrt(np.delete(primes, 2))][:dimensions, None]
    half = (np.arange(1, n_points // 2 + 1) * steps) % 1
    return np.stack([half, 1 - half], -1).reshape(dimensions, n_points // 2 * 2)
