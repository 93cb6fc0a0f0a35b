"""What the draws say of each row, a chunk of rows at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters, flattened, margin, take
from msal_numpyro.model.variants import law_of
from msal_numpyro.tables.limits import count_cores
from msal_numpyro.tables.observed import Observed

_CHUNK_NUMBERS = 2**18


def in_chunks(
    function: Callable[[slice], np.ndarray], num_rows: int, width: int, fewest: int = 256
) -> np.ndarray:
    """Join the function's values, rows first, over chunks whose temporaries stay small."""
    step = max(_CHUNK_NUMBERS // width, fewest)
    first = function(slice(0, step))
    result = np.empty((num_rows, *first.shape[1:]))
    result[:step] = first

    def fill(start: int) -> None:
        result[start : start + step] = function(slice(start, start + step))

    if num_rows > step:
        pool = ThreadPoolExecutor(min(count_cores(), 8))
        try:
            list(pool.map(fill, range(step, num_rows, step)))
        finally:
            pool.shutdown(cancel_futures=True)
    return result


def representative(draws: Parameters, num_rows: int) -> Parameters:
    """Evenly spaced draws to average over; fewer for long tables, whose posteriors are narrow."""
    flat = flattened(draws)
    count = min(int(np.clip(2e6 // num_rows, 16, 128)), len(flat.pi))
    return take(flat, np.linspace(0, len(flat.pi) - 1, count).astype(int))


def memberships(draws: Parameters, observed: Observed) -> np.ndarray:
    """(n, parts, G): each row's probabilities of each part of each component."""
    x, known = observed.x, observed.known

    def average(rows: slice) -> np.ndarray:
        parts = density.log_parts(draws, x[rows])
        parts = density.restrict(parts, None if known is None else known[rows])
        return np.moveaxis(density.normalise(parts, (0, -2))[0].mean(1), -1, 0)

    return in_chunks(average, len(x), draws.mu.size)


def impute(draws: Parameters, observed: Observed) -> np.ndarray:
    """(n, 2, p): each cell's posterior mean and standard deviation."""
    x, known = observed.x, observed.known

    def moments(chunk: slice) -> np.ndarray:
        result = np.stack([x[chunk], np.zeros_like(x[chunk])], 1)
        gaps = np.flatnonzero(np.isnan(x[chunk]).any(1))
        for group, seen in density.patterns(x[chunk][gaps]) if len(gaps) else ():
            rows = gaps[group]
            given = None if known is None else known[chunk][rows]
            mean, sd = _missing_moments(draws, x[chunk][rows], seen, given)
            result[rows[:, None], :, ~seen] = np.stack([mean.T, sd.T], -1)
        return result

    return in_chunks(moments, len(x), draws.mu.size)


def _missing_moments(
    draws: Parameters, x: np.ndarray, seen: np.ndarray, known: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Given the draw, the component and w, the missing cells are a regression on the others."""
    shares = density.normalise(density.restrict(density.log_parts(draws, x), known), (0, -2))[0]
    means, variances = [], []
    for part in law_of(draws).as_plain(draws):
        observed, hidden = margin(part, seen), margin(part, ~seen)
        cross = part.sigma[..., seen, :][..., ~seen]
        unit = np.sqrt(np.diagonal(observed.sigma, 0, -2, -1))[..., None]
        slope = (np.linalg.solve(observed.sigma / unit / unit.mT, cross / unit) / unit).mT
        skew = hidden.alpha[..., None] - slope @ observed.alpha[..., None]
        residual = np.diagonal(hidden.sigma - slope @ cross, 0, -2, -1)[..., None]
        first, second = np.ones(1), np.full(1, 2.0)
        if seen.any():
            forms = density.forms_of(observed, x[:, seen], floor=1e-100)
            first, second = (forms.moment_of_w(int(seen.sum()), k)[:, :, None] for k in (1, 2))
        fitted = hidden.mu[..., None] + slope @ (x[:, seen].T - observed.mu[..., None])
        means.append(fitted + first * skew)
        variances.append(first * residual + (second - first**2) * skew**2)
    weights = shares[:, :, :, None] / len(draws.pi)
    mean = np.sum(weights * np.array(means), (0, 1, 2))
    spread = np.array(variances) + (np.array(means) - mean) ** 2
    return mean, np.sqrt(np.sum(weights * spread, (0, 1, 2)))


def simulate(
    draws: Parameters, which: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A new row from each of the draws numbered in `which`, and its component."""
    z = np.sum(np.cumsum(draws.pi, 1)[which, :-1] < rng.random((len(which), 1)), 1)
    w, stretch = (value[:, None] for value in law_of(draws).simulate(draws, (which, z), rng))
    noise, root = rng.normal(size=(len(z), draws.mu.shape[-1])), np.linalg.cholesky(draws.sigma)
    noise = in_chunks(
        lambda rows: np.einsum("nij,nj->ni", root[which[rows], z[rows]], noise[rows]),
        len(z),
        root[0, 0].size,
    )
    return draws.mu[which, z] + stretch * (w * draws.alpha[which, z] + np.sqrt(w) * noise), z
