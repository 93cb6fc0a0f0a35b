"""w is 1 in every row: the normal distribution, against which to judge the skewed families."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.model.lazy import dist, jnp
from msal_numpyro.model.variants.mixing import Mixing, Site, Values
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.component_density import GIGKernel, QuadraticForms

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class PointMass(NamedTuple):
    """A mass of `exp(log_factor)` at w = 1. It stands where other families have a `GIGKernel`."""

    log_factor: Array
    order: float = 0.0

    def log_integral(self, log_bessel_k: Callable[..., Array] | None = None) -> Array:
        return self.log_factor

    def moment(self, power: int) -> np.ndarray:
        return np.ones_like(self.log_factor)


class NoMixing(Mixing):
    """alpha could not be told from mu, and so is held at 0."""

    name = "normal"
    title = "Normal"
    statement = "Delta(1)"
    sites: ClassVar[Mapping[str, Site]] = {}
    constants: ClassVar[Mapping[str, float]] = {"w": 1.0, "alpha": 0.0}

    def priors(self) -> dict[str, "Distribution"]:
        return {}

    def distribution(self, values: Values) -> "Distribution":
        return dist.Delta(1.0)

    def marginal(self, mu: Array, alpha: Array, sigma: Array, values: Values) -> "Distribution":
        return dist.MultivariateNormal(mu, sigma)

    def kernel(self, values: Values) -> PointMass:  # type: ignore[override]
        return PointMass(0.0)

    def conditional(self, values: Values, forms: QuadraticForms, n_features: Array) -> PointMass:  # type: ignore[override]
        constant = n_features * (math.log(2 * math.pi) / 2) + forms.log_root_det
        return PointMass(-constant - forms.delta / 2)

    def draw_conditional(self, stream: Array, conditional: GIGKernel) -> Array:
        return jnp.ones_like(conditional.log_factor)

    def quadrature(
        self, of_w: GIGKernel, at_limits: GIGKernel, n_nodes: int, max_power: int
    ) -> tuple[np.ndarray, np.ndarray]:
        # One node would be exact in w, but each node is also a point of the GHK simulator.
        w = np.ones((n_nodes, *of_w.log_factor.shape))
        return w, np.log(w / n_nodes)

    def moments(self, values: Values) -> tuple[Array, Array]:
        return 1.0, 0.0

    def spread(self, values: Values) -> Array:
        # With alpha at 0 any value would do, and this one states the learned prior on mu itself.
        return 1.0

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.ones(count)

    def quantile(self, values: Values, levels: np.ndarray) -> np.ndarray:
        return np.ones_like(levels)

    def cdf(self, values: Values, gap: Array, alpha: Array, variance: Array) -> np.ndarray:
        return special.ndtr(gap / np.sqrt(variance))

    def identified(self, mu: Array, alpha: Array) -> tuple[Array, Array]:
        return mu + alpha, self.site_value("alpha", alpha)

    def regressor_of_alpha(self, w: Array, centre: Array) -> Array:
        # The rows then say nothing of alpha, so mu and sigma are drawn as if it were not there.
        return jnp.zeros_like(w)
