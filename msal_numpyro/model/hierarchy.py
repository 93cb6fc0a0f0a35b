"""The prior that is learned from the table. docs/method.md gives the reasons for its parts."""

from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.model.lazy import dist
from msal_numpyro.model.parameters import Hyperparameters
from msal_numpyro.model.prior import WEIGHT_CONCENTRATION, Prior, surveyed, within_variance
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics.density import functions_for
from msal_numpyro.tables import ties
from msal_numpyro.tables.scales import centre_and_scale

POOLING_RANGE = (1.0, 256.0)
VOLUME_SPREAD = 0.5
SKEWNESS_PRIOR = (0.5, 0.01)


class LearnedPrior(NamedTuple):
    """A hierarchy, in which the components tell each other their shape. In the data's units.

        pi ~ Dirichlet(weight_concentration)                          (G,)
        mu ~ Normal(mu_mean, mu_covariance)                           (p,), (p, p)
        shared_scale ~ Wishart(p, scale_matrix / p)                   (p, p)
        pooling ~ LogUniform(1, 256), and nu = pooling + max(p + 1, 2 p - 1)
        log_volume ~ Logistic(0, 0.5), for each component
        sigma ~ InverseWishart(nu, nu exp(log_volume) shared_scale)
        skewness_variance ~ InverseGamma(0.5, 0.01)
        alpha ~ Normal(0, skewness_variance sigma)

    `floor`, (p,), is a sum of squares that each component gets on top of its rows'.

    >>> LearnedPrior.from_data([[0.0, 1.0], [1.0, 3.0], [5.0, 2.0], [7.0, 9.0]], 2).n_components
    2
    """

    weight_concentration: Any
    scale_matrix: Any
    mu_mean: Any
    mu_covariance: Any
    floor: Any

    @property
    def n_components(self) -> int:
        return np.shape(self.weight_concentration)[-1]

    @property
    def n_features(self) -> int:
        return np.shape(self.mu_mean)[-1]

    @classmethod
    def from_data(cls, data: Any, n_components: int) -> "LearnedPrior":
        """The default of `fit`: unit-free, and the same for every seed."""
        return learned_prior(*surveyed(data, n_components))


def learned_prior(
    sample: np.ndarray, size: int, lowest: np.ndarray, highest: np.ndarray
) -> LearnedPrior:
    """From a subsample of the rows and the range of all of them."""
    centre, scale = centre_and_scale(sample)
    scale = np.where(scale > 0, scale, highest - lowest)
    gap, within = np.nan_to_num(sample - centre), within_variance(sample, size, lowest, highest)
    reach = 4 * gap.T @ gap / len(gap) + np.diag(((highest - lowest) / 100) ** 2)
    standard = ((sample - centre) / scale).T
    step = scale * [max(ties.find_resolution(column) / 2, 1e-5) for column in standard]
    piled = [ties.has_pile(column) for column in standard]
    floor = np.maximum(step**2, within * piled)
    return LearnedPrior(np.full(size, WEIGHT_CONCENTRATION), np.diag(within), centre, reach, floor)


def shared_laws(prior: LearnedPrior, scales: Scales) -> Hyperparameters:
    """The law of each site; that of `log_volume` is one group's."""
    d = scales.block_shape(1, prior.n_features)[-1]
    return Hyperparameters(
        scales.shared_law(float(d), expected_scale(prior, scales) / d),
        dist.LogUniform(*POOLING_RANGE),
        dist.Logistic(0.0, VOLUME_SPREAD),
        dist.InverseGamma(*SKEWNESS_PRIOR),
    )


def expected_scale(prior: LearnedPrior, scales: Scales) -> Any:
    """The prior mean of the site `shared_scale`."""
    site = scales.site(prior.scale_matrix[None])
    return site[0] if scales.per_component else site


def freedom_of(pooling: Any, d: int) -> Any:
    """Of a block of d columns. The wider it is, the more it takes to hold all its directions."""
    return pooling + max(d + 1, 2 * d - 1)


def group_law(shared: Hyperparameters, scales: Scales, size: int, p: int) -> tuple[Any, Any]:
    """Sigma's degrees of freedom, and its scale in blocks. In NumPy or JAX."""
    groups, *block = scales.block_shape(size, p)
    xp = functions_for(shared.shared_scale).xp
    freedom = freedom_of(shared.pooling, block[-1])
    volume = xp.exp(shared.log_volume).reshape(groups, 1, 1, 1)
    return freedom, freedom * volume * shared.shared_scale.reshape(block)


def first_shared(sigma: np.ndarray, scales: Scales) -> Hyperparameters:
    """Values that suit these (G, p, p) matrices, to start a chain from."""
    size, p, _ = sigma.shape
    blocks = scales.site(sigma).reshape(scales.block_shape(size, p))
    log_size = np.linalg.slogdet(blocks)[1].mean(1) / blocks.shape[-1]
    log_volume = log_size - log_size.mean()
    common = np.mean(blocks / np.exp(log_volume)[:, None, None, None], 0)
    shape, split = scales.shape(size, p), int(scales.per_component)
    middle = np.array(POOLING_RANGE[1] / 8)
    return Hyperparameters(
        common.reshape(shape[split:]), middle, log_volume.reshape(shape[:split]), np.array(1.0)
    )


def typical_shared(draws: Hyperparameters) -> Hyperparameters:
    """From draws on the first axis. The shared scale follows the volumes, which trade with it."""
    common, pooling, log_volume, variance = draws
    level = log_volume.reshape(len(log_volume), -1).mean(1)
    common = np.tensordot(np.exp(level - level.mean()), common, 1) / len(level)
    return Hyperparameters(common, np.median(pooling), log_volume.mean(0), np.median(variance))


def as_fixed(
    prior: LearnedPrior, mu: np.ndarray, sigma: np.ndarray, shared: Hyperparameters
) -> Prior:
    """A weak `Prior` with the shape that was learned.

    Its scale matrix is the sigmas' harmonic mean, which is too wide for none of them.
    """
    p, unit = prior.n_features, np.sqrt(np.diag(prior.scale_matrix))
    units, gap = np.outer(unit, unit), (mu - prior.mu_mean) / unit
    precision = np.linalg.inv(sigma / units)
    scale = np.linalg.inv(precision.mean(0)) * units
    farthest = max(np.einsum("gj,gjk,gk->g", gap, precision, gap).max(), 10)
    between = np.diag([0.1 / farthest, 1 / shared.skewness_variance])
    concentration, centre = prior.weight_concentration, prior.mu_mean
    return Prior(concentration, p + 2.0, (scale + scale.T) / 2, centre, np.zeros(p), between)
