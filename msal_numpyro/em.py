"""The EM algorithm of Franczak, Browne and McNicholas (2014), the paper's baseline."""

from typing import NamedTuple

import numpy as np

from msal_numpyro.errors import FitError
from msal_numpyro.messages import Option
from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.numerics import partitions

AITKEN_TOLERANCE = 0.01
MOST_ITERATIONS = 10_000
MOST_RESTARTS = 20
# An apex is set back if it would meet a row to within rounding error, in standardised units.
SET_BACK = 1e-14
# An apex within this squared Mahalanobis distance of a row is reported as on the pole.
_POLE = 1e-6


class Estimate(NamedTuple):
    """`path` holds the log-likelihood and `apexes` the mu of each iteration."""

    params: Parameters
    path: np.ndarray
    apexes: np.ndarray
    converged: bool
    at_pole: bool


def peak_numbers(num_rows: int, p: int, n_components: int) -> int:
    """Return about how many float64 numbers `estimate` holds at once.

    The peak comes either in the ten k-means starts, which run together, or in an M step.
    """
    k_means = 32 * n_components + 40
    m_step = n_components * (3 * p + 16)
    return num_rows * (2 * p + max(k_means, m_step))


def estimate(x: np.ndarray, size: int, rng: np.random.Generator) -> Estimate:
    """Run from the k-means partition of standardised rows, and from random ones if that fails."""
    found = partitions.k_means(x, size, 10, rng)
    labels = min(found, key=lambda z: sum(x[z == g].var(0).sum() * np.sum(z == g) for g in set(z)))
    for _ in range(1 + MOST_RESTARTS):
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                return iterate(x, _first_estimate(x, labels, size))
        except (np.linalg.LinAlgError, FloatingPointError):
            labels = rng.permutation(len(x)) % size
    raise FitError(
        f"EM failed from the k-means start and from {MOST_RESTARTS} random ones: a scale matrix "
        "became singular. Lower ",
        Option("n_components"),
        ", or use ",
        Option("method", "gibbs"),
        ".",
    )


def iterate(x: np.ndarray, params: Parameters) -> Estimate:
    """Alternate E and M steps until Aitken's estimate of the limit is near."""
    p, path, apexes = x.shape[1], [], []
    while True:
        of_w = density.conditional_of_w(params, x)
        joint = np.log(params.pi)[:, None] + of_w.log_integral()
        z, log_density = density.normalise(joint)
        path.append(log_density.sum())
        apexes.append(params.mu)
        if (done := _has_converged(path)) or len(path) > MOST_ITERATIONS:
            at_pole = p > 1 and of_w.chi.min() < _POLE
            return Estimate(params, np.array(path), np.array(apexes), done, bool(at_pole))
        inverse_w = of_w.moment(-1)
        w = (of_w.chi * inverse_w + 2 - p) / of_w.phi  # by the recurrence of K
        close = of_w.chi < 1e-4  # where that difference cancels
        near = of_w._replace(phi=np.broadcast_to(of_w.phi, close.shape)[close], chi=of_w.chi[close])
        w[close] = near.moment(1)
        params = _maximise(x, params, z, w, inverse_w)


def _maximise(
    x: np.ndarray, old: Parameters, z: np.ndarray, w: np.ndarray, inverse_w: np.ndarray
) -> Parameters:
    count, sum_w, sum_inverse = (np.sum(z * term, 1)[:, None] for term in (1, w, inverse_w))
    if count.min() < x.shape[1] + 1:
        raise np.linalg.LinAlgError("a component has too few rows")
    gap = x.T - old.mu[..., None]
    plain, weighted = (np.einsum("gn,gjn->gj", weight, gap) for weight in (z, z * inverse_w))
    mu = old.mu + (sum_w * weighted - count * plain) / (sum_w * sum_inverse - count**2)
    on_row = np.abs(x.T - mu[..., None]).max(1).min(1) < SET_BACK
    mu = np.where(on_row[:, None], old.mu, mu)
    gap = x.T - mu[..., None]
    residual = np.einsum("gn,gjn->gj", z, gap)
    alpha = residual / sum_w
    scatter = (gap * (z * inverse_w)[:, None]) @ gap.mT - alpha[..., None] * residual[:, None]
    return Parameters(
        count[:, 0] / len(x), mu, alpha, (scatter + scatter.mT) / 2 / count[..., None]
    )


def _first_estimate(x: np.ndarray, labels: np.ndarray, size: int) -> Parameters:
    groups = [x[labels == g] for g in range(size)]
    if min(map(len, groups)) <= x.shape[1]:
        raise np.linalg.LinAlgError("a component has too few rows")
    mu = np.array([rows.mean(0) for rows in groups]) + 1e-5  # the mean of a lattice may be a row
    sigma = np.array([np.atleast_2d(np.cov(rows.T)) for rows in groups])
    return Parameters(np.bincount(labels) / len(x), mu, np.zeros_like(mu), sigma)


def _has_converged(path: list[float]) -> bool:
    if len(path) < 3:
        return False
    earlier, latest = np.diff(path[-3:])
    if abs(latest) < 1e-10:
        return True
    return bool(
        abs(latest) < abs(earlier) and 0 <= latest / (1 - latest / earlier) < AITKEN_TOLERANCE
    )
