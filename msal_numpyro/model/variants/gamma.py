"""w is Gamma(k, k), with a k for each component: the generalised asymmetric Laplace family."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import special

from msal_numpyro.model.lazy import dist, distributions
from msal_numpyro.model.variants.mixing import Mixing, Site, Values
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.component_density import GIGKernel

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# The range holds 1 inside, so that an interval can cover SAL. Below 1/2 even one column would have
# an infinite density, and beyond 60 only huge tables can tell a component from a normal one.
TAIL_SHAPE_RANGE = (0.6, 60.0)


class GammaMixing(Mixing):
    """k is the site `tail_shape`. With k = 1 the family is SAL, and with a large k it is normal."""

    name = "gal"
    title = "GAL"
    statement = "Gamma(tail_shape[z], tail_shape[z])"
    sites: ClassVar[Mapping[str, Site]] = {
        "tail_shape": Site("tail shape", start=4.0, typical=(1, 20))
    }

    def priors(self) -> dict[str, "Distribution"]:
        return {"tail_shape": dist.LogUniform(*TAIL_SHAPE_RANGE)}

    def distribution(self, values: Values) -> "Distribution":
        return dist.Gamma(values["tail_shape"], values["tail_shape"])

    def marginal(self, mu: Array, alpha: Array, sigma: Array, values: Values) -> "Distribution":
        return distributions.GeneralizedAsymmetricLaplace(mu, alpha, sigma, values["tail_shape"])

    def kernel(self, values: Values) -> GIGKernel:
        return GIGKernel.gamma(values["tail_shape"])

    def moments(self, values: Values) -> tuple[Array, Array]:
        return 1.0, 1 / values["tail_shape"]

    def spread(self, values: Values) -> Array:
        return values["tail_shape"] ** -0.5

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(values["tail_shape"]) / values["tail_shape"]

    def quantile(self, values: Values, levels: np.ndarray) -> np.ndarray:
        return special.gammaincinv(values["tail_shape"], levels) / values["tail_shape"]
