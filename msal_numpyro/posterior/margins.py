"""The distribution function and the quantiles of one column, in each draw."""

from dataclasses import replace

import numpy as np

from msal_numpyro.data.capacity import check_memory
from msal_numpyro.model.censored_probability import given_exact_cells
from msal_numpyro.model.parameters import Parameters, parts_of
from msal_numpyro.numerics.bisection import bisect
from msal_numpyro.posterior.prediction import in_chunks

# The nodes of the integral over w, for a family whose distribution function has no closed form.
_NODES = 160
# This many halvings narrow a quantile's bracket of 120 to about 1e-13.
_BISECTIONS = 50


def cdf(draws: Parameters, x: np.ndarray) -> np.ndarray:
    """Return (values, draws), for draws of a one-column mixture. x is (values,) or that shape."""
    _check_memory(len(x), draws, copies=2)
    x = np.broadcast_to(x[:, None] if x.ndim == 1 else x, (len(x), len(draws.pi)))

    def of_values(rows: slice) -> np.ndarray:
        parts = parts_of(draws)
        return sum(np.sum(part.pi * _of_components(part, x[rows]), -1) for part in parts)  # type: ignore[return-value]

    nodes = _NODES if draws.mixing.sites else 1
    return np.clip(in_chunks(of_values, len(x), draws.pi.size * nodes, min_rows=1), 0, 1)


def quantiles(draws: Parameters, levels: np.ndarray, *, pooled: bool) -> np.ndarray:
    """Return (levels, draws); or, if `pooled`, (levels, 1) for the mean of the draws' `cdf`."""
    _check_memory(len(levels), draws, copies=3 if pooled else 8)
    centre = np.mean(draws.mu)
    unit = np.sqrt(draws.sigma.min())

    def is_below(position: np.ndarray) -> np.ndarray:
        reached = cdf(draws, centre + unit * np.sinh(position))
        return (reached.mean(1, keepdims=True) if pooled else reached) < levels[:, None]

    # The bisection is on an arcsinh scale, which spans any tail and resolves the narrowest peak.
    end = np.full((len(levels), 1 if pooled else len(draws.pi)), 60.0)
    return centre + unit * np.sinh(np.mean(bisect(is_below, -end, end, _BISECTIONS), 0))


def _check_memory(num_values: int, draws: Parameters, copies: int) -> None:
    what = f"{num_values:,} values in each of {len(draws.pi)} draw(s)"
    check_memory(copies * num_values * len(draws.pi), what, "Ask for fewer at a time.")


def _of_components(plain: Parameters, x: np.ndarray) -> np.ndarray:
    """Return (values, draws, G): the distribution function of each component."""
    gap = np.clip(x[..., None] - plain.mu[..., 0], -1e150, 1e150)
    exact = plain.mixing.cdf(plain.family_params, gap, plain.alpha[..., 0], plain.sigma[..., 0, 0])
    if exact is not None:
        return exact
    # This is the probability of a cell censored from below at x. Shifting mu by -x puts every
    # value's limit at 0, so that one row serves them all.
    shifted = replace(plain, mu=-gap[..., None])
    limit = np.zeros((1, 1))
    below = np.full((1, 1), -1.0)
    return np.exp(given_exact_cells(shifted, limit, below, nodes=_NODES).log_probability[..., 0])
