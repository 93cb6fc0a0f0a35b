"""Each variant of the model is an object that owns all that is particular to it.

There are three kinds: the structure of sigma, the law of w, and how cells were recorded. This file
chooses among them, and is the one boundary between `Parameters` and the model's sites.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.model.parameters import Parameters, Shared, as_dict, each
from msal_numpyro.model.variants.contaminated import Contaminated
from msal_numpyro.model.variants.gamma import GammaLaw
from msal_numpyro.model.variants.scales import SCALES, Scales
from msal_numpyro.model.variants.weights import WeightLaw
from msal_numpyro.tables.arguments import check_choice

FAMILIES = {"sal": WeightLaw(), "gal": GammaLaw()}
WEIGHT_LAWS = (*FAMILIES.values(), *map(Contaminated, FAMILIES.values()))
FOR_STRAY_ROWS = "contaminated=True"  # what to advise


class Variant(NamedTuple):
    """A model, apart from its size and its prior."""

    scales: Scales
    law: WeightLaw

    @property
    def family(self) -> str:
        return self.law.title.lower()

    def count_free(self, size: int, p: int) -> int:
        """The free parameters."""
        return size - 1 + size * (2 * p + len(self.law.sites)) + self.scales.count(size, p)

    @property
    def row_sites(self) -> tuple[str, ...]:
        """Those with one number for each row."""
        return ("z", "w", self.law.part_site) if self.law.part_site else ("z", "w")

    def dims(self, learned: bool = False) -> dict[str, tuple[str, ...]]:
        """The named dimensions of each site."""
        dims = dict.fromkeys(("pi", *self.law.sites), ("component",)) | {"sigma": self.scales.dims}
        dims |= dict.fromkeys(("mu", "alpha"), ("component", "feature"))
        if learned:
            split = int(self.scales.per_component)
            dims |= Shared(self.scales.dims[split:], (), self.scales.dims[:split], ())._asdict()
        return dims | dict.fromkeys(self.row_sites, ("row",))

    def to_sites(self, params: Parameters) -> dict[str, Any]:
        """The parameters or their draws, in the shapes of the model's sites."""
        return as_dict(params) | {"sigma": self.scales.site(params.sigma)}

    def from_sites(self, values: Mapping[str, Any]) -> Parameters:
        """The inverse of `to_sites`. Other entries are ignored."""
        mu, own = values["mu"], {name: values[name] for name in self.law.sites}
        sigma = self.scales.matrices(values["sigma"], *mu.shape[-2:])
        return Parameters(values.get("pi"), mu, values["alpha"], sigma, **own)  # type: ignore[arg-type]

    def estimate(self, draws: Parameters) -> Parameters:
        """The point estimate from (chains, draws, ...)."""
        return replace(each(lambda value: value.mean((0, 1)), draws), **self.law.estimates(draws))

    def scalars(self, params: Parameters) -> np.ndarray:
        """(parameters, ...): every element once, so only the upper triangle of a scale matrix."""
        leading, columns = params.pi.shape[:-1], []
        for name, value in self.to_sites(params).items():
            if "other_feature" in self.dims()[name]:
                value = value[(..., *np.triu_indices(value.shape[-1]))]
            columns.append(value.reshape(*leading, -1))
        return np.ascontiguousarray(np.moveaxis(np.concatenate(columns, -1), -1, 0))

    def scalar_names(
        self, params: Parameters, classes: Sequence[Any], features: Sequence[str]
    ) -> list[str]:
        """Such as "mu[0, waiting]", in the order of `scalars`."""
        names = []
        for name in as_dict(params):
            dims = self.dims()[name]
            axes = [[str(label) for label in classes]] if "component" in dims else []
            if "other_feature" in dims:
                axes.append([f"{a}, {b}" for j, a in enumerate(features) for b in features[j:]])
            elif "feature" in dims:
                axes.append(list(features))
            names += [f"{name}[{', '.join(labels)}]" for labels in product(*axes)]
        return names


def variant_named(settings: Mapping[str, Any]) -> Variant:
    """From the arguments of a fit or a model."""
    scales = SCALES[check_choice("covariance", settings["covariance"], tuple(SCALES))]
    law = FAMILIES[check_choice("family", settings.get("family", "sal"), tuple(FAMILIES))]
    return Variant(scales, Contaminated(law) if settings.get("contaminated") else law)


def law_with(names: Collection[str]) -> WeightLaw:
    """The simplest law that has every one of these sites that some law has."""
    owned = [{*law.sites, law.part_site}.intersection(names) for law in WEIGHT_LAWS]
    return WEIGHT_LAWS[int(np.argmax([len(own) for own in owned]))]


def law_of(params: Parameters) -> WeightLaw:
    """The law that these parameters belong to."""
    return law_with(as_dict(params))
