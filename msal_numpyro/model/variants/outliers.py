"""Whether a component has outliers: rows that are stretched about its location.

The contaminated model is that of Morris, Punzo, McNicholas and Browne (2019). It divides each
component into two parts, the ordinary rows and the outliers. Without it there is one part.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from msal_numpyro.model.lazy import dist
from msal_numpyro.model.variants.mixing import Site, Values
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.component_density import functions_for

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# A beta prior, under which about a tenth of a component's rows are outliers.
OUTLIER_SHARE_PRIOR = (1.0, 9.0)
# A Pareto prior, under which outliers are at least twice as spread out as the other rows.
INFLATION_PRIOR = (4.0, 0.25)


class Part(NamedTuple):
    """The probability that a component's row is in this part, and the factor on its sigma there."""

    probability: Array
    inflation: Array


@dataclass(frozen=True)
class NoOutliers:
    """Every row is an ordinary row of its component.

    Attributes:
        sites: the parameters that it adds to each component.
        row_sites: the latent variables that it adds to each row, and their distributions in words.
        qualifiers: what a printed fit adds to the model's name.
    """

    sites: ClassVar[Mapping[str, Site]] = {}
    row_sites: ClassVar[Mapping[str, str]] = {}
    qualifiers: ClassVar[tuple[str, ...]] = ()

    def priors(self) -> dict[str, "Distribution"]:
        """Return the prior of each of its sites, for one component."""
        return {}

    def row_distributions(self, values: Values) -> dict[str, "Distribution"]:
        """Return the distribution of each of its `row_sites`, given each row's `values`."""
        return {}

    def parts(self, values: Values) -> list[Part]:
        """Return the parts of the components, with the ordinary rows first."""
        return [Part(1.0, 1.0)]

    def part_of_rows(self, values: Values, outlier: Array) -> Part:
        """Return the part that each row is in, given whether it is an `outlier`."""
        return Part(1.0, 1.0)

    def draw_inflation(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return the factor on sigma of `count` new rows, given each row's `values`."""
        return np.ones(count)


@dataclass(frozen=True)
class Contaminated(NoOutliers):
    """A row is an outlier with probability `outlier_share`, and then has `inflation * sigma`."""

    sites: ClassVar[Mapping[str, Site]] = {
        "outlier_share": Site(
            "outlier share", start=0.05, typical=(0.1, 0.9), priors=("Beta",), estimate="mean"
        ),
        "inflation": Site(None, start=20.0, typical=(100, 1000), priors=("Pareto",)),
    }
    row_sites: ClassVar[Mapping[str, str]] = {"outlier": "Bernoulli(outlier_share[z])"}
    qualifiers = ("contaminated",)

    def priors(self) -> dict[str, "Distribution"]:
        return {
            "outlier_share": dist.Beta(*OUTLIER_SHARE_PRIOR),
            "inflation": dist.Pareto(*INFLATION_PRIOR),
        }

    def row_distributions(self, values: Values) -> dict[str, "Distribution"]:
        return {"outlier": dist.Bernoulli(values["outlier_share"])}

    def parts(self, values: Values) -> list[Part]:
        share = values["outlier_share"]
        return [Part(1 - share, 1.0), Part(share, values["inflation"])]

    def part_of_rows(self, values: Values, outlier: Array) -> Part:
        share = values["outlier_share"]
        where = functions_for(share).xp.where
        return Part(where(outlier, share, 1 - share), where(outlier, values["inflation"], 1))

    def draw_inflation(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.part_of_rows(values, rng.random(count) < values["outlier_share"]).inflation
