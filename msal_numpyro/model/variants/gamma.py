"""w is Gamma(k, k), with a k for each component: the generalised asymmetric Laplace family.

k = 1 is SAL, a large k is normal, and the pole is gone once k exceeds half the columns.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msal_numpyro.model.lazy import dist, distributions, jnp, streams
from msal_numpyro.model.parameters import Components, Parameters
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.model.variants.weights import Laws, Proposal, Site, WeightLaw

# The range holds 1 inside, so that an interval can cover it; below 1/2 one column has a pole.
# Beyond 60 only huge tables tell it from normal, and alpha and k run off along a ridge.
TAIL_SHAPE_RANGE = (0.6, 60.0)
_FIRST_SHAPE = 4.0
_SHORTEST, _LONGEST = 0.15, 1.2  # steps of log k: a small k is told far better than a large one
_FAMILIES = ("LogUniform", "Uniform", "Gamma", "LogNormal", "Pareto")


@dataclass(frozen=True)
class GammaLaw(WeightLaw):
    """Its one site is `tail_shape`."""

    @property
    def title(self) -> str:
        return "GAL"

    @property
    def row_cost(self) -> int:
        return 4

    @property
    def sites(self) -> dict[str, Site]:
        return {"tail_shape": Site(_FAMILIES, f"one of the laws {_FAMILIES}", 2.0, (1, 20), True)}

    @property
    def wanted(self) -> dict[str, str]:
        return {"w": "the law Gamma(tail_shape[z], tail_shape[z])"}

    def first_values(self, size: int) -> dict[str, np.ndarray]:
        return {"tail_shape": np.full(size, _FIRST_SHAPE)}

    def estimates(self, draws: Any) -> dict[str, np.ndarray]:
        """All large shapes look alike, and would pull a mean far up."""
        return {"tail_shape": np.median(draws.tail_shape, (0, 1))}

    def shown(self, params: Any) -> dict[str, np.ndarray]:
        return {"tail shape": params.tail_shape}

    def priors(self) -> Laws:
        return {"tail_shape": dist.LogUniform(*TAIL_SHAPE_RANGE)}

    def row_laws(self, values: Mapping[str, Any], z: Any) -> Laws:
        shape = jnp.asarray(values["tail_shape"])[z]
        return {"w": dist.Gamma(shape, shape)}

    @property
    def marginal(self) -> Any:
        return distributions.GeneralizedAsymmetricLaplace

    def shape(self, params: Components | Parameters) -> Any:
        return params.tail_shape

    def simulate(self, draws: Any, own: Any, rng: np.random.Generator) -> tuple[Any, Any]:
        shape = draws.tail_shape[own]
        return rng.gamma(shape) / shape, np.ones(len(shape))

    def propose(self, stream: Any, scales: Scales, current: Components, count: int) -> Proposal:
        """Steps of log k that hold the mean and, if it can be, the covariance.

        Alpha grows as a random power of k: holding the skewness takes 1, and its prior wants 0.
        """
        (size, p), shape = current.mu.shape, current.tail_shape
        reach, power = streams.uniform(streams.branch(stream, 0), (2, size))
        steps = streams.exchangeable_steps(streams.branch(stream, 1), count, (size,))
        steps *= _SHORTEST * jnp.exp(reach * math.log(_LONGEST / _SHORTEST))
        moved = current._replace(
            alpha=current.alpha * jnp.exp(power * steps)[..., None],
            tail_shape=shape * jnp.exp(steps),
        )
        whitener = jnp.broadcast_to(current.whitener, (count, size, p, p))
        whitener = scales.absorb(whitener, self.skew(current), self.skew(moved))
        mu = current.mu + (current.alpha - moved.alpha)
        return moved._replace(mu=mu, whitener=whitener), p * power * steps
