"""What `cluster` and `Result.merge` return."""

import os
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msal_numpyro.labelling import Labelling
from msal_numpyro.messages import Spelling
from msal_numpyro.posterior import decisions, of_clusters, report, shares
from msal_numpyro.posterior.diagnostics import MIN_ROWS, Diagnostics
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.merging import Merging
from msal_numpyro.tables.arguments import check_probability
from msal_numpyro.tables.labels import as_array, component_names

if TYPE_CHECKING:
    from msal_numpyro.result import Result

# These problems of a fit are about its single components, or are among the printed decisions.
_OF_COMPONENTS = (
    "large_prior_share",
    "sigma_hidden_by_skewness",
    "search_limit",
    "cluster_in_one_group",
)


class Clusters(Labelling):
    """Clusters that each hold one or more of a fit's components.

    They are made by `cluster`, `Result.merge` and `load`, not by hand.

    Attributes:
        result: the fit of the components, with their parameters and draws.
        classes: (k,), each cluster's label: 0 to k - 1 by falling weight, or a known class's name.
        members: for each cluster in that order, the labels of its components.

    >>> import msal_numpyro as msal
    >>> rng = np.random.default_rng(0)
    >>> table = np.concatenate([rng.laplace(0, 1, (60, 1)), rng.laplace(20, 1, (40, 1))])
    >>> msal.fit(table, 2, method="em").merge(1).members
    [[0, 1]]
    """

    _noun = "cluster"

    def __init__(
        self, result: "Result", merging: Merging, members: list[list[int]] | None = None
    ) -> None:
        members = members or merging.members_of(result)
        classes = result.classes.tolist()
        known = {int(g): classes[g] for g in np.flatnonzero(result._known_components)}
        # A cluster takes the name of the known class in it, or else the next unused name.
        all_names = component_names(list(known.values()), len(members))
        unused = (name for name in all_names if name not in known.values())
        names = []
        for group in members:
            known_members = [g for g in group if g in known]
            names.append(known[known_members[0]] if known_members else next(unused))
        self._merging = merging
        self._positions = members
        self.result = result
        self.classes = as_array(names)
        self.members = [result.classes[group].tolist() for group in members]

    @property
    def n_clusters(self) -> int:
        """The number of clusters, k."""
        return len(self.classes)

    @cached_property
    def diagnostics(self) -> Diagnostics:  # type: ignore[override]
        """The convergence of the clusters' weights and means, and the problems that bear on them.

        `result.diagnostics` has those of the components.
        """
        # A rival mode that rearranges the components may well give the same clusters.
        is_merged = self.n_clusters < self.result.n_components
        passed_over = (*_OF_COMPONENTS, "rival_mode") if is_merged else _OF_COMPONENTS
        inherited = [
            problem
            for problem in self.result.diagnostics.problems
            if not problem.cause and problem.code not in passed_over
        ]
        names = self.classes.tolist()
        lopsided = shares.in_one_group(
            self.probabilities, self.result._observed, self.result._group_names, names, self._noun
        )
        found = of_clusters.diagnose_clusters(self.result, self._members, names)
        return found.with_problems(*inherited, *lopsided)

    @cached_property
    def is_outlier(self) -> np.ndarray:
        """(n,): true for the rows that lie far from every cluster. They have a label all the same.

        Those are the stray rows, any row or two that a component has to itself, and the likely
        outliers of a contaminated fit.
        """
        result = self.result
        is_tiny = (result._sizes < MIN_ROWS) & ~result._known_components
        # A tiny component that overlaps a larger one is only redundant, and no row is sure of it.
        found = result.probabilities[:, is_tiny].sum(1) > 0.9
        if (probabilities := result.outlier_probabilities) is not None:
            found |= probabilities > 0.5
        return found if result._observed.stray is None else found | result._observed.stray

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each cluster's weight, and its median and spread in each column.

        The spread is the interquartile range. Both are in the data's units, and a quartile beyond
        a limit of detection is taken at that limit.

        Args:
            prob: the probability of the equal-tailed posterior intervals.

        Returns:
            A frame of `estimate`, `lower` and `upper`, indexed by cluster, statistic ("weight",
            "median" or "spread") and column. A fit by EM has only the estimates.
        """
        return self._profile(check_probability("prob", prob))

    def extend(
        self, num_samples: int | None = None, *, progress_bar: bool | None = None
    ) -> "Clusters":
        """Run the chains on until the clusters converge, and merge the components again.

        Args:
            num_samples, progress_bar: as for `Result.extend`.

        Returns:
            The clusters of the longer fit, whose problems have been given as warnings.
        """
        from msal_numpyro.fitting.extension import extend

        def judge(result: "Result") -> Diagnostics:
            return Clusters(result, self._merging).diagnostics

        longer = Clusters(extend(self.result, num_samples, progress_bar, judge), self._merging)
        longer.diagnostics.warn()
        return longer

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `load` restores and ArviZ opens. It includes the data.

        Args:
            path: the file. An earlier one is replaced only once the new one is complete.
        """
        from msal_numpyro import storage

        storage.save(self.result, path, {"members": self._members, **self._merging._asdict()})

    def __repr__(self) -> str:
        return self._description().as_text()

    @property
    def _fit(self) -> Fitted:
        return self.result

    @property
    def _members(self) -> list[list[int]]:
        return self._positions

    def _description(self, spelling: Spelling = str) -> report.Description:
        return decisions.describe_clusters(self, self._merging, spelling)
