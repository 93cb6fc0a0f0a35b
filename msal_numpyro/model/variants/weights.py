"""The law of a row's latent weight w. The exponential law gives SAL; others override it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.model.lazy import dist, distributions
from msal_numpyro.model.parameters import Components, Parameters
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics.density import Forms

Laws = Mapping[str, Any]  # NumPyro distributions by site
Proposal = tuple[Components, Any]  # exchangeable candidates, and their log weights


class Site(NamedTuple):
    """A site as a user's model must state it, and values at which to try the model.

    - **families** - the names of the NumPyro classes that its law may have.
    - **moved** - whether its logarithm is among the coordinates of the moves.
    """

    families: tuple[str, ...]
    wanted: str
    probe: float
    tried: tuple[float, float]
    moved: bool = False


@dataclass(frozen=True)
class WeightLaw:
    """w is Exponential(1). A law may also deal a component's rows into parts, each stretched."""

    @property
    def title(self) -> str:
        return "SAL"

    @property
    def row_cost(self) -> int:
        """About how many times as long a row's density takes as under this plain law."""
        return 1

    @property
    def qualifiers(self) -> tuple[str, ...]:
        """What a printed fit adds to the title."""
        return ()

    @property
    def sites(self) -> dict[str, Site]:
        """Its parameters, each (G,), named as in `Parameters`, the model and a saved fit."""
        return {}

    @property
    def part_site(self) -> str | None:
        """The name of the rows' parts, if there are two."""
        return None

    @property
    def wanted(self) -> dict[str, str]:
        """What the rows' sites must be, in words."""
        return {"w": "the law Exponential(1)"}

    @property
    def moved_sites(self) -> list[str]:
        return [name for name, site in self.sites.items() if site.moved]

    def first_values(self, size: int) -> dict[str, np.ndarray]:
        """Of its sites, for a chain to start from."""
        return {}

    def estimates(self, draws: Parameters) -> dict[str, np.ndarray]:
        """From (chains, draws, G): the point estimates that are not to be posterior means."""
        return {}

    def shown(self, params: Parameters) -> dict[str, np.ndarray]:
        """The lines that it adds to a printed fit."""
        return {}

    def priors(self) -> Laws:
        """Of its sites, for one component."""
        return {}

    def row_laws(self, values: Mapping[str, Any], z: Any) -> Laws:
        """Of w and of the rows' parts, given its sites."""
        return {"w": dist.Exponential(1.0)}

    @property
    def marginal(self) -> Any:
        """The class of a component's law with w integrated out, which takes its sites by name."""
        return distributions.ShiftedAsymmetricLaplace

    def shape(self, params: Components | Parameters) -> Any:
        """(..., G): k, where w is Gamma(k, k); None for 1."""
        return None

    def skew(self, params: Components | Parameters) -> Any:
        """(..., G, p): a component's covariance is `sigma + skew skew'`."""
        shape = self.shape(params)
        return params.alpha if shape is None else params.alpha / shape[..., None] ** 0.5

    def covariance(self, params: Parameters) -> np.ndarray:
        """(..., G, p, p), of each component's first part."""
        skew = self.skew(params)
        return params.sigma + skew[..., :, None] * skew[..., None, :]

    def row_variance(self, of_row: Callable[[str], Any], part: Any) -> Any:
        """The factor on each row's sigma, or None; `of_row` gives a site's value for each row."""
        return None

    def log_share(self, components: Components, part: Any) -> Any:
        """(G, rows): the log probability of each row's part, in each component."""
        return 0

    def in_parts(self, components: Components, forms: Forms, log_weight: Any, p: int) -> Any:
        """The forms and log weights of all parts, one after another along the components' axis."""
        return forms, log_weight

    def as_plain(self, params: Parameters) -> list[Parameters]:
        """A mixture for each part, whose weights together add up to 1."""
        return [params]

    def simulate(self, draws: Parameters, own: Any, rng: np.random.Generator) -> tuple[Any, Any]:
        """w and the stretch of new rows, whose draws and components `own` indexes."""
        return rng.exponential(size=len(own[0])), np.ones(len(own[0]))

    def propose(self, stream: Any, scales: Scales, current: Components, count: int) -> Proposal:
        """Candidates for its `moved_sites`, which now and then replace the joint move's."""
        raise NotImplementedError(f"{self} has no sites to move.")

    def update(
        self,
        stream: Any,
        priors: Laws,
        components: Components,
        counts: tuple[Any, Any],
        pick: Callable[[Any, Proposal], Components],
    ) -> Components:
        """Its own step of the sweep, given each component's rows and those in the second part.

        `pick` chooses among candidates with w integrated out, which leaves w stale.
        """
        return components
