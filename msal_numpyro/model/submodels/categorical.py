"""Categorical columns, which are independent of each other given the component.

    category_probabilities ~ Dirichlet(1 / sqrt(L)), for each component and column of L levels

For a few levels that is near Jeffreys's prior. It has the weight of sqrt(L) rows, and his of L / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from msal_numpyro.data.categories import CategoricalColumn, Columns, split_levels
from msal_numpyro.data.discrete_columns import Codes, Uncertainties
from msal_numpyro.model.lazy import blocks, jnp, streams
from msal_numpyro.model.submodels.submodel import Observations, padded_size
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.component_density import functions_for

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# Up to this many levels cost less than the measurements do, so all such tables share a program.
_MIN_PADDED_LEVELS = 16
# This many principal components hold what tells a dozen clusters apart.
_COORDINATES = 12
# Cells in which this many rows were expected are all empty by chance once in twenty tables.
_UNEXPECTEDLY_EMPTY = 3
# No probability is less than this, so that its logarithm is finite even in float32.
_TINY = 1e-30


@dataclass(frozen=True)
class Categorical(Observations):
    """The data are indicators, and the values are the probabilities of all the levels in a row."""

    columns: Columns

    site = "category_probabilities"
    dims = ("component", "category")
    field = "indicators"
    observed_site = "categories"

    @property
    def terms(self) -> list[str]:
        return [f"{column.name}: {level}" for column in self.columns for level in column.levels]

    @cached_property
    def _column(self) -> np.ndarray:
        """The position of each level's column."""
        return np.repeat(range(len(self.columns)), [len(one.levels) for one in self.columns])

    @cached_property
    def _is_in(self) -> np.ndarray:
        """(levels, columns): 1 in each level's own column."""
        return np.eye(len(self.columns))[self._column]

    @cached_property
    def _concentration(self) -> np.ndarray:
        return np.bincount(self._column)[self._column] ** -0.5

    def padded(self) -> "Categorical":
        levels = tuple(range(padded_size(len(self._column), _MIN_PADDED_LEVELS)))
        return Categorical((CategoricalColumn("", levels, 0),))

    def prior(self, p: int) -> np.ndarray:
        """Return the number of each level's column, from which the concentration follows.

        They start at 1, so that any padding is a column too.
        """
        return self._column + 1.0

    def distribution(self, p: int) -> "Distribution":
        return blocks.BlockDirichlet(self._concentration, self._column)

    def count_free(self, p: int) -> int:
        return len(self._column) - len(self.columns)

    def estimate(self, x: np.ndarray, data: np.ndarray, is_member: np.ndarray) -> np.ndarray:
        totals = is_member.T @ data + self._concentration
        return totals / self._of_column(totals)

    def coordinates(self, x: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return the leading principal components of what the other columns predict of each one.

        These predictions are Guttman's (1953) images. A column that is independent of all the rest
        has none, and so cannot divide the rows, as its own indicators would.
        """
        data = self.without_redundant(data)
        shares = self.estimate(x, data, np.ones((len(data), 1)))
        # The indicators are scaled as in correspondence analysis.
        scaled = (data - shares * self._of_column(data * 1.0)) / np.sqrt(shares)
        both = np.hstack([scaled, x - x.mean(0)])
        # This ridge is about the noise in the covariances.
        ridge = np.sqrt(both.shape[1] / len(both)) * np.eye(both.shape[1])
        precision = np.linalg.inv(both.T @ both / len(both) + ridge)[:, : len(self._column)]
        own = precision[: len(self._column)] * np.equal.outer(self._column, self._column)
        images = scaled - both @ (precision @ np.linalg.inv(own))
        return images @ np.linalg.eigh(images.T @ images).eigenvectors[:, -_COORDINATES:]

    def divergence(
        self, values: np.ndarray, other: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        return 4 * np.sum((np.sqrt(values) - np.sqrt(other)) ** 2, -1)

    def natural(self, values: Array) -> Array:
        functions = functions_for(values)
        return functions.log(functions.xp.maximum(values, _TINY))

    def draw(self, stream: Array, prior: Array, totals: Array) -> Array:
        is_alike = (prior[:, None] == prior).astype(totals.dtype)
        gammas = streams.gamma(stream, jnp.sqrt(1 / is_alike.sum(1)) + totals)
        return jnp.maximum(gammas / (is_alike @ gammas), _TINY)

    def row_distribution(self, values: Array) -> "Distribution":
        return blocks.BlockCategorical(values, self._column)

    def codes(self, data: np.ndarray) -> Codes:
        return self._by_column(lambda one: one @ np.arange(1, one.shape[-1] + 1) - 1, data)

    def simulate(self, values: np.ndarray, rng: np.random.Generator) -> Codes:
        def drawn(probabilities: np.ndarray) -> np.ndarray:
            cumulative = np.cumsum(probabilities, 1)[:, :-1]
            return np.sum(cumulative < rng.random((len(cumulative), 1)), 1)

        return self._by_column(drawn, values)

    def impute(self, values: np.ndarray) -> tuple[Codes, Uncertainties]:
        """Return the likeliest levels, and the probability that each is wrong."""
        likeliest = self._by_column(lambda one: one.argmax(1), values)
        return likeliest, self._by_column(lambda one: 1 - one.max(1), values)

    def without_redundant(self, data: np.ndarray) -> np.ndarray:
        """Drop a copy of a column, or a coarser form of it, such as the county of a town.

        Their cross table has one filled cell for each level of the finer one, and chance does not
        explain the empty ones.
        """
        is_in = self._is_in
        crossed = data.T.astype(float) @ data
        margins = crossed @ is_in
        totals = np.maximum(is_in.T @ margins, 1)[np.ix_(self._column, self._column)]
        expected = margins[:, self._column] * margins[:, self._column].T / totals
        n_levels = is_in.T @ (margins > 0)
        is_tied = is_in.T @ (crossed > 0) @ is_in <= np.maximum(n_levels, n_levels.T)
        is_tied &= is_in.T @ (expected * (crossed == 0)) @ is_in >= _UNEXPECTEDLY_EMPTY
        is_kept = np.zeros(len(self.columns), bool)
        for j in np.argsort(-is_in.sum(0), kind="stable"):
            is_kept[j] = not is_tied[j, is_kept].any()
        return data & is_kept[self._column]

    def left_out_log_likelihood(self, data: np.ndarray, mass: np.ndarray) -> np.ndarray:
        row, level = np.nonzero(data)
        totals = np.bincount(level, mass[row], data.shape[1]) + self._concentration
        shares = (totals[level] - mass[row]) / (self._of_column(totals)[level] - mass[row])
        found = np.zeros((len(data), len(self.columns)))
        found[row, self._column[level]] = np.log(shares)
        return found

    def _of_column(self, values: np.ndarray) -> np.ndarray:
        """Return, in the place of each level, the total of its column."""
        return (values @ self._is_in)[..., self._column]

    def _by_column(self, function: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> Codes:
        """Apply a function to each column's part of an array's last axis."""
        found = map(function, split_levels(self.columns, array))
        return dict(zip(self.columns, found, strict=True))
