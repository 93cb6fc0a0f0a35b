"""The EM algorithm of Franczak, Browne and McNicholas (2014), the paper's baseline."""

from typing import NamedTuple

import numpy as np

from msal_numpyro.errors import FitError
from msal_numpyro.errors.messages import Option
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.numerics import partitions

# The paper stops once the log-likelihood is this near Aitken's estimate of its limit.
AITKEN_TOLERANCE = 0.01
# This only stops a run that would not end. A usual one takes some hundreds of iterations.
MAX_ITERATIONS = 10_000
# A table that fails from this many random partitions has too few rows for its components.
MAX_RESTARTS = 20
# The best of this many k-means partitions is the first start.
_K_MEANS_STARTS = 10
# The likelihood is infinite where mu meets a row. So mu keeps its last value if its update would
# come this near a row in every standardised column, which is within rounding error.
_MIN_DISTANCE_TO_ROW = 1e-14
# Within this squared Mahalanobis distance of mu, the recurrence for E[w] loses digits.
_CANCELLATION_DISTANCE = 1e-4
# A mu within this squared Mahalanobis distance of a row is reported as on the singularity.
_SINGULAR_DISTANCE = 1e-6


class EMEstimate(NamedTuple):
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

    The peak comes either in the k-means starts, which run together, or in an M step.
    """
    k_means = 32 * n_components + 40
    m_step = n_components * (3 * p + 16)
    return num_rows * (2 * p + max(k_means, m_step))


def estimate(x: np.ndarray, n_components: int, rng: np.random.Generator) -> EMEstimate:
    """Run from the k-means partition of standardised rows, and from random ones if that fails."""

    def within_sum_of_squares(labels: np.ndarray) -> float:
        return sum(x[labels == g].var(0).sum() * np.sum(labels == g) for g in set(labels))

    starts = partitions.k_means(x, n_components, _K_MEANS_STARTS, rng)
    labels = min(starts, key=within_sum_of_squares)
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


def iterate(x: np.ndarray, params: Parameters) -> EMEstimate:
    """Alternate E and M steps from `params`, until the log-likelihood has converged."""
    p = x.shape[1]
    path = []
    while True:
        # Given a row and its component, w has a generalised inverse Gaussian distribution. Its
        # parameter chi is the row's squared Mahalanobis distance from mu.
        gig = mixture_density.conditional_of_w(params, x)
        log_joint = np.log(params.pi)[:, None] + gig.log_integral()
        resp, log_density = mixture_density.normalise(log_joint)
        path.append(log_density.sum())
        converged = _has_converged(path)
        if converged or len(path) > MAX_ITERATIONS:
            at_pole = p > 1 and gig.chi.min() < _SINGULAR_DISTANCE
            return EMEstimate(params, np.array(path), converged, bool(at_pole))
        inverse_w = gig.moment(-1)
        # The recurrence of the Bessel function gives E[w] from E[1 / w]. Its terms cancel for rows
        # close to mu, so those are computed directly.
        w = (gig.chi * inverse_w + 2 - p) / gig.phi
        close = gig.chi < _CANCELLATION_DISTANCE
        phi = np.broadcast_to(gig.phi, close.shape)
        w[close] = gig._replace(phi=phi[close], chi=gig.chi[close]).moment(1)
        params = _m_step(x, params, resp, w, inverse_w)


def _m_step(
    x: np.ndarray, old: Parameters, resp: np.ndarray, w: np.ndarray, inverse_w: np.ndarray
) -> Parameters:
    """Update the parameters, given the responsibilities, E[w] and E[1 / w], each (G, n)."""
    row_weights = resp * inverse_w
    count = resp.sum(1, keepdims=True)
    sum_w = (resp * w).sum(1, keepdims=True)
    sum_inverse_w = row_weights.sum(1, keepdims=True)
    if count.min() < x.shape[1] + 1:
        raise np.linalg.LinAlgError("a component has too few rows")

    # This is the paper's update of mu, written as a step from the old value to keep its digits.
    residuals = x.T - old.mu[..., None]
    plain_sum = np.einsum("gn,gjn->gj", resp, residuals)
    weighted_sum = np.einsum("gn,gjn->gj", row_weights, residuals)
    mu = old.mu + (sum_w * weighted_sum - count * plain_sum) / (sum_w * sum_inverse_w - count**2)
    on_row = np.abs(x.T - mu[..., None]).max(1).min(1) < _MIN_DISTANCE_TO_ROW
    mu = np.where(on_row[:, None], old.mu, mu)

    # alpha and sigma maximise the expected log-likelihood given mu, whether or not it has moved.
    residuals = x.T - mu[..., None]
    plain_sum = np.einsum("gn,gjn->gj", resp, residuals)
    alpha = plain_sum / sum_w
    scatter = (residuals * row_weights[:, None]) @ residuals.mT
    scatter -= alpha[..., None] * plain_sum[:, None]
    sigma = (scatter + scatter.mT) / 2 / count[..., None]
    return Parameters(count[:, 0] / len(x), mu, alpha, sigma)


def _first_estimate(x: np.ndarray, labels: np.ndarray, n_components: int) -> Parameters:
    """Start from the mean and covariance of each part of a partition, with no skewness."""
    groups = [x[labels == g] for g in range(n_components)]
    if min(map(len, groups)) <= x.shape[1]:
        raise np.linalg.LinAlgError("a component has too few rows")
    # The mean of rounded rows may itself be a row, so mu starts a little way off.
    mu = np.array([rows.mean(0) for rows in groups]) + 1e-5
    sigma = np.array([np.atleast_2d(np.cov(rows.T)) for rows in groups])
    return Parameters(np.bincount(labels) / len(x), mu, np.zeros_like(mu), sigma)


def _has_converged(path: list[float]) -> bool:
    """Apply Aitken's rule, which takes the gains in log-likelihood to shrink geometrically."""
    if len(path) < 3:
        return False
    earlier_gain, gain = np.diff(path[-3:])
    if abs(gain) < 1e-10:  # The ratio of such small gains would be rounding error.
        return True
    if not abs(gain) < abs(earlier_gain):
        return False
    gain_to_limit = gain / (1 - gain / earlier_gain)
    return bool(0 <= gain_to_limit < AITKEN_TOLERANCE)
