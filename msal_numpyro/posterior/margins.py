"""The distribution function and the quantiles of one column, in each draw."""

import numpy as np

from msal_numpyro.model.censoring import given_exact_cells
from msal_numpyro.model.parameters import Parameters, parts_of
from msal_numpyro.posterior.prediction import in_chunks
from msal_numpyro.tables.limits import check_memory

_NODES, _STEPS = 160, 50


def cdf(draws: Parameters, x: np.ndarray) -> np.ndarray:
    """(values, draws), for draws of a mixture of one column; x is (values,) or of that shape."""
    _check_memory(len(x), draws, copies=2)
    x = np.broadcast_to(x[:, None] if x.ndim == 1 else x, (len(x), len(draws.pi)))

    def of_values(rows: slice) -> np.ndarray:
        parts = parts_of(draws)
        return sum(np.sum(part.pi * _of_components(part, x[rows]), -1) for part in parts)  # type: ignore[return-value]

    nodes = _NODES if draws.mixing.sites else 1
    return np.clip(in_chunks(of_values, len(x), draws.pi.size * nodes, fewest=1), 0, 1)


def quantiles(draws: Parameters, levels: np.ndarray, *, pooled: bool) -> np.ndarray:
    """(levels, draws), by bisection; if `pooled`, (levels, 1), of the mean over the draws."""
    _check_memory(len(levels), draws, copies=3 if pooled else 8)
    centre = np.mean(draws.mu)
    unit = np.sqrt(draws.sigma.min())
    # On this scale, the bracket spans any tail and still resolves the narrowest component.
    low, high = (
        np.full((len(levels), 1 if pooled else len(draws.pi)), end) for end in (-60.0, 60.0)
    )
    for _ in range(_STEPS):
        middle = (low + high) / 2
        reached = cdf(draws, centre + unit * np.sinh(middle))
        above = (reached.mean(1, keepdims=True) if pooled else reached) >= levels[:, None]
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return centre + unit * np.sinh((low + high) / 2)


def _check_memory(num_values: int, draws: Parameters, copies: int) -> None:
    what = f"{num_values:,} values in each of {len(draws.pi)} draw(s)"
    check_memory(copies * num_values * len(draws.pi), what, "Ask for fewer at a time.")


def _of_components(plain: Parameters, x: np.ndarray) -> np.ndarray:
    """(values, draws, G)."""
    gap = np.clip(x[..., None] - plain.mu[..., 0], -1e150, 1e150)
    exact = plain.mixing.cdf(plain.own, gap, plain.alpha[..., 0], plain.sigma[..., 0, 0])
    if exact is not None:
        return exact
    # Each value is the edge of a censored cell, moved to 0.
    moved = Parameters(**vars(plain) | {"mu": -gap[..., None]})
    edge = np.zeros((1, 1))
    return np.exp(given_exact_cells(moved, edge, edge - 1, nodes=_NODES).log_probability[..., 0])
