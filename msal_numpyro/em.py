"""The EM algorithm of Franczak, Browne and McNicholas (2014), the paper's baseline."""

from typing import NamedTuple

import numpy as np

from msal_numpyro.errors import FitError
from msal_numpyro.messages import Option
from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.numerics import partitions

# The paper stops once Aitken's estimate of the final log-likelihood is this near.
AITKEN_TOLERANCE = 0.01
# This only stops a run that would not end. A usual one takes some hundreds of iterations.
MAX_ITERATIONS = 10_000
# A table that fails from this many random partitions has too few rows for its components.
MAX_RESTARTS = 20
# mu keeps its last value if it would meet a row to within rounding error, in standardised units.
SET_BACK = 1e-14
# A mu within this squared Mahalanobis distance of a row is reported as on the singularity.
_SINGULAR_DISTANCE = 1e-6


class Estimate(NamedTuple):
    """The outcome of a run of EM.

    Attributes:
        path: (iterations + 1,), the log-likelihood at the start and after each iteration.
        at_pole: whether some mu lies on a row, where the likelihood is infinite.
    """

    params: Parameters
    path: np.ndarray
    converged: bool
    at_pole: bool


def peak_numbers(num_rows: int, p: int, n_components: int) -> int:
    """Return about how many float64 numbers `estimate` holds at once.

    The peak comes either in the ten k-means starts, which run together, or in an M step.
    """
    k_means = 32 * n_components + 40
    m_step = n_components * (3 * p + 16)
    return num_rows * (2 * p + max(k_means, m_step))


def estimate(x: np.ndarray, n_components: int, rng: np.random.Generator) -> Estimate:
    """Run from the k-means partition of standardised rows, and from random ones if that fails."""
    found = partitions.k_means(x, n_components, 10, rng)
    labels = min(found, key=lambda z: sum(x[z == g].var(0).sum() * np.sum(z == g) for g in set(z)))
    for _ in range(1 + MAX_RESTARTS):
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                return iterate(x, _first_estimate(x, labels, n_components))
        except (np.linalg.LinAlgError, FloatingPointError):
            labels = rng.permutation(len(x)) % n_components
    raise FitError(
        f"EM failed from the k-means start and from {MAX_RESTARTS} random ones: a scale matrix "
        "became singular. Lower ",
        Option("n_components"),
        ", or use ",
        Option("method", "gibbs"),
        ".",
    )


def iterate(x: np.ndarray, params: Parameters) -> Estimate:
    """Alternate E and M steps until Aitken's estimate of the limit is near."""
    p = x.shape[1]
    path = []
    while True:
        of_w = density.conditional_of_w(params, x)
        joint = np.log(params.pi)[:, None] + of_w.log_integral()
        z, log_density = density.normalise(joint)
        path.append(log_density.sum())
        if (done := _has_converged(path)) or len(path) > MAX_ITERATIONS:
            at_pole = p > 1 and of_w.chi.min() < _SINGULAR_DISTANCE
            return Estimate(params, np.array(path), done, bool(at_pole))
        inverse_w = of_w.moment(-1)
        # The recurrence of the Bessel function gives E[w] from E[1 / w]. Its terms cancel for rows
        # close to mu, so those are computed directly.
        w = (of_w.chi * inverse_w + 2 - p) / of_w.phi
        close = of_w.chi < 1e-4
        near = of_w._replace(phi=np.broadcast_to(of_w.phi, close.shape)[close], chi=of_w.chi[close])
        w[close] = near.moment(1)
        params = _maximise(x, params, z, w, inverse_w)


def _maximise(
    x: np.ndarray, old: Parameters, z: np.ndarray, w: np.ndarray, inverse_w: np.ndarray
) -> Parameters:
    """The M step, given the (G, n) expectations of membership, of w and of 1 / w."""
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


def _first_estimate(x: np.ndarray, labels: np.ndarray, n_components: int) -> Parameters:
    groups = [x[labels == g] for g in range(n_components)]
    if min(map(len, groups)) <= x.shape[1]:
        raise np.linalg.LinAlgError("a component has too few rows")
    # The mean of rounded rows may itself be a row, so mu starts a little way off.
    mu = np.array([rows.mean(0) for rows in groups]) + 1e-5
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
