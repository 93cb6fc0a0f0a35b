"""The draws of a fit, once their components have the same labels throughout."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from msal_numpyro.model.parameters import Parameters, each, rescaled
from msal_numpyro.model.variant import Variant
from msal_numpyro.posterior import relabel

# These statistics have an entry for each component: its number of rows, and whether its location
# is as near to a row as is allowed. The convergence rule needs both.
COMPONENT_STATISTICS = ("rows_in_component", "at_guard")


class PosteriorDraws(NamedTuple):
    """Every array has the leading axes (chains, draws).

    Attributes:
        params: the mixture's parameters.
        log_likelihood: that of the whole table.
        statistics: `COMPONENT_STATISTICS`, and what else the sampler reports of each draw.
        sites: the draws of further sites: a learned prior's, the groups' weights or the
            predictors' coefficients, the latent variables, and a user's own.
    """

    params: Parameters
    log_likelihood: np.ndarray
    statistics: dict[str, np.ndarray]
    sites: dict[str, np.ndarray]

    @property
    def counts(self) -> np.ndarray:
        """The number of rows in each component."""
        return self.statistics["rows_in_component"]

    def reordered(self, order: np.ndarray, axes: Mapping[str, int | None]) -> "PosteriorDraws":
        """Apply `relabel.find_order`'s result. `axes` has the components' axis in some sites."""
        axes = {**axes, **dict.fromkeys(COMPONENT_STATISTICS, 0)}

        def of_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {
                name: x if (axis := axes.get(name)) is None else relabel.reorder(x, order, axis)
                for name, x in arrays.items()
            }

        sites = of_arrays(self.sites)
        if "z" in sites:
            sites["z"] = relabel.rename(sites["z"], order)
        params = each(lambda value: relabel.reorder(value, order), self.params)
        return PosteriorDraws(params, self.log_likelihood, of_arrays(self.statistics), sites)

    def of_components(self, chosen: np.ndarray) -> "PosteriorDraws":
        """Return the parameters and the statistics of only these components."""
        statistics = {name: self.statistics[name][:, :, chosen] for name in COMPONENT_STATISTICS}
        params = each(lambda value: value[:, :, chosen], self.params)
        return self._replace(params=params, statistics=statistics)

    def rescaled(
        self, variant: Variant, shift: np.ndarray, scale: np.ndarray, log_jacobian: float
    ) -> "PosteriorDraws":
        """Return the draws for `shift + scale * x`, which adds this to the log-likelihood."""
        sites = dict(self.sites)
        if "shared_scale" in sites:
            units = variant.scales.one_site(np.outer(scale, scale))
            sites["shared_scale"] = units * sites["shared_scale"]
        if "x_latent" in sites:
            sites["x_latent"] = shift + scale * sites["x_latent"]
        params = rescaled(self.params, shift, scale)
        return PosteriorDraws(params, self.log_likelihood + log_jacobian, self.statistics, sites)

    def scalars(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Return the draws of each number in these sites, under names such as "slope[0]"."""
        return {
            f"{name}{list(index) or ''}": self.sites[name][:, :, *index]
            for name in names
            for index in np.ndindex(self.sites[name].shape[2:])
        }
