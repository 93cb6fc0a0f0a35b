"""The paper's four simulation studies, and the classifier that knows their parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from msal_numpyro import Result
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.model.variant import FAMILIES, variant_named

VARIANT = variant_named({"covariance": "full", "family": "gal"})  # it describes SAL too
scalars = VARIANT.scalars


def _study(mu: list, alpha: list, sigma: list) -> Parameters:
    pi = np.full(len(mu), 1 / len(mu))
    return Parameters(pi, *(np.array(value, float) for value in (mu, alpha, sigma)))


_HALF, _QUARTER, _NONE = ([[1, r], [r, 1]] for r in (0.5, 0.25, 0))
TRUTH = {
    1: _study([[0, 5], [0, -2]], [[2, 2], [2, 1]], [_HALF, _NONE]),
    2: _study([[0, 3], [0, -1]], [[2, 2], [2, 1]], [_HALF, _NONE]),
    3: _study(
        [[0, 10], [-10, -10], [10, -10]], [[0, -3], [3, 3], [-3, 3]], [_HALF, _NONE, _QUARTER]
    ),
    4: _study(
        [[0, 0, 0], [-4.92, 0.24, 4.32]],
        [[2.30, 1.79, 0.69], [-0.60, 1.54, 3.43]],
        [
            [[6.29, -1.32, 0.68], [-1.32, 7.56, -0.04], [0.68, -0.04, 3.89]],
            [[4.73, -1.41, 0.71], [-1.41, 4.63, 0.04], [0.71, 0.04, 1.19]],
        ],
    ),
}
# The paper gives no sample sizes; these match the spread of its estimates of pi.
ROWS = {1: 500, 2: 500, 3: 300, 4: 500}


def simulate(truth: Parameters, rows: int, seed: int | list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their components, drawn without the package's own sampler."""
    rng = np.random.default_rng(seed)
    z = rng.choice(len(truth.pi), rows, p=truth.pi)
    shape = None if truth.tail_shape is None else truth.tail_shape[z, None]
    w = rng.exponential(size=(rows, 1)) if shape is None else rng.gamma(shape) / shape
    x = rng.normal(size=(rows, truth.mu.shape[1])) * np.sqrt(w)
    for g, root in enumerate(np.linalg.cholesky(truth.sigma)):
        x[z == g] = truth.mu[g] + w[z == g] * truth.alpha[g] + x[z == g] @ root.T
    return x, z


def with_tails(truth: Parameters, shape: float) -> Parameters:
    """The same mixture, in the family whose w is Gamma(shape, shape)."""
    return replace(truth, mixing=FAMILIES["gal"], tail_shape=np.full(len(truth.pi), float(shape)))


def study_data(study: int, replicate: int) -> tuple[np.ndarray, np.ndarray]:
    """One of a study's data sets."""
    return simulate(TRUTH[study], ROWS[study], [study, replicate])


def random_truth(size: int, p: int, seed: int, separation: float = 8.0) -> Parameters:
    """Equal components whose apexes lie about `separation` standard deviations apart."""
    rng = np.random.default_rng([size, p, seed])
    mu = rng.normal(size=(size, p))
    gaps = np.linalg.norm(mu[:, None] - mu, axis=-1)[np.triu_indices(size, 1)]
    root = rng.normal(size=(size, p, 3 * p))
    return Parameters(
        np.full(size, 1 / size),
        mu * separation / (gaps.min() if size > 1 else 1),
        rng.normal(size=(size, p)) * 1.5 / np.sqrt(p),
        root @ root.mT / (3 * p),
    )


def true_rule(truth: Parameters, x: np.ndarray) -> np.ndarray:
    """The classification that knows the parameters."""
    return mixture_density.log_joint(truth, x).argmax(0)


def matched_order(truth: Parameters, estimate: Parameters) -> np.ndarray:
    """The estimated component that stands for each true one, by their means."""
    gap = (truth.mu + truth.alpha)[:, None] - (estimate.mu + estimate.alpha)
    return linear_sum_assignment(np.linalg.norm(gap, axis=-1))[1]


def covered(truth: Parameters, result: Result) -> pd.Series:
    """Whether each 95% interval of a fit holds the true value, by the true components' numbers."""
    true_of = np.argsort(matched_order(truth, result.params))
    values = result.partition.fit.variant.scalars(take(truth, true_of))
    table = result.summary()
    held = (table["lower"] <= values) & (values <= table["upper"])
    held.index = held.index.str.replace(
        r"(?<=\[)\d+", lambda g: str(true_of[int(g[0])]), regex=True
    )
    return held.loc[table.index]
