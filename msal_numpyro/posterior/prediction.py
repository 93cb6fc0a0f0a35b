"""Membership probabilities, imputations and simulated rows, averaged over posterior draws."""

import math
from collections.abc import Callable
from itertools import chain

import numpy as np

from msal_numpyro.data.discrete_columns import Codes
from msal_numpyro.data.observed import Observed
from msal_numpyro.model import mixture_density
from msal_numpyro.model.censored_probability import ROUGH_NODES, given_exact_cells
from msal_numpyro.model.moments import blank_row_moments, warn_of_infinite_sd
from msal_numpyro.model.parameters import Parameters, flattened, marginal, parts_of, take
from msal_numpyro.runtime.threads import in_threads

# A chunk's temporary arrays hold about this many numbers each, which is 2 MB.
_CHUNK_NUMBERS = 2**18
# Every draw's sigma is factored again for each chunk. With this many rows, that costs little.
_MIN_CHUNK_ROWS = 512
# A censored row's integral holds about as many numbers as this many densities.
_COST_OF_CENSORED_ROW = 16
# Each censored row takes an integral in each draw, so fewer draws are averaged.
_DRAWS_IF_CENSORED = 24
# Up to this many entries of all the sigmas, a row's time goes mostly to its Bessel functions.
_USUAL_SIGMA_ENTRIES = 2000


def in_chunks(
    function: Callable[[slice], np.ndarray], num_rows: int, width: int, min_rows: int = 256
) -> np.ndarray:
    """Apply a function to chunks of the rows on several threads, and join its values.

    Args:
        function: takes a slice of the rows, and returns an array with those on its first axis.
        width: about how many numbers a temporary array holds for each row.
        min_rows: the fewest rows in a chunk, however wide they are.
    """
    step = max(_CHUNK_NUMBERS // width, min_rows)
    # The rows are divided evenly, so that no chunk is left with only a few.
    n_chunks = max(round(num_rows / step), 1)
    step = max(math.ceil(num_rows / n_chunks), 1)
    if num_rows <= step:
        return np.asarray(function(slice(0, step)), float)
    chunks = [slice(start, start + step) for start in range(0, num_rows, step)]
    values = in_threads(function, chunks)
    first = next(values)
    # Each value is copied as it arrives, so that the result is not held twice.
    result = np.empty((num_rows, *first.shape[1:]))
    for chunk, value in zip(chunks, chain([first], values), strict=True):
        result[chunk] = value
    return result


def by_rows(
    function: Callable[[Observed], np.ndarray], params: Parameters, rows: Observed, points: int = 1
) -> np.ndarray:
    """Apply a function of `params` to chunks of the rows, and return its values in their order.

    Rows with the same missing and censored columns go together, since each such pattern in a
    chunk has its own matrices to factor. `points` is the number of densities for each row.
    """
    positions = np.arange(len(rows.x))
    patterns = [positions[index] for index, _, _ in mixture_density.patterns(rows.x, rows.censored)]
    order = np.concatenate(patterns)
    if rows.censored is not None:
        n_censored = int(rows.censored.any(1).sum())
        points = max(points, _COST_OF_CENSORED_ROW * n_censored // max(len(order), 1))
    # Each chunk also tabulates a Bessel function for each component, which more rows repay.
    min_rows = max(_MIN_CHUNK_ROWS, _CHUNK_NUMBERS // 2 // max(params.pi.size, rows.x.shape[1]))
    found = in_chunks(
        lambda chunk: function(rows.take(order[chunk])),
        len(order),
        params.mu.size * points,
        max(min_rows // points, 1),
    )
    return found if len(patterns) == 1 else found[np.argsort(order)]


def representative(draws: Parameters, rows: Observed, num_rows: int) -> Parameters:
    """Return up to 128 draws to average over: fewer for a long table, whose posterior is narrow.

    `rows` are this host's, of `num_rows` in all. Many censored rows make the draws fewer still.
    """
    # A row costs more with many components and columns, so it then counts as several.
    cost_of_row = max(draws.sigma[0, 0].size / _USUAL_SIGMA_ENTRIES, 1)
    n_draws = np.clip(2e6 // (cost_of_row * max(num_rows, len(rows.x))), 16, 128)
    if rows.censored is not None:
        n_draws = min(n_draws, max(1e5 // max(rows.censored.any(1).sum(), 1), 4))
    return evenly(flattened(draws), int(n_draws))


def evenly(draws: Parameters, max_draws: int) -> Parameters:
    """Return evenly spaced draws from the first axis."""
    count = len(draws.pi)
    return take(draws, np.linspace(0, count - 1, min(max_draws, count)).astype(int))


def memberships(draws: Parameters, observed: Observed) -> np.ndarray:
    """Return (n, parts, G): the probabilities of being an ordinary row or an outlier of each."""
    draws = draws if observed.censored is None else evenly(draws, _DRAWS_IF_CENSORED)

    def average(rows: Observed) -> np.ndarray:
        return np.moveaxis(responsibilities(draws, rows).mean(1), -1, 0)

    return by_rows(average, draws, observed)


def impute(draws: Parameters, observed: Observed) -> np.ndarray:
    """Return (n, 2, p): each cell's posterior mean and standard deviation, 0 if it is given."""
    draws = draws if observed.censored is None else evenly(draws, _DRAWS_IF_CENSORED)

    def moments(chunk: Observed) -> np.ndarray:
        result = np.stack([chunk.x, np.zeros_like(chunk.x)], 1)
        incomplete = np.flatnonzero(np.isnan(chunk.x).any(1))
        if not len(incomplete):
            return result
        patterns = mixture_density.patterns(chunk.x[incomplete], chunk.take(incomplete).censored)
        for group, is_exact, is_censored in patterns:
            rows = incomplete[group]
            mean, sd = _missing_moments(draws, chunk.take(rows), is_exact, bool(is_censored.any()))
            result[rows[:, None], :, ~is_exact & ~is_censored] = np.stack([mean.T, sd.T], -1)
        return result

    imputed = by_rows(moments, draws, observed)
    warn_of_infinite_sd(imputed[:, 1])
    return imputed


def responsibilities(draws: Parameters, rows: Observed) -> np.ndarray:
    """Return (parts, draws, G, n): each row's probabilities in each draw."""

    def log_parts(draws: Parameters, rows: Observed) -> np.ndarray:
        return mixture_density.log_parts(
            draws, rows.edges(), censored=rows.censored, nodes=ROUGH_NODES
        )

    parts = mixture_density.by_component(log_parts, draws, rows)
    return mixture_density.normalise(mixture_density.for_rows(parts, draws, rows), (0, -2))[0]


def _missing_moments(
    draws: Parameters, rows: Observed, seen: np.ndarray, censored: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the missing cells' means and standard deviations, for rows with one pattern."""

    def moments(draws: Parameters, rows: Observed) -> np.ndarray:
        found = [
            given_exact_cells(part, rows.edges(), np.asarray(rows.censored), moments=True)[1:]
            if censored
            else _regression(part, rows.x, seen)
            for part in parts_of(draws)
        ]
        return np.array(found).swapaxes(0, 1)

    means, variances = mixture_density.by_component(moments, draws, rows, axis=-3)
    if (offset := mixture_density.offsets(draws, rows)) is not None:
        means = means + offset[..., np.isnan(rows.x[0])].mT
    weights = responsibilities(draws, rows)[:, :, :, None] / len(draws.pi)
    # A component that a label rules out adds nothing, even if its variance is infinite.
    variances = np.where(weights > 0, variances, 0)
    mean = np.sum(weights * means, (0, 1, 2))
    return mean, np.sqrt(np.sum(weights * (variances + (means - mean) ** 2), (0, 1, 2)))


def _regression(
    plain: Parameters, x: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Given the draw, the component and w, the missing cells are a regression on the others."""
    if not seen.any():
        return blank_row_moments(plain)
    observed = marginal(plain, seen)
    hidden = marginal(plain, ~seen)
    cross = plain.sigma[..., seen, :][..., ~seen]
    # The system is solved in standard units, since the columns' own may differ by any factor.
    unit = np.sqrt(np.diagonal(observed.sigma, 0, -2, -1))[..., None]
    slope = (np.linalg.solve(observed.sigma / unit / unit.mT, cross / unit) / unit).mT
    skew = hidden.alpha[..., None] - slope @ observed.alpha[..., None]
    residual = np.diagonal(hidden.sigma - slope @ cross, 0, -2, -1)[..., None]
    of_w = mixture_density.conditional_of_w(observed, x[:, seen], floor=1e-100)
    first, second = (of_w.moment(power)[:, :, None] for power in (1, 2))
    fitted = hidden.mu[..., None] + slope @ (x[:, seen].T - observed.mu[..., None])
    return fitted + first * skew, first * residual + (second - first**2) * skew**2


def simulate(
    draws: Parameters,
    which: np.ndarray,
    rng: np.random.Generator,
    rows: Observed | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a new row from each of the draws numbered in `which`, and those rows' components.

    The new rows take any weights, offsets and regressors of the given `rows`.
    """
    weights = draws.pi[which]
    if rows is not None and rows.log_weight is not None:
        weights = mixture_density.normalise(rows.log_weight, 1)[0]
    z = np.sum(np.cumsum(weights, 1)[:, :-1] < rng.random((len(which), 1)), 1)
    location = draws.mu[which, z]
    if rows is not None and rows.offset is not None:
        location = location + rows.offset[np.arange(len(z)), z]
    if rows is not None and draws.slopes is not None:
        location = location + np.einsum("nk,nkp->np", rows.regressors, draws.slopes[which, z])  # type: ignore[arg-type]
    values = {name: value[which, z] for name, value in draws.family_params.items()}
    w = draws.mixing.draw(values, len(z), rng)[:, None]
    outlier_scale = np.sqrt(draws.outliers.draw_inflation(values, len(z), rng))[:, None]
    noise = rng.normal(size=(len(z), draws.mu.shape[-1]))
    root = np.linalg.cholesky(draws.sigma)
    noise = in_chunks(
        lambda part: np.einsum("nij,nj->ni", root[which[part], z[part]], noise[part]),
        len(z),
        root[0, 0].size,
    )
    return location + outlier_scale * (w * draws.alpha[which, z] + np.sqrt(w) * noise), z


def simulate_codes(
    draws: Parameters, which: np.ndarray, z: np.ndarray, rng: np.random.Generator
) -> Codes:
    """Return the cells that are no measurements, for new rows of these draws and components."""
    codes: Codes = {}
    for kind in draws.observations:
        codes |= kind.simulate(draws.submodel_params[kind.site][which, z], rng)
    return codes
