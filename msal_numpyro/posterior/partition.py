"""A fit's components, singly or joined into clusters: what labels, tables and plots are of."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.messages import Spelling
from msal_numpyro.model.parameters import take
from msal_numpyro.posterior import abundance, comparison, of_clusters, prediction, shares
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.tables.arguments import check_probability

if TYPE_CHECKING:
    from msal_numpyro.posterior.report import Description

# With this many draws, the variance among them is known to about a third.
_IMPUTATIONS = 20


class Partition(ABC):
    """A division of a fit's components into k clusters.

    Attributes:
        classes: (k,), the clusters' labels.
        _noun: the word for one of them, "component" or "cluster".
    """

    classes: np.ndarray
    diagnostics: Diagnostics
    _noun: ClassVar[str]

    @property
    @abstractmethod
    def _fit(self) -> Fitted:
        """The fit whose components these are."""

    @property
    @abstractmethod
    def _members(self) -> list[list[int]]:
        """The positions of each cluster's components."""

    @abstractmethod
    def _description(self, spelling: Spelling = str) -> "Description":
        """Return what is printed, in parts that can be laid out as text or as HTML."""

    @property
    def converged(self) -> bool:
        """Whether the convergence rule was met. If not, `diagnostics` says why."""
        return self.diagnostics.converged

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(n, k): each row's probability of each of `classes`, averaged over the posterior."""
        return self._by_cluster(self._fit._memberships.sum(1))

    @cached_property
    def labels(self) -> np.ndarray:
        """(n,): each row's likeliest label."""
        return self.classes[self.probabilities.argmax(1)]

    @property
    def _sizes(self) -> np.ndarray:
        """(k,): the number of rows with each label, each counted as often as it was seen."""
        copies = self._fit._observed.copies
        return np.bincount(self.probabilities.argmax(1), copies, len(self.classes)).astype(int)

    @cached_property
    def _weight_draws(self) -> np.ndarray:
        return abundance.weight_draws(self._fit)

    @cached_property
    def _quartiles(self) -> np.ndarray:
        """(3, draws, k, p): each cluster's quartiles in each column, in the data's units."""
        self._fit._require_plain("give its clusters' quartiles", of_components=True)
        return np.stack([of_clusters.quartiles(self._fit, group) for group in self._members], 2)

    def _profile(self, prob: float) -> pd.DataFrame:
        """Return each cluster's weight, and its median and spread in each column."""
        sizes = self._fit._group_sizes
        weights = self._by_cluster(np.average(self._weight_draws, 1, sizes))
        lower, median, upper = self._quartiles
        columns = self._fit.feature_names
        parts = []
        for k, name in enumerate(self.classes.tolist()):
            for statistic, draws, of in (
                ("weight", weights[:, k], [""]),
                ("median", median[:, k], columns),
                ("spread", upper[:, k] - lower[:, k], columns),
            ):
                levels = [[name], [statistic], of]
                index = pd.MultiIndex.from_product(
                    levels, names=[self._noun, "statistic", "column"]
                )
                parts.append(abundance.intervals(draws, prob, index))
        return pd.concat(parts)

    @cached_property
    def _group_counts(self) -> shares.GroupCounts:
        fit = self._fit
        rows = fit._modelled._replace(log_weight=None)
        draws = prediction.evenly(fit._ensemble, _IMPUTATIONS)
        imputations = (
            (
                self._by_cluster(prediction.memberships(take(draws, [d]), rows).sum(1)),
                self._by_cluster(draws.pi[d]),
            )
            for d in range(len(draws.pi))
        )
        return shares.count_by_group(imputations, rows)

    def _abundance(self, prob: float) -> pd.DataFrame:
        groups = self._required_groups("abundance")
        index = pd.Index(self.classes.tolist(), name=self._noun)
        prob = check_probability("prob", prob)
        return comparison.abundance_table(self._group_counts, groups, index, prob)

    def _required_groups(self, method: str) -> list:
        if not (names := self._fit._group_names):
            raise InputError(f"{method} needs a fit with groups=, such as each row's sample.")
        return names

    def _by_cluster(self, of_components: np.ndarray) -> np.ndarray:
        """Add up the last axis, of components, into one of clusters."""
        return np.stack([of_components[..., group].sum(-1) for group in self._members], -1)
