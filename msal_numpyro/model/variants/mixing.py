"""The mixing distribution: that of the latent variable w, which makes a normal row skewed.

A row is `mu + w alpha + sqrt(w) Normal(0, sigma)`. Each family of the package is one choice of
distribution for w, and every choice is a generalised inverse Gaussian (GIG) or a limit of one.
That keeps w's conditional distribution a GIG, and gives the rows a density in closed form.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from msal_numpyro.model.lazy import dist, gig_draws
from msal_numpyro.model.quadrature import nodes_and_log_weights
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.component_density import (
    GIGKernel,
    QuadraticForms,
    functions_for,
    given_rows,
)

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# The values of a variant's own parameters, by name, with one entry for each component.
Values = Mapping[str, Array]


class Site(NamedTuple):
    """A positive parameter that a variant adds to each component.

    Attributes:
        label: its name in a printed fit, or None to leave it out.
        start: the value at which chains start.
        typical: a range of ordinary values, at which a user's model is checked.
        priors: the names of the NumPyro classes that its prior may have in a user's model.
        estimate: "median" or "mean", the summary of its draws that `Result.params` holds.
    """

    label: str | None
    start: float
    typical: tuple[float, float]
    priors: tuple[str, ...] = ("LogUniform", "Uniform", "Gamma", "LogNormal", "Pareto")
    estimate: str = "median"


@dataclass(frozen=True)
class Mixing(ABC):
    """A family of distributions for w. Methods take NumPy or JAX arrays, unless they say otherwise.

    Attributes:
        name: the value of the argument `family`.
        title: the family's name in a printed fit.
        statement: the distribution of the site `w`, as a user's model must state it.
        sites: the family's own parameters, named as in `Parameters`, the model and a saved fit.
        has_power_tails: whether the tails fall as a power, so that lone far rows are expected.
        constants: the model's sites that do not vary in this family, with their values.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    statement: ClassVar[str]
    sites: ClassVar[Mapping[str, Site]]
    has_power_tails: ClassVar[bool] = False
    constants: ClassVar[Mapping[str, float]] = {}

    @abstractmethod
    def priors(self) -> dict[str, "Distribution"]:
        """Return the prior of each of its sites, for one component."""

    @abstractmethod
    def distribution(self, values: Values) -> "Distribution":
        """Return the distribution of w, for NumPyro."""

    @abstractmethod
    def marginal(self, mu: Array, alpha: Array, sigma: Array, values: Values) -> "Distribution":
        """Return the distribution of a row with w integrated out, for NumPyro."""

    @abstractmethod
    def kernel(self, values: Values) -> GIGKernel:
        """Return the density of w, normalised, in the form of a GIG's."""

    @abstractmethod
    def moments(self, values: Values) -> tuple[Array, Array]:
        """Return the mean and the variance of w, in NumPy; infinite where they do not exist."""

    @abstractmethod
    def spread(self, values: Values) -> Array:
        """Return about how far w strays from 1. Unlike its standard deviation, this is finite.

        As it falls to 0 the component becomes normal, and the rows then determine only
        `mu + alpha` and `spread * alpha`. The sampler's moves and the learned prior use those.
        """

    @abstractmethod
    def draw(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` draws of w, in NumPy. Each of `values` has one entry for each draw."""

    @abstractmethod
    def quantile(self, values: Values, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles of w, in NumPy. Each of `values` broadcasts against the levels."""

    def conditional(self, values: Values, forms: QuadraticForms, n_features: Array) -> GIGKernel:
        """Return the joint density of each row and its w, as a function of w.

        Normalised, it is the conditional distribution of w. Its integral is the row's density.
        Each of `values` must broadcast against `forms`.
        """
        return given_rows(self.kernel(values), forms, n_features)

    def draw_conditional(self, stream: Array, conditional: GIGKernel) -> Array:
        """Return a draw of each row's w from its `conditional`, in JAX."""
        return gig_draws.draw_gig(stream, conditional.order, conditional.phi, conditional.chi)

    def quadrature(
        self, of_w: GIGKernel, at_limits: GIGKernel, n_nodes: int, max_power: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a rule for integrals over w, in NumPy, as `nodes_and_log_weights` describes."""
        return nodes_and_log_weights(of_w, at_limits, n_nodes, max_power)

    def log_density(self, values: Values, forms: QuadraticForms, n_features: Array) -> Array:
        """Return each row's log density with w integrated out."""
        return self.conditional(values, forms, n_features).log_integral()

    def cdf(self, values: Values, gap: Array, alpha: Array, variance: Array) -> np.ndarray | None:
        """Return one column's distribution function at `mu + gap`, if it has a closed form.

        None leaves the caller to integrate over w.
        """
        return None

    def identified(self, mu: Array, alpha: Array) -> tuple[Array, Array]:
        """Return the mu and alpha that this family would state for the same distribution."""
        return mu, alpha

    def regressor_of_alpha(self, w: Array, centre: Array) -> Array:
        """Return the regressor whose coefficient is alpha, in the regression of x on w."""
        return w - centre

    def site_prior(self, name: str, usual: "Distribution") -> "Distribution":
        """Return the `usual` prior of a site, or a point mass if it is one of the `constants`."""
        if name not in self.constants:
            return usual
        value = np.full(usual.event_shape, self.constants[name])
        return dist.Delta(value, event_dim=usual.event_dim)

    def site_value(self, name: str, drawn: Array) -> Array:
        """Return the value `drawn` for a site, unless it is one of the `constants`."""
        if name not in self.constants:
            return drawn
        return functions_for(drawn).xp.full_like(drawn, self.constants[name])
