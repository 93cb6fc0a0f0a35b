"""The prior that is learned from the table. docs/method.md gives the reasons for its parts."""

import math
from typing import NamedTuple

import numpy as np

from msal_numpyro.data import ties
from msal_numpyro.data.standardisation import centre_and_scale
from msal_numpyro.model.lazy import dist, jnp
from msal_numpyro.model.parameters import Hyperparameters, Parameters
from msal_numpyro.model.prior import WEIGHT_CONCENTRATION, Prior, surveyed, within_variance
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.component_density import functions_for

# With this much pooling the sigmas are nearly proportional, and more would only slow the sampler.
MAX_POOLING = 256.0
# Under a logistic prior of this scale, a cluster a thousand times narrower can still share a shape.
VOLUME_SPREAD = 0.5
# The skewness variance has one of two inverse gamma priors, each given by its shape and its rate.
# The first keeps small symmetric clusters from spending their skewness on noise. The second is near
# 10, which leaves a large skewness free. Under the first alone, that would widen sigma along it.
SKEWNESS_PRIORS = ((0.5, 0.01), (4.0, 40.0))
# The second has this probability. A few symmetric clusters readily overrule it.
_FREE_SKEWNESS = 0.8
# Chains start with enough pooling to steady the sigmas of a poor first partition.
_STARTING_POOLING = 32.0


class LearnedPrior(NamedTuple):
    """A hierarchical prior, under which the components inform each other's shape.

    In the data's units, with s the spread of w (1 for SAL, and `tail_shape^-1/2` for GAL):

        pi ~ Dirichlet(weight_concentration)
        shared_scale ~ Wishart(p, scale_matrix / p)
        pooling ~ LogUniform(1, max_pooling), and nu = pooling + max(p + 1, 2 p - 1)
        log_volume ~ Logistic(0, 0.5), for each component
        sigma ~ InverseWishart(nu, nu exp(log_volume) shared_scale)
        skewness_variance ~ InverseGamma(4, 40) with the probability free_skewness,
            and otherwise InverseGamma(0.5, 0.01)
        s alpha ~ Normal(0, skewness_variance sigma)
        mu + (1 - s) alpha ~ Normal(mu_mean, mu_covariance)

    Attributes:
        weight_concentration: (G,).
        scale_matrix, mu_covariance: (p, p).
        mu_mean: (p,).
        floor: (p,), a sum of squares that each component gets on top of its rows'.
        max_pooling: the most rows' worth that the other components may tell of a sigma.
        free_skewness: the probability that the skewness is not drawn towards 0.

    >>> LearnedPrior.from_data([[0.0, 1.0], [1.0, 3.0], [5.0, 2.0], [7.0, 9.0]], 2).n_components
    2
    """

    weight_concentration: Array
    scale_matrix: Array
    mu_mean: Array
    mu_covariance: Array
    floor: Array
    max_pooling: Array = MAX_POOLING
    free_skewness: Array = 0.0

    @property
    def n_components(self) -> int:
        return np.shape(self.weight_concentration)[-1]

    @property
    def n_features(self) -> int:
        return np.shape(self.mu_mean)[-1]

    def replace(self, **fields: Array) -> "LearnedPrior":
        """Return a copy with some fields changed, as `Prior.replace` does."""
        if "weight_concentration" in fields and np.ndim(fields["weight_concentration"]) == 0:
            each = np.ones(self.n_components)
            fields["weight_concentration"] = fields["weight_concentration"] * each
        return self._replace(**fields)

    @classmethod
    def from_data(cls, data: object, n_components: int) -> "LearnedPrior":
        """Return the default prior of `fit`, which is unit-free and the same for every seed.

        Args:
            data: a table, as `fit` takes it.
            n_components: the number of components.
        """
        return learned_prior(*surveyed(data, n_components))


def learned_prior(
    sample: np.ndarray, n_components: int, lowest: np.ndarray, highest: np.ndarray
) -> LearnedPrior:
    """Return the default prior, from a subsample of the rows and the range of all of them."""
    centre, scale = centre_and_scale(sample)
    scale = np.where(scale > 0, scale, highest - lowest)
    within = within_variance(sample, n_components, lowest, highest)
    # A location's prior is twice as wide as the table, and at least 1% of each column's range.
    gap = np.nan_to_num(sample - centre)
    mu_covariance = 4 * gap.T @ gap / len(gap) + np.diag(((highest - lowest) / 100) ** 2)
    # The floor keeps a component from collapsing onto equal values. It is half a rounding step,
    # squared, or a whole cluster's variance in a column with a point mass.
    standard = ((sample - centre) / scale).T
    half_step = scale * [max(ties.find_resolution(column) / 2, 1e-5) for column in standard]
    has_point_mass = [ties.has_point_mass(column) for column in standard]
    floor = np.maximum(half_step**2, within * has_point_mass)
    concentration = np.full(n_components, WEIGHT_CONCENTRATION)
    # A few small matrices may be alike by chance in all directions but one, and strong pooling
    # would then hide that one. So it is limited to the number of entries that show them alike.
    p = sample.shape[1]
    max_pooling = np.clip((n_components - 1) * p * (p + 1) / 2, 2, MAX_POOLING)
    return LearnedPrior(
        concentration, np.diag(within), centre, mu_covariance, floor, max_pooling, _FREE_SKEWNESS
    )


def hyperpriors(prior: LearnedPrior, scales: Scales) -> Hyperparameters:
    """Return the prior of each hyperparameter. That of `log_volume` is one sigma's."""
    d = scales.block_size(prior.n_features)
    kind = dist.Categorical(jnp.array([1 - prior.free_skewness, prior.free_skewness]))
    return Hyperparameters(
        scales.wishart(float(d), scales.one_site(prior.scale_matrix) / d),
        dist.LogUniform(1.0, prior.max_pooling),
        dist.Logistic(0.0, VOLUME_SPREAD),
        dist.MixtureSameFamily(kind, dist.InverseGamma(*jnp.array(SKEWNESS_PRIORS).T)),
    )


def log_skewness_prior(log_variance: Array, free_skewness: Array) -> Array:
    """Return the log prior density of the skewness variance's logarithm, in NumPy or JAX."""
    xp = functions_for(log_variance).xp
    shrunk, free = (
        shape * (math.log(rate) - log_variance) - rate * xp.exp(-log_variance) - math.lgamma(shape)
        for shape, rate in SKEWNESS_PRIORS
    )
    with np.errstate(divide="ignore"):
        return xp.logaddexp(xp.log1p(-free_skewness) + shrunk, xp.log(free_skewness) + free)


def degrees_of_freedom_of(pooling: Array, d: Array) -> Array:
    """Return nu, `pooling + max(d + 1, 2 d - 1)`, for an inverse Wishart block of d columns.

    A larger block needs more degrees of freedom to stay as near to the shared scale.
    """
    return pooling + 2 * d - 1 + (d == 1)


def block_prior(
    hyper: Hyperparameters, scales: Scales, n_components: int, p: int
) -> tuple[Array, Array]:
    """Return sigma's degrees of freedom, and its scale in blocks, in NumPy or JAX."""
    n_sigmas, *block = scales.block_shape(n_components, p)
    df = degrees_of_freedom_of(hyper.pooling, block[-1])
    volume = functions_for(hyper.shared_scale).xp.exp(hyper.log_volume).reshape(n_sigmas, 1, 1, 1)
    return df, df * volume * hyper.shared_scale.reshape(block)


def hyper_as_matrix(hyper: Hyperparameters, scales: Scales, p: int) -> Hyperparameters:
    """Return the sites' values in the sampler's form: a full matrix, and a vector of volumes."""
    matrix = scales.matrix(hyper.shared_scale, p)
    return hyper._replace(shared_scale=matrix, log_volume=hyper.log_volume.reshape(-1))


def hyper_as_sites(hyper: Hyperparameters, scales: Scales) -> Hyperparameters:
    """Invert `hyper_as_matrix`. The arrays may have leading axes."""
    log_volume = hyper.log_volume if scales.per_component else hyper.log_volume[..., 0]
    return hyper._replace(shared_scale=scales.one_site(hyper.shared_scale), log_volume=log_volume)


def starting_hyper(sigma: np.ndarray, scales: Scales, max_pooling: float = 1) -> Hyperparameters:
    """Return values that suit these matrices, (G, p, p), to start a chain from."""
    n_components, p, _ = sigma.shape
    sigma = scales.matrices(scales.site(sigma), n_components, p)
    log_size = np.linalg.slogdet(sigma)[1] / p
    log_volume = log_size - log_size.mean()
    shared_scale = np.mean(sigma / np.exp(log_volume)[:, None, None], 0)
    pooling = np.array(min(_STARTING_POOLING, max_pooling), float)
    hyper = Hyperparameters(shared_scale, pooling, log_volume, np.array(1.0))
    return hyper_as_sites(hyper, scales)


def typical_hyper(draws: Hyperparameters) -> Hyperparameters:
    """Return a point estimate from draws on the first axis.

    The rows determine only the product of the shared scale and a volume. So each draw's shared
    scale is first rescaled as if its volumes had their average size.
    """
    shared_scale, pooling, log_volume, variance = draws
    level = log_volume.reshape(len(log_volume), -1).mean(1)
    shared_scale = np.tensordot(np.exp(level - level.mean()), shared_scale, 1) / len(level)
    return Hyperparameters(
        shared_scale, np.median(pooling), log_volume.mean(0), np.median(variance)
    )


def as_fixed(prior: LearnedPrior, params: Parameters, hyper: Hyperparameters) -> Prior:
    """Return a weak `Prior` with the shape that was learned.

    Its scale matrix is the sigmas' harmonic mean, which is too wide for none of them.
    """
    p = prior.n_features
    unit = np.sqrt(np.diag(prior.scale_matrix))
    units = np.outer(unit, unit)
    precision = np.linalg.inv(params.sigma / units)
    scale = np.linalg.inv(precision.mean(0)) * units
    # As in `Prior.from_data`, the farthest location adds only a tenth of a row to its sigma.
    gap = (params.mu - prior.mu_mean) / unit
    farthest = max(np.einsum("gj,gjk,gk->g", gap, precision, gap).max(), 10)
    of_locations = np.diag([0.1 / farthest, params.spread.min() ** 2 / hyper.skewness_variance])
    scale = (scale + scale.T) / 2
    return Prior(
        prior.weight_concentration, p + 2.0, scale, prior.mu_mean, np.zeros(p), of_locations
    )
