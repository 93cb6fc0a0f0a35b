"""Rank R-hat and bulk ESS (Vehtari et al., 2021), for all parameters at once.

They are ArviZ's, which takes longer to import and to loop over parameters than a fit takes.
Draws have the shape (parameters, chains, draws).
"""

import numpy as np
from scipy import fft, special

MIN_DRAWS = 4


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both for each parameter; NaN if there are too few draws."""
    if draws.shape[-1] < MIN_DRAWS:
        return np.full(len(draws), np.nan), np.full(len(draws), np.nan)
    batches = np.array_split(draws, 1 + draws.size // 2**21)
    r_hat, ess = zip(*(_of_batch(batch) for batch in batches if len(batch)), strict=True)
    return np.concatenate(r_hat), np.concatenate(ess)


def scale_reduction(draws: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's potential scale reduction factor."""
    length = draws.shape[-1]
    within, between = draws.var(-1, ddof=1).mean(-1), draws.mean(-1).var(-1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)


def split(draws: np.ndarray) -> np.ndarray:
    """Each chain's halves as two chains."""
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], -2)


def _of_batch(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    halves = split(draws)
    count = halves[0].size
    scores = special.ndtri((np.arange(count) + 5 / 8) / (count + 1 / 4))

    def normal_scores(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = values.reshape(len(values), -1)
        order, result = np.argsort(flat, 1), np.empty_like(flat)
        np.put_along_axis(result, order, scores, 1)
        # The two draws beside the median are equally far from it, so they share a rank.
        lowest = np.take_along_axis(flat, order[:, :2], 1)
        tied = np.flatnonzero(lowest[:, 0] == lowest[:, 1])
        result[tied[:, None], order[tied, :2]] = special.ndtri(9 / 8 / (count + 1 / 4))
        median = np.take_along_axis(flat, order[:, count // 2 - 1 : count // 2 + 1], 1).mean(1)
        return result.reshape(values.shape), median

    bulk, median = normal_scores(halves)
    tail, _ = normal_scores(np.abs(halves - median[:, None, None]))
    stuck = (np.ptp(halves, axis=-1) == 0).any(-1)  # ties would be ranked as if they moved
    r_hat = np.maximum(scale_reduction(bulk), scale_reduction(tail))
    return np.where(stuck, np.inf, r_hat), _ess(bulk)


def _ess(draws: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence."""
    _, chains, length = draws.shape
    means = draws.mean(-1, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    power = np.mean(np.abs(fft.rfft(draws - means, size)) ** 2, 1)
    covariance = fft.irfft(power, size)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1))
    correlation[:, 0] = 1
    count = max((length - 1) // 2, 1)
    even, odd = correlation[:, 0 : 2 * count : 2], correlation[:, 1 : 2 * count : 2]
    positive = np.cumprod(even + odd > 0, 1).astype(bool)
    positive[:, -1] = False
    time = 2 * np.sum(np.minimum.accumulate(even + odd, 1), 1, where=positive) - 1
    time += np.maximum(even[np.arange(len(even)), positive.sum(1)], 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
