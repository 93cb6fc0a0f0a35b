"""A choice of variants, and the one boundary between `Parameters` and the model's sites."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from msal_numpyro.data.argument_checks import check_choice
from msal_numpyro.data.discrete_columns import Codes, DiscreteColumn
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.predictors import terms_of
from msal_numpyro.model.lazy import linalg
from msal_numpyro.model.parameters import (
    Components,
    Hyperparameters,
    Parameters,
    as_dict,
    each,
    invert_lower,
)
from msal_numpyro.model.row_weights import GROUP_DIMS
from msal_numpyro.model.submodels.categorical import Categorical
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.model.submodels.submodel import Observations, Submodel
from msal_numpyro.model.variants.exponential import ExponentialMixing
from msal_numpyro.model.variants.gamma import GammaMixing
from msal_numpyro.model.variants.inverse_gamma import InverseGammaMixing
from msal_numpyro.model.variants.mixing import Mixing, Site
from msal_numpyro.model.variants.normal import NoMixing
from msal_numpyro.model.variants.outliers import Contaminated, NoOutliers
from msal_numpyro.model.variants.scales import FULL, SCALES, Scales
from msal_numpyro.numerics import Array

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

FAMILIES: dict[str, Mixing] = {
    mixing.name: mixing
    for mixing in (ExponentialMixing(), GammaMixing(), InverseGammaMixing(), NoMixing())
}
OUTLIER_MODELS = (NoOutliers(), Contaminated())


class Variant(NamedTuple):
    """A model, apart from its number of components and its prior."""

    scales: Scales
    mixing: Mixing
    outliers: NoOutliers
    submodels: tuple[Submodel, ...] = ()

    def for_table(self, table: InputTable) -> "Variant":
        """Return the variant with the submodels that a table's further columns need."""
        submodels: list[Submodel] = [Categorical(table.categorical)] if table.categorical else []
        if table.regressors:
            submodels.append(Regression(tuple(terms_of(table.regressors)[0])))
        return self._replace(submodels=tuple(submodels))

    def data_of(self, rows: Observed) -> dict[str, np.ndarray]:
        """Return the data of each submodel, by the name of its field."""
        return {one.field: getattr(rows, one.field) for one in self.submodels}

    @property
    def observations(self) -> list[Observations]:
        """Those of the submodels that describe further columns."""
        return [one for one in self.submodels if isinstance(one, Observations)]

    @property
    def discrete_columns(self) -> list[DiscreteColumn]:
        """The columns that its `observations` describe."""
        return [column for kind in self.observations for column in kind.columns]

    def codes_of(self, rows: Observed) -> Codes:
        """Return the codes of the rows' cells, in all the columns that are no measurements."""
        of_kinds = (kind.codes(getattr(rows, kind.field)) for kind in self.observations)
        return {column: cells for codes in of_kinds for column, cells in codes.items()}

    @property
    def terms(self) -> dict[str, list[str]]:
        """The labels of each submodel's own dimension."""
        return {one.dims[1]: one.terms for one in self.submodels}

    @property
    def family(self) -> str:
        return self.mixing.name

    @property
    def sites(self) -> dict[str, Site]:
        """The parameters that it adds to each component."""
        return {**self.mixing.sites, **self.outliers.sites}

    @property
    def row_sites(self) -> tuple[str, ...]:
        """The latent variables with one number for each row."""
        return ("z", "w", *self.outliers.row_sites)

    def priors(self) -> dict[str, "Distribution"]:
        """Return the prior of each of its `sites`, for one component."""
        return self.mixing.priors() | self.outliers.priors()

    def row_distributions(self, values: Mapping[str, Array], z: Array) -> dict[str, "Distribution"]:
        """Return the distributions of the `row_sites` other than z, given the `sites` and z."""
        of_rows = {name: z.__array_namespace__().asarray(values[name])[z] for name in self.sites}
        return {"w": self.mixing.distribution(of_rows), **self.outliers.row_distributions(of_rows)}

    def count_free(self, n_components: int, p: int) -> int:
        """Return the number of free parameters."""
        vectors = {"mu", "alpha"}.difference(self.mixing.constants)
        of_each = len(vectors) * p + len(self.sites)
        of_each += sum(one.count_free(p) for one in self.submodels)
        return n_components - 1 + n_components * of_each + self.scales.count(n_components, p)

    def dims(self, learned: bool = False) -> dict[str, tuple[str, ...]]:
        """Return the named dimensions of each site, with those of a `learned` prior."""
        dims: dict[str, tuple[str, ...]] = dict.fromkeys(("pi", *self.sites), ("component",))
        dims["sigma"] = self.scales.dims
        dims |= dict.fromkeys(("mu", "alpha"), ("component", "feature"))
        dims |= {one.site: one.dims for one in self.submodels}
        if learned:
            # Of sigma's dimensions, the volumes have the component, and the shared scale the rest.
            split = int(self.scales.per_component)
            of_scale = self.scales.dims[split:]
            of_volume = self.scales.dims[:split]
            dims |= Hyperparameters(of_scale, (), of_volume, ())._asdict()
        return dims | dict.fromkeys(self.row_sites, ("row",))

    def component_axes(self, learned: bool) -> dict[str, int | None]:
        """Return the components' axis in each of the mixture's sites that has one."""
        dims = self.dims(learned) | GROUP_DIMS
        return {name: x.index("component") for name, x in dims.items() if "component" in x}

    def parameters(
        self, pi: Array, mu: Array, alpha: Array, sigma: Array, **family_params: Array
    ) -> Parameters:
        """Return parameters of this variant. Sites that are left out take their start values."""
        *leading, p = mu.shape
        of_submodels = {}
        for one in self.submodels:
            if (values := family_params.pop(one.site, None)) is None:
                values = np.broadcast_to(one.blank(p), (*leading, *one.blank(p).shape))
            of_submodels[one.site] = values
        family_params = {
            name: np.full(leading, site.start) for name, site in self.sites.items()
        } | family_params
        mu, alpha = self.mixing.identified(mu, alpha)
        return Parameters(
            *(pi, mu, alpha, sigma),
            **family_params,
            mixing=self.mixing,
            outliers=self.outliers,
            submodels=self.submodels,
            submodel_params=of_submodels,
        )

    def unfactored(self, components: Components) -> Parameters:
        """Return the parameters that `factored` was given."""
        whitener = components.whitener
        invert = invert_lower if isinstance(whitener, np.ndarray) else linalg.invert
        root: Array = invert(whitener)
        pi, mu, alpha = components[:3]
        further = components.family_params | components.submodel_params
        return self.parameters(pi, mu, alpha, root @ root.mT, **further)

    def to_sites(self, params: Parameters) -> dict[str, Array]:
        """Return the parameters or their draws in the shapes of the model's sites."""
        return as_dict(params) | {"sigma": self.scales.site(params.sigma)}

    def from_sites(self, values: Mapping[str, Array]) -> Parameters:
        """Invert `to_sites`. Other entries are ignored."""
        mu = values["mu"]
        sigma = self.scales.matrices(values["sigma"], *mu.shape[-2:])
        names = *self.sites, *(one.site for one in self.submodels)
        family_params = {name: values[name] for name in names}
        return self.parameters(values.get("pi"), mu, values["alpha"], sigma, **family_params)

    def estimate(self, draws: Parameters) -> Parameters:
        """Return the point estimate, from draws with the leading axes (chains, draws)."""
        family_params: dict[str, Array] = {
            name: getattr(np, site.estimate)(draws.family_params[name], (0, 1))
            for name, site in self.sites.items()
        }
        return replace(each(lambda value: value.mean((0, 1)), draws), **family_params)

    def free_sites(self, params: Parameters) -> dict[str, Array]:
        """Return `to_sites`, without those that are constant in this family."""
        sites = self.to_sites(params)
        return {name: x for name, x in sites.items() if name not in self.mixing.constants}

    def scalars(self, params: Parameters) -> np.ndarray:
        """Return every element once, on the first axis: of a scale matrix, the upper triangle."""
        leading = params.pi.shape[:-1]
        columns = []
        for name, value in self.free_sites(params).items():
            if "other_feature" in self.dims()[name]:
                value = value[(..., *np.triu_indices(value.shape[-1]))]
            columns.append(value.reshape(*leading, -1))
        return np.ascontiguousarray(np.moveaxis(np.concatenate(columns, -1), -1, 0))

    def scalar_names(
        self, params: Parameters, classes: Sequence[object], features: Sequence[str]
    ) -> list[str]:
        """Return names such as "mu[0, waiting]", in the order of `scalars`."""
        names = []
        for name in self.free_sites(params):
            dims = self.dims()[name]
            axes = [[str(label) for label in classes]] if "component" in dims else []
            axes += [terms for dim, terms in self.terms.items() if dim in dims]
            if "other_feature" in dims:
                axes.append([f"{a}, {b}" for j, a in enumerate(features) for b in features[j:]])
            elif "feature" in dims:
                axes.append(list(features))
            names += [f"{name}[{', '.join(labels)}]" for labels in product(*axes)]
        return names


def variant_named(settings: Mapping[str, object]) -> Variant:
    """Return the variant that the arguments of a fit or a model name."""
    scales = SCALES[check_choice("covariance", settings["covariance"], tuple(SCALES))]
    mixing = FAMILIES[check_choice("family", settings.get("family", "sal"), tuple(FAMILIES))]
    return Variant(scales, mixing, Contaminated() if settings.get("contaminated") else NoOutliers())


def variant_with(names: Collection[str], scales: Scales = FULL) -> Variant:
    """Return the variant that has most of these sites; of several such, the simplest."""
    variants = [Variant(scales, *rest) for rest in product(FAMILIES.values(), OUTLIER_MODELS)]
    return max(variants, key=lambda one: len({*one.sites, *one.row_sites}.intersection(names)))
