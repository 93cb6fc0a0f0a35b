"""A regression in each component: a row's location is `mu + regressors @ slopes`.

The regressors are standardised, so mu is the location at their means. Each slope has a Cauchy prior
around 0, which yields to the rows if collinear regressors or a narrow range make it very steep. The
prior does not depend on sigma, which a steep slope would otherwise widen.
"""

from dataclasses import dataclass
from itertools import combinations, product
from typing import TYPE_CHECKING

import numpy as np

from msal_numpyro.data.standardisation import winsorised
from msal_numpyro.model.lazy import dist
from msal_numpyro.model.submodels.submodel import Submodel, padded_size

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# This is the scale that Gelman and others (2008) propose for standardised columns.
_PRIOR_SCALE = 2.5
# The densest fifth of a normal distribution is this many standard deviations wide.
_NORMAL_FIFTH = 0.51
# This many starts begin with planes through random rows, and take this many steps to improve them.
_RANDOM_PLANES = 30
_STEPS = 8
# The best few of those are passed on.
_BEST_PLANES = 4
# A round of the search tries at most this many swaps, which take about as long as its first starts.
_MAX_SWAPS = 30


@dataclass(frozen=True)
class Regression(Submodel):
    """The data are the regressors, and the values are the slopes, (G, terms, p).

    Attributes:
        names: those of the regressors.
        units: each measurement's standard deviation, unless they have been standardised.
    """

    names: tuple[str, ...]
    units: tuple[float, ...] = (1.0,)

    site = "component_slopes"
    dims = ("component", "regressor", "feature")
    field = "regressors"

    @property
    def terms(self) -> list[str]:
        return list(self.names)

    def padded(self) -> "Regression":
        return Regression(("",) * padded_size(len(self.names), 2))

    def prior(self, p: int) -> np.ndarray:
        """Return the inverse square of each slope's scale."""
        return np.ones((len(self.names), p)) / (_PRIOR_SCALE * np.array(self.units)) ** 2

    def distribution(self, p: int) -> "Distribution":
        return dist.Cauchy(0.0, self.prior(p) ** -0.5).to_event(2)

    def count_free(self, p: int) -> int:
        return len(self.names) * p

    def estimate(self, x: np.ndarray, data: np.ndarray, is_member: np.ndarray) -> np.ndarray:
        return _planes(x, data, is_member)[:, 1:]

    def coordinates(self, x: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return the residuals of one regression, which show parallel planes."""
        return winsorised(x - data @ self.estimate(x, data, np.ones((len(x), 1)))[0])

    def divergence(
        self, values: np.ndarray, other: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        return np.sum((values - other) @ precision * (values - other), (-2, -1))

    def partitions(
        self, x: np.ndarray, data: np.ndarray, n_components: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Add those of clusterwise regression (Späth, 1979), which finds planes that cross."""
        design = np.c_[np.ones(len(x)), data]
        found = []
        for _ in range(_RANDOM_PLANES):
            is_member = np.zeros((len(x), n_components))
            chosen = rng.integers(len(x), size=(design.shape[1] + 1, n_components))
            is_member[chosen, np.arange(n_components)] = 1
            for _ in range(_STEPS):
                distances = np.abs(x - design @ _planes(x, data, is_member)).sum(-1)
                is_member = np.eye(n_components)[distances.argmin(0)]
            found.append((distances.min(0).sum(), distances.argmin(0)))
        best = [labels for _, labels in sorted(found, key=lambda one: one[0])[:_BEST_PLANES]]
        return best + super().partitions(x, data, n_components, rng)

    def rearranged(
        self, data: np.ndarray, labels: np.ndarray, n_components: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Swap components within each category, whose own slopes can make up for any swap."""
        is_high = [column == column.max() for column in data.T if len(np.unique(column)) == 2]
        if not is_high:
            return []
        # The first category has no indicator, so its rows are those that have none.
        categories = [*is_high, ~np.any(is_high, 0)]
        # In the first partition, the components have the same order of size in every category.
        by_size = labels.copy()
        overall = np.argsort(np.bincount(labels, minlength=n_components))
        for is_in in categories:
            ranks = np.argsort(np.argsort(np.bincount(by_size[is_in], minlength=n_components)))
            by_size[is_in] = overall[ranks[by_size[is_in]]]
        swaps = list(product(categories, combinations(range(n_components), 2)))
        found = [by_size]
        for number in rng.permutation(len(swaps))[:_MAX_SWAPS]:
            is_in, pair = swaps[number]
            found.append(np.where(is_in & np.isin(labels, pair), sum(pair) - labels, labels))
        return found


def extrapolation(regressors: np.ndarray) -> float:
    """Return by what factor the prior of the locations must be widened, which is at least 1.

    A component may hold only a narrow stretch of a standardised regressor, and its location at the
    regressor's mean then lies far from all the rows.
    """
    widths = [_NORMAL_FIFTH]
    for values in map(np.unique, regressors.T):
        fifth = len(values) // 5 + 1
        widths.append(np.min(values[fifth:] - values[:-fifth], initial=np.inf))
    return _NORMAL_FIFTH / min(widths)


def _planes(x: np.ndarray, regressors: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """Return (G, 1 + terms, p): each part's intercept and slopes, by least squares."""
    design = np.c_[np.ones(len(x)), regressors]
    weighted = is_member.T[:, None] * design.T
    # A slight ridge gives a solution to a part with too few rows.
    ridge = 1e-9 * np.eye(design.shape[1])
    return np.linalg.solve(weighted @ design + ridge, weighted @ x)
