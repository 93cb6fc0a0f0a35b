"""w is Exponential(1): the shifted asymmetric Laplace (SAL) family of the paper."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from msal_numpyro.model.lazy import dist, distributions
from msal_numpyro.model.variants.mixing import Mixing, Site, Values
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.component_density import GIGKernel, decay_lengths

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class ExponentialMixing(Mixing):
    """It has no parameter. From two columns on, the density is infinite at mu."""

    name = "sal"
    title = "SAL"
    statement = "Exponential(1)"
    sites: ClassVar[Mapping[str, Site]] = {}

    def priors(self) -> dict[str, "Distribution"]:
        return {}

    def distribution(self, values: Values) -> "Distribution":
        return dist.Exponential(1.0)

    def marginal(self, mu: Array, alpha: Array, sigma: Array, values: Values) -> "Distribution":
        return distributions.ShiftedAsymmetricLaplace(mu, alpha, sigma)

    def kernel(self, values: Values) -> GIGKernel:
        return GIGKernel.exponential()

    def moments(self, values: Values) -> tuple[Array, Array]:
        return 1.0, 1.0

    def spread(self, values: Values) -> Array:
        return 1.0

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.exponential(size=count)

    def quantile(self, values: Values, levels: np.ndarray) -> np.ndarray:
        return -np.log1p(-levels)

    def cdf(self, values: Values, gap: Array, alpha: Array, variance: Array) -> np.ndarray:
        below, above = decay_lengths(alpha, variance)
        left = below * np.exp(-np.abs(gap) / below)
        right = below - above * np.expm1(-np.abs(gap) / above)
        return np.where(gap < 0, left, right) / (below + above)
