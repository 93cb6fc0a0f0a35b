"""A share of each component's rows are outliers, stretched about its apex.

Morris, Punzo, McNicholas and Browne (2019).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msal_numpyro.model.lazy import dist, jnp, streams
from msal_numpyro.model.parameters import Components, Parameters
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.model.variants.weights import Laws, Proposal, Site, WeightLaw
from msal_numpyro.numerics.density import Forms, functions_for

# Beta: about a tenth of a component's rows are outliers. Pareto: at least twice as spread out.
OUTLIER_SHARE_PRIOR = (1.0, 9.0)
INFLATION_PRIOR = (4.0, 0.25)
_CANDIDATES = 4


@dataclass(frozen=True)
class Contaminated(WeightLaw):
    """Another law of w, with outliers as its second part. Parameters are never None here."""

    base: WeightLaw

    @property
    def title(self) -> str:
        return self.base.title

    @property
    def row_cost(self) -> int:
        return self.base.row_cost

    @property
    def qualifiers(self) -> tuple[str, ...]:
        return ("contaminated",)

    @property
    def sites(self) -> dict[str, Site]:
        return self.base.sites | {
            "outlier_share": Site(("Beta",), "a Beta law", 0.5, (0.1, 0.9)),
            "inflation": Site(("Pareto",), "a Pareto law", 1e3, (100, 1000)),
        }

    @property
    def part_site(self) -> str:
        return "outlier"

    @property
    def wanted(self) -> dict[str, str]:
        return self.base.wanted | {"outlier": "the law Bernoulli(outlier_share[z])"}

    def first_values(self, size: int) -> dict[str, np.ndarray]:
        own = {"outlier_share": np.full(size, 0.05), "inflation": np.full(size, 20.0)}
        return self.base.first_values(size) | own

    def estimates(self, draws: Any) -> dict[str, np.ndarray]:
        """The inflation's mean may be infinite."""
        return self.base.estimates(draws) | {"inflation": np.median(draws.inflation, (0, 1))}

    def shown(self, params: Any) -> dict[str, np.ndarray]:
        return self.base.shown(params) | {"outlier share": params.outlier_share}

    def priors(self) -> Laws:
        share, inflation = dist.Beta(*OUTLIER_SHARE_PRIOR), dist.Pareto(*INFLATION_PRIOR)
        return {**self.base.priors(), "outlier_share": share, "inflation": inflation}

    def row_laws(self, values: Mapping[str, Any], z: Any) -> Laws:
        outlier = dist.Bernoulli(jnp.asarray(values["outlier_share"])[z])
        return {**self.base.row_laws(values, z), "outlier": outlier}

    def shape(self, params: Components | Parameters) -> Any:
        return self.base.shape(params)

    def row_variance(self, of_row: Callable[[str], Any], part: Any) -> Any:
        return jnp.where(part, of_row("inflation"), 1)

    def log_share(self, components: Components, part: Any) -> Any:
        share, xp = components.outlier_share[..., None], functions_for(components.mu).xp
        return xp.where(part, xp.log(xp.maximum(share, 1e-300)), xp.log1p(-share))

    def in_parts(self, components: Components, forms: Forms, log_weight: Any, p: int) -> Any:
        def joined(*two: Any) -> Any:
            xp = functions_for(forms.delta).xp
            return xp.concatenate(xp.broadcast_arrays(*two), -2)

        inflated = forms.stretched(p, components.inflation[..., None])
        weights = (log_weight + self.log_share(components, part) for part in (False, True))
        return forms.each(joined, inflated), joined(*weights)

    def as_plain(self, params: Any) -> list[Parameters]:
        share, inflation = params.outlier_share, params.inflation[..., None]
        plain = replace(params, pi=params.pi * (1 - share), outlier_share=None, inflation=None)
        alpha, sigma = np.sqrt(inflation) * params.alpha, inflation[..., None] * params.sigma
        return [plain, replace(plain, pi=params.pi * share, alpha=alpha, sigma=sigma)]

    def simulate(self, draws: Any, own: Any, rng: np.random.Generator) -> tuple[Any, Any]:
        w, _ = self.base.simulate(draws, own, rng)
        outlier = rng.random(len(w)) < draws.outlier_share[own]
        return w, np.where(outlier, np.sqrt(draws.inflation[own]), 1)

    def propose(self, stream: Any, scales: Scales, current: Components, count: int) -> Proposal:
        return self.base.propose(stream, scales, current, count)

    def update(
        self,
        stream: Any,
        priors: Laws,
        components: Components,
        counts: tuple[Any, Any],
        pick: Callable[[Any, Proposal], Components],
    ) -> Components:
        """The shares are conjugate, and the inflations take a step."""
        share_stream, step_stream, pick_stream = streams.split(stream, 3)
        (rows, outliers), beta, pareto = counts, priors["outlier_share"], priors["inflation"]
        seen = jnp.stack([beta.concentration1 + outliers, beta.concentration0 + rows - outliers])
        mass = streams.gamma(share_stream, seen)
        share = jnp.minimum(mass[0] / mass.sum(0), 1 - jnp.finfo(mass.dtype).eps)

        steps = streams.exchangeable_steps(step_stream, _CANDIDATES, outliers.shape)
        inflation = components.inflation * jnp.exp(steps * 3 / jnp.sqrt(1 + outliers))
        height = jnp.where(inflation >= pareto.scale, -pareto.alpha * jnp.log(inflation), -jnp.inf)
        moved = pick(pick_stream, (components._replace(inflation=inflation), height))
        return moved._replace(outlier_share=share)
