"""One candidate model for a table, with its prior, its criteria and the making of its result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msal_numpyro.errors import FitError, InputError
from msal_numpyro.fitting.dataset import Dataset
from msal_numpyro.fitting.options import Options
from msal_numpyro.model.censoring import ROUGH_NODES
from msal_numpyro.model.group_weights import mean_group_pi
from msal_numpyro.model.hierarchy import LearnedPrior, learned_prior
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.prior import Prior, checked
from msal_numpyro.model.variant import Variant
from msal_numpyro.posterior.criteria import bic_and_icl, pointwise, predictive_terms
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.problems import Problem
from msal_numpyro.result import Result
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.tables.labels import Label, as_array, component_names
from msal_numpyro.tables.limits import check_limits
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.rounding import spread_given_others

# With more censored cells than this, their integrals take fewer nodes. The rows' errors of a few
# percent then average out.
_MANY_CENSORED_CELLS = 5000
# The other columns determine one exactly if they leave this fraction of its spread within clusters.
_EXACT_RELATION = 0.01


@dataclass(frozen=True)
class Candidate:
    """A table with the arguments of its fit, a number of components and a variant of the model."""

    data: Dataset
    options: Options
    peers: Peers
    n_components: int
    variant: Variant

    def check(self) -> None:
        """Refuse a model that the table cannot support."""
        check_limits(1, 1, self.n_components)
        self.data.check_rows_for(self.n_components, self.variant.scales.correlated)
        component_names(self.data.whole.classes, self.n_components)
        if self.options.prior is not None:
            _ = self.prior  # Building it checks it.

    @property
    def classes(self) -> list[Label]:
        """The components' names, which include the known classes."""
        return component_names(self.data.whole.classes, self.n_components)

    @property
    def fixed(self) -> np.ndarray:
        """For each component, whether it stands for a known class."""
        return np.array([name in self.data.whole.classes for name in self.classes])

    @property
    def scale(self) -> np.ndarray:
        """Each column's divisor in standardising, chosen to preserve the covariance structure."""
        return self.variant.scales.units(self.data.scale)

    @cached_property
    def prior(self) -> Prior | LearnedPrior:
        """The user's prior or else the default one, in the data's units."""
        data = self.data
        if self.options.prior is None:
            learned = learned_prior(
                data.sample.x, self.n_components, data.whole.lowest, data.whole.highest
            )
            return learned._replace(floor=np.maximum(learned.floor, self._further_floor(learned)))
        if not isinstance(self.options.prior, Prior | LearnedPrior):
            kind = type(self.options.prior).__name__
            raise InputError(f"prior must be a Prior, a LearnedPrior or None, but got a {kind}.")
        prior = checked(self.options.prior, len(data.names))
        if prior.n_components != self.n_components:
            raise InputError(
                f"prior is for {prior.n_components} components, "
                f"but n_components is {self.n_components}."
            )
        return prior

    def _further_floor(self, learned: LearnedPrior) -> np.ndarray:
        """Return the sums of squares that a recipe or a transform adds to the learned prior's."""
        sample = self.data.sample
        within = np.diag(learned.scale_matrix)
        floor = self.options.recipe.regularisation * within
        if floor.any():
            # Along an exact relation the floor would be all of a component's scatter. Its variance
            # there would then fall with its size, and one component would swallow the others.
            residual = spread_given_others((sample.x - self.data.centre) / np.sqrt(within))
            floor *= residual > _EXACT_RELATION
        if sample.resolution is not None and "transform" in self.data.settings:
            # A transformed column lies on no lattice, from which the prior could take its step.
            floor = np.maximum(floor, np.median(sample.resolution, 0) ** 2 / 4)
        return floor

    def numbered(self, rows: Observed) -> Observed:
        """Return the rows with each known class as the number of its component."""
        if rows.known is None:
            return rows
        number = np.array(
            [self.classes.index(name) for name in self.data.whole.classes] + [-1], np.int32
        )
        return rows._replace(known=number[rows.known])

    @property
    def n_parameters(self) -> int:
        """The number of free parameters. Each group beyond the first adds its own weights."""
        of_groups = max(self.data.n_groups - 1, 0) * (self.n_components - 1)
        return self.variant.count_free(self.n_components, len(self.scale)) + of_groups

    def criteria(self, params: Parameters, group_pi: np.ndarray | None) -> dict[str, float]:
        """Return the log-likelihood, BIC and ICL at these estimates, in the data's units."""
        observed = self.numbered(self.data.own).with_weights(group_pi)
        is_rough = self.data.whole.censored_cells > _MANY_CENSORED_CELLS
        terms = pointwise(params, observed, nodes=ROUGH_NODES if is_rough else 0)
        # A row whose cells are all missing cannot be misclassified, so it adds nothing to ICL's
        # entropy penalty.
        terms[np.isnan(observed.x).all(1), 1] = 0
        log_likelihood, certainty = map(float, self.peers.sum(terms.sum(0)))
        if not np.isfinite(log_likelihood):
            raise FitError("The estimates have no finite likelihood. Check the prior and the data.")
        log_likelihood += self.data.log_jacobian
        n_rows = self.data.whole.num_rows
        bic, icl = bic_and_icl(log_likelihood, certainty, self.n_parameters, n_rows)
        return {"log_likelihood": log_likelihood, "bic": bic, "icl": icl}

    def predictive_terms(self, draws: Parameters) -> np.ndarray:
        """Return the predictive criterion's two terms for each row of the subsample, (rows, 2).

        A row's terms are its log predictive density by WAIC, and the log probability of its
        likeliest component, as in ICL. The terms are scaled so that their sum stands for the whole
        table. WAIC does not allow for the search having chosen where each component lies, so a
        penalty of p + log(n) for each component is subtracted from that sum.
        """
        rows = self.numbered(self.data.sample)
        whole = self.data.whole
        charge = self.n_components * (len(self.scale) + np.log(whole.num_rows))
        terms = predictive_terms(draws, rows) * whole.length
        terms[:, 0] += self.data.log_jacobian - charge
        return terms / len(rows.x)

    def result(self, params: Parameters, diagnostics: Diagnostics, **fields: Any) -> Result:
        """Make the result of an estimate in the data's units. `fields` are its other fields."""
        data = self.data
        diagnostics = replace(
            diagnostics.with_problems(*data.problems),
            rounding=data.rounding,
            repeated_rows=data.repeated_rows,
            missing_cells=data.whole.missing_cells,
            censored_cells=data.whole.censored_cells,
        )
        if self.peers.count > 1:
            diagnostics = not_extendable(diagnostics)
        fields.update(self.criteria(params, mean_group_pi(fields.get("_sites", {}))))
        model = {
            "n_components": self.n_components,
            "covariance": self.variant.scales.name,
            "family": self.variant.family,
        } | ({"n_parameters": self.n_parameters} if data.n_groups else {})
        return Result(
            params=params,
            classes=as_array(self.classes),
            feature_names=data.names,
            diagnostics=diagnostics,
            settings=model | self.options.recorded() | data.settings,
            _observed=self.numbered(data.given),
            _frame_labels=data.frame_labels,
            _named=data.named,
            _total_rows=data.whole.num_rows,
            **fields,
        )


def not_extendable(diagnostics: Diagnostics) -> Diagnostics:
    """Keep the messages of a fit from recommending `extend`, which would refuse it."""
    problems = (
        Problem(problem.code, problem.fields | {"extendable": False}) if problem.cause else problem
        for problem in diagnostics.problems
    )
    return replace(diagnostics, problems=tuple(problems))
