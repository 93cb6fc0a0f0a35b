"""Rank R-hat and bulk ESS (Vehtari et al., 2021), for all parameters at once.

They serve the stopping rule, which is applied again and again. They equal ArviZ's, which take 1.4 s
to import, or four times as long as a small fit, and then 2.5 times as long at each call.
The last two axes of the draws are (chains, draws).
"""

import numpy as np
from scipy import fft, special

# Each half of a chain needs two draws to have a variance.
MIN_DRAWS = 4
# Parameters are taken in batches of about this many draws, whose arrays fit in a core's cache.
_BATCH_DRAWS = 2**16


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the R-hat and the ESS of each parameter.

    Args:
        draws: shape (parameters, chains, draws).

    Returns:
        Two arrays of shape (parameters,), which are NaN if there are too few draws. R-hat is
        infinite for a parameter that is not finite, or that never moves in half of a chain.
    """
    if draws.shape[-1] < MIN_DRAWS:
        return np.full(len(draws), np.nan), np.full(len(draws), np.nan)
    batches = np.array_split(draws, min(len(draws), 1 + draws.size // _BATCH_DRAWS))
    count = split(draws[0]).size
    # Blom's normal scores replace the ranks. Single precision is ample for them, and faster. Tied
    # draws get their average rank, so there is a score for each half rank too.
    ranks = np.arange(2 * count - 1) / 2
    scores = special.ndtri((ranks + 5 / 8) / (count + 1 / 4)).astype(np.float32)
    r_hat, ess = np.concatenate(
        [_of_batch(split(batch), scores) for batch in batches], 1, dtype=float
    )
    return r_hat, ess


def scale_reduction(draws: np.ndarray) -> np.ndarray:
    """Return Gelman and Rubin's potential scale reduction factor."""
    length = draws.shape[-1]
    within = draws.var(-1, ddof=1).mean(-1)
    between = draws.mean(-1).var(-1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)


def split(draws: np.ndarray) -> np.ndarray:
    """Return the two halves of each chain as chains of their own."""
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], -2)


def _of_batch(halves: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R-hat and ESS from half chains, given the normal score of each half rank."""
    count = halves[0].size
    # `order` holds positions in the flattened batch, which are the fastest kind of index.
    offsets = count * np.arange(len(halves))[:, None]
    order = np.argsort(halves.reshape(-1, count), 1) + offsets
    ordered = halves.take(order)
    bulk = np.empty(halves.shape, scores.dtype)
    bulk.ravel()[order] = scores[_doubled_ranks(ordered)]

    # R-hat for the tails ranks the distances from the median. Those of the ordered draws fall and
    # then rise, so a stable sort only has to merge two runs.
    median = ordered[:, count // 2 - 1 : count // 2 + 1].mean(1, keepdims=True)
    distances = np.abs(ordered - median)
    by_distance = np.argsort(distances, 1, kind="stable") + offsets
    tail = np.empty_like(bulk)
    tail.ravel()[order.take(by_distance)] = scores[_doubled_ranks(distances.take(by_distance))]

    # NaN would be ranked as if it moved.
    extent = np.ptp(halves, axis=-1)
    moves = ((extent > 0) & np.isfinite(extent)).all(-1)
    r_hat = np.maximum(scale_reduction(bulk), scale_reduction(tail))
    return np.where(moves, r_hat, np.inf), _ess(bulk)


def _doubled_ranks(ordered: np.ndarray) -> np.ndarray:
    """Return twice the average rank, from 0, of each value in rows that are sorted."""
    is_first = np.ones(ordered.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=ordered.size)
    return np.repeat(2 * (firsts % ordered.shape[1]) + lengths - 1, lengths).reshape(ordered.shape)


def _ess(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size, by Geyer's initial monotone sequence."""
    _, chains, length = draws.shape
    means = draws.mean(-1, keepdims=True)
    # Padding to twice the length stops the transform from wrapping the chain around.
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means, padded)
    power = np.mean(spectrum.real**2 + spectrum.imag**2, 1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    variance = np.maximum(covariance[:, :1] + means.var(1, ddof=1), 1e-30)
    correlation = 1 - (within - covariance) / variance
    correlation[:, 0] = 1
    # The autocorrelations are summed in pairs, made monotone, up to the first negative pair.
    n_pairs = max((length - 1) // 2, 1)
    even = correlation[:, 0 : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    positive = np.logical_and.accumulate(pairs > 0, 1)
    positive[:, -1] = False
    time = 2 * np.sum(np.minimum.accumulate(pairs, 1), 1, where=positive) - 1
    # As in Stan, the next even lag counts too, and the gain from antithetic draws is capped.
    time += np.maximum(even[np.arange(len(even)), positive.sum(1)], 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
