"""One candidate model for a table: its number of components, its variant and its prior."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from msal_numpyro.data import table_checks
from msal_numpyro.data.capacity import check_limits
from msal_numpyro.data.known_labels import Label, component_names
from msal_numpyro.data.observed import Observed
from msal_numpyro.errors import InputError
from msal_numpyro.fitting.dataset import Dataset, without_predictors
from msal_numpyro.fitting.options import Options
from msal_numpyro.model.learned_prior import LearnedPrior, learned_prior
from msal_numpyro.model.prior import Prior, checked, rescaled_prior
from msal_numpyro.model.submodels.regression import extrapolation
from msal_numpyro.model.variant import Variant
from msal_numpyro.model.variants.scales import WITH_FEWER_ROWS


@dataclass(frozen=True)
class Candidate:
    """All that is needed to fit one model.

    Attributes:
        data: the table, whose `known` indexes the components.
        classes: the components' names, which include the known classes.
        fixed: (G,), true for the components that have labelled rows.
        prior: in the data's units.
        relabel: how `relabel.find_order` is to order the components of each draw.
        site_axes: each of a user's own sites, with its axis of components or None.
    """

    data: Dataset
    options: Options
    variant: Variant
    classes: list[Label]
    fixed: np.ndarray
    prior: Prior | LearnedPrior
    relabel: str = "assignment"
    site_axes: Mapping[str, int | None] = field(default_factory=dict)

    @property
    def n_components(self) -> int:
        return len(self.classes)

    @property
    def scale(self) -> np.ndarray:
        """Each column's divisor in standardising, chosen to preserve the covariance structure."""
        return self.variant.scales.units(self.data.scale)

    @property
    def standard_prior(self) -> Prior | LearnedPrior:
        """The prior in standardised units."""
        return rescaled_prior(self.prior, -self.data.centre / self.scale, 1 / self.scale)

    @property
    def log_jacobian(self) -> float:
        """What takes the log-likelihood from standardised units to the user's."""
        return self.data.log_jacobian - self.data.overview.num_rows * np.log(self.scale).sum()


def candidate_for(
    data: Dataset, options: Options, n_components: int, variant: Variant
) -> Candidate:
    """Return a candidate, or refuse one that the table cannot support."""
    data = data if n_components > 1 else without_predictors(data)
    overview = data.overview
    check_limits(1, 1, n_components)
    table_checks.check_row_count(overview.num_rows, n_components)
    if variant.scales.correlated:
        table_checks.check_more_rows_than_columns(
            overview.num_rows, len(data.scale), WITH_FEWER_ROWS
        )
    classes = component_names(overview.classes, n_components)
    # The last entry maps an unknown class, -1, to itself.
    component = np.array([*map(classes.index, overview.classes), -1], np.int32)

    def numbered(rows: Observed) -> Observed:
        return rows if rows.known is None else rows._replace(known=component[rows.known])

    table = replace(data.table, rows=numbered(data.table.rows))
    data = replace(data, table=table, local=numbered(data.local), sample=numbered(data.sample))
    fixed = np.isin(range(n_components), component)
    prior = _given_prior(options.prior, data, n_components) or default_prior(data, n_components)
    return Candidate(
        data, options, variant.for_table(table), classes, fixed, prior, options.relabel
    )


def default_prior(data: Dataset, n_components: int) -> LearnedPrior:
    """Return the prior that is learned from the table."""
    sample = data.sample
    prior = learned_prior(sample.x, n_components, data.overview.lowest, data.overview.highest)
    if sample.regressors is not None:
        widened = prior.mu_covariance * extrapolation(sample.regressors) ** 2
        prior = prior._replace(mu_covariance=widened)
    if sample.resolution is None or not data.table.transform.changes.any():
        return prior
    # A transformed column lies on no lattice, from which the prior could take its step.
    return prior._replace(floor=np.maximum(prior.floor, np.median(sample.resolution, 0) ** 2 / 4))


def _given_prior(prior: object, data: Dataset, n_components: int) -> Prior | LearnedPrior | None:
    if prior is None:
        return None
    if not isinstance(prior, Prior | LearnedPrior):
        kind = type(prior).__name__
        raise InputError(f"prior must be a Prior, a LearnedPrior or None, but got a {kind}.")
    prior = checked(prior, len(data.scale))
    if prior.n_components != n_components:
        raise InputError(
            f"prior is for {prior.n_components} components, but n_components is {n_components}."
        )
    return prior
