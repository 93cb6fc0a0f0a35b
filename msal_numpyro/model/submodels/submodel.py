"""What the search, the sampler and the results need of a submodel.

Below, `values` are its parameters. They have the axes (..., G, terms), and then p if they differ by
measurement. `data` is its array of (n, terms), which the rows hold in the field that it names.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from msal_numpyro.data.discrete_columns import Codes, DiscreteColumn, Uncertainties
from msal_numpyro.numerics import Array, partitions

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# Each view of the rows gives this many starts by k-means.
_STARTS = 3


class Submodel(ABC):
    """A frozen, hashable part of a `Variant`.

    Attributes:
        site: the name of its parameters.
        dims: their dimensions in one draw.
        field: the field of `Observed` that holds its data.
    """

    site: ClassVar[str]
    dims: ClassVar[tuple[str, ...]]
    field: ClassVar[str]

    @property
    @abstractmethod
    def terms(self) -> list[str]:
        """The name of each column of its data."""

    @abstractmethod
    def padded(self) -> Self:
        """Return one with at least as many terms, whose compiled program many tables share."""

    @abstractmethod
    def prior(self, p: int) -> np.ndarray:
        """Return the prior as the sampler takes it, in the shape of one component's values.

        The sampler may pad it with zeros.
        """

    @abstractmethod
    def distribution(self, p: int) -> "Distribution":
        """Return the same prior for NumPyro."""

    @abstractmethod
    def count_free(self, p: int) -> int:
        """Return the number of free parameters of one component."""

    @abstractmethod
    def estimate(self, x: np.ndarray, data: np.ndarray, is_member: np.ndarray) -> np.ndarray:
        """Return rough values, given complete measurements and each row's component, (n, G)."""

    @abstractmethod
    def coordinates(self, x: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return (n, d): what k-means should see of the data, beside standardised measurements."""

    @abstractmethod
    def divergence(
        self, values: np.ndarray, other: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """Return about twice the Kullback-Leibler divergence that a difference in values makes.

        `other` and `precision` are one component's values, and the precision of its measurements.
        """

    def blank(self, p: int) -> np.ndarray:
        """Return valid values for one component, which rest on no rows."""
        return self.estimate(np.zeros((0, p)), np.zeros((0, len(self.terms))), np.zeros((0, 1)))[0]

    def partitions(
        self, x: np.ndarray, data: np.ndarray, n_components: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return partitions to start from, which the standardised measurements alone would miss."""
        coordinates = self.coordinates(x, data)
        found = []
        for view in (np.hstack([x, coordinates]), coordinates):
            found += [partitions.ward(view, n_components)]
            found += list(partitions.k_means(view, n_components, _STARTS, rng))
        return found

    def rearranged(
        self, data: np.ndarray, labels: np.ndarray, n_components: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return partitions that may fit as well as `labels`, but that no sweep would reach."""
        return []


class Observations(Submodel):
    """Columns that are independent of the measurements, given the component.

    They are of an exponential family with a conjugate prior. `data` holds each row's sufficient
    statistics, which are zero where a cell is missing. A constant of the density, such as a count's
    -log y!, must be a further statistic whose natural parameter is 1. The values have an entry for
    each statistic.

    Attributes:
        observed_site: the name under which a NumPyro model observes them.
        columns: those that it describes.
    """

    observed_site: ClassVar[str]
    columns: tuple[DiscreteColumn, ...]

    @abstractmethod
    def natural(self, values: Array) -> Array:
        """Return the natural parameters, which multiply a row's data, in NumPy or JAX."""

    @abstractmethod
    def draw(self, stream: Array, prior: Array, totals: Array) -> Array:
        """Draw one component's values in JAX, given the totals of its rows' data.

        The prior and the totals may be padded with zeros, and the draws must be finite there too.
        """

    @abstractmethod
    def row_distribution(self, values: Array) -> "Distribution":
        """Return the distribution of rows' data, given their components' values, (n, terms)."""

    @abstractmethod
    def codes(self, data: np.ndarray) -> Codes:
        """Return the codes of each column's cells, given data with any leading axes."""

    @abstractmethod
    def simulate(self, values: np.ndarray, rng: np.random.Generator) -> Codes:
        """Return the codes of new rows, given the values of their components, (n, terms)."""

    @abstractmethod
    def impute(self, values: np.ndarray) -> tuple[Codes, Uncertainties]:
        """Return each cell's likeliest code and its uncertainty, given each row's mean values."""

    def without_redundant(self, data: np.ndarray) -> np.ndarray:
        """Return the data, with any column that is a function of another as missing."""
        return data

    @abstractmethod
    def left_out_log_likelihood(self, data: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return (n, columns): each cell's log probability, given the other rows of a component.

        `mass` is each row's weight in that component.
        """


def padded_size(size: int, least: int) -> int:
    """Return the next power of 2 that is at least `least`."""
    return max(1 << (size - 1).bit_length(), least)
