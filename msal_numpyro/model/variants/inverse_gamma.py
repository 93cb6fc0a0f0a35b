"""w is InverseGamma(nu / 2, nu / 2), with a nu for each component: the skew-t family."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import special

from msal_numpyro.model.lazy import dist, distributions
from msal_numpyro.model.variants.mixing import Mixing, Site, Values
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.component_density import GIGKernel, functions_for

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# At 1 the tails are as heavy as Cauchy's, and beyond 100 only huge tables can tell a component
# from a normal one.
DEGREES_OF_FREEDOM_RANGE = (1.0, 100.0)


class InverseGammaMixing(Mixing):
    """nu is the site `degrees_of_freedom`. The tails fall as a power, and the density is finite."""

    name = "skew_t"
    title = "Skew-t"
    statement = "InverseGamma(degrees_of_freedom[z] / 2, degrees_of_freedom[z] / 2)"
    sites: ClassVar[Mapping[str, Site]] = {
        "degrees_of_freedom": Site("degrees of freedom", start=8.0, typical=(3, 40))
    }
    has_power_tails = True

    def priors(self) -> dict[str, "Distribution"]:
        return {"degrees_of_freedom": dist.LogUniform(*DEGREES_OF_FREEDOM_RANGE)}

    def distribution(self, values: Values) -> "Distribution":
        half = values["degrees_of_freedom"] / 2
        return dist.InverseGamma(half, half)

    def marginal(self, mu: Array, alpha: Array, sigma: Array, values: Values) -> "Distribution":
        return distributions.SkewT(mu, alpha, sigma, values["degrees_of_freedom"])

    def kernel(self, values: Values) -> GIGKernel:
        return GIGKernel.gamma(values["degrees_of_freedom"] / 2).reciprocal()

    def moments(self, values: Values) -> tuple[Array, Array]:
        nu = values["degrees_of_freedom"]
        with np.errstate(divide="ignore"):
            mean = nu / np.maximum(nu - 2, 0)
            return mean, 2 * mean**2 / np.maximum(nu - 4, 0)

    def spread(self, values: Values) -> Array:
        # This is the standard deviation of 1 / w, capped at SAL's spread.
        nu = values["degrees_of_freedom"]
        return functions_for(nu).xp.minimum(2 / nu, 1) ** 0.5

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        return values["degrees_of_freedom"] / rng.chisquare(values["degrees_of_freedom"])

    def quantile(self, values: Values, levels: np.ndarray) -> np.ndarray:
        return values["degrees_of_freedom"] / special.chdtri(values["degrees_of_freedom"], levels)
