"""The posterior that the updates sample, apart from its rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.model.variant import Variant
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics import bessel_one_order, streams
from msal_numpyro.numerics.component_density import QuadraticForms
from msal_numpyro.numerics.elementary import stored
from msal_numpyro.numerics.padded_columns import Columns
from msal_numpyro.numerics.streams import Stream

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Tree = TypeVar("Tree")


class Statistics(NamedTuple):
    """Given z and w, a component is a regression of x on (1, w) with weights 1 / w.

    Attributes:
        gram: (G, p + 2, p + 2), the sum of `u u' / w` for `u = (1, w - c, x - mu - w alpha)`.
            The intercept is then `mu + c alpha`, with the c that suits the prior. Residuals about
            the current fit keep their digits when 1 / w is huge, where x itself would not.
        counts, outliers: (G,), how many rows each component has, and how many are outliers.
        sum_of_w, sum_of_inverse_w: (G,), over each component's rows.
    """

    gram: Array
    counts: Array
    sum_of_w: Array
    sum_of_inverse_w: Array
    outliers: Array


class ComponentPrior(Protocol):
    """The prior of mu, alpha and sigma: `Conjugate` or `Hierarchy`."""

    def intercept_at(self, spread: Array) -> Array:
        """Return the c for which the prior of the location is stated on `mu + c alpha`."""

    def log_density(self, target: "Target", component: Components, g: Array) -> Array:
        """Return the log prior density of component g's mu, alpha and sigma, up to a constant."""

    def draw(
        self, stream: Stream, target: "Target", components: Components, statistics: Statistics
    ) -> Components:
        """Return new values of mu, alpha and sigma, given z and w."""


@dataclass(frozen=True)
class Target:
    """The model and its priors.

    Arrays may be padded to a `capacity` of more components than `n_components`, so that one
    program serves any number of them. The updates meet that padding only through the methods here.

    Attributes:
        concentration: of the Dirichlet prior of pi; None where a user's model gives the weights.
        family_priors: of the parameters that the variant adds.
        guard: the least squared Mahalanobis distance from a component's location to its rows.
        axis_name: the mesh axis over which the rows are sharded, if any.
        log_group_pi: (G, groups), the present weights of each group of rows, if they have groups.
        coefficients: (G, terms), the present ones of the rows' predictors, if they have any.
        submodel_priors: each submodel's `prior`, by the name of its site.
    """

    variant: Variant
    n_components: Array | int
    columns: Columns
    prior: ComponentPrior
    concentration: Array | None
    family_priors: dict[str, "Distribution"]
    guard: Array | float = 0.0
    axis_name: str | None = None
    log_group_pi: Array | None = None
    coefficients: Array | None = None
    submodel_priors: dict[str, Array] = field(default_factory=dict)

    @property
    def scales(self) -> Scales:
        return self.variant.scales

    @property
    def n_sigmas(self) -> Array | int:
        """The number of distinct scale matrices."""
        return self.n_components if self.scales.per_component else 1

    def sigma_of(self, g: Array) -> Array | int:
        """Return which of the distinct scale matrices component g has."""
        return g if self.scales.per_component else 0

    def masked(self, values: Array, padding: Array | float = 0) -> Array:
        """Return values that have the components on their first axis, with the padding reset."""
        return where(jnp.arange(len(values)) < self.n_components, values, jnp.asarray(padding))

    def of_sigmas(self, values: Array) -> Array:
        """Return one value for each distinct sigma, with 0 in the padding."""
        return jnp.where(jnp.arange(len(values)) < self.n_sigmas, values, False)

    def dirichlet(self, stream: Stream, concentration: Array) -> Array:
        """Draw weights of the components, which are on the last axis. None is exactly 0."""
        gammas = self.masked(streams.gamma(stream, concentration).T).T
        return jnp.maximum(gammas / gammas.sum(-1, keepdims=True), jnp.finfo(gammas.dtype).tiny)

    def for_components(self, function: Callable[[Array], Tree], results: Tree) -> Tree:
        """Return `results` with `function(g)` in the place of each component g."""
        return fill(self.n_components, function, results)

    def total(self, value: Tree) -> Tree:
        """Return the sum over devices. Only this and `minimum` cross the network."""
        return lax.psum(value, self.axis_name) if self.axis_name else value

    def minimum(self, value: Array) -> Array:
        """Return the minimum over devices."""
        return lax.pmin(value, self.axis_name) if self.axis_name else value

    def log_prior(self, component: Components, g: Array) -> Array:
        """Return component g's log prior density, with w's parameters on the log scale."""
        density = self.prior.log_density(self, component, g)
        for name in self.variant.mixing.sites:
            density += self.log_prior_of_log(name, component.family_params[name], g)
        if component.slopes is not None:
            density -= jnp.log1p(self.submodel_priors[Regression.site] * component.slopes**2).sum()
        return density

    def log_prior_of_log(self, name: str, value: Array, g: Array) -> Array:
        """Return the log prior density of the logarithm of one of component g's own parameters."""
        prior = self.family_priors[name]
        density = jnp.where(prior.support(value), prior.log_prob(value) + jnp.log(value), -jnp.inf)
        # The prior is either one for all components, or one for each.
        return density.ravel()[g % density.size]

    def log_density(self, component: Components, forms: QuadraticForms, inflation: Array) -> Array:
        """Return the log density of rows in one component, with w integrated out."""
        mixing = self.variant.mixing
        n_features = self.columns.n_features
        bessel = _cheapest_bessel(mixing.kernel(component.family_params).order, self.columns.width)
        joint = mixing.conditional(
            component.family_params, forms.inflated(n_features, inflation), n_features
        )
        return stored(joint.log_integral(bessel))

    def log_density_in_part(self, component: Components, x: Array, outlier: Array | None) -> Array:
        """Return `log_density` for rows x, (width, rows), given which of them are outliers.

        A row that is nearer to the location than the guard allows gets minus infinity.
        """
        forms = quadratic_forms(component, x)
        part = self.variant.outliers.part_of_rows(component.family_params, outlier)
        density = self.log_density(component, forms, part.inflation)
        return jnp.where(forms.delta < self.guard, -jnp.inf, density)


def _cheapest_bessel(order_of_w: Array | float, width: int) -> Callable[[Array, Array], Array]:
    """Return a log K that serves the orders `order_of_w - p / 2`, for every p up to `width`."""
    if not (isinstance(order_of_w, float) and (2 * order_of_w).is_integer()):
        return bessel_one_order.log_k_of_real_order
    if all(abs(order_of_w - p / 2) < 1 for p in range(1, width + 1)):
        return bessel_one_order.log_k_of_order_zero_or_half
    return bessel_one_order.log_k_of_half_integer_order


def one_of(components: Components, g: Array) -> Components:
    """Return component g alone, with the hyperparameters that all share."""
    return item(components._replace(hyper=None), g)._replace(hyper=components.hyper)


def item(tree: Tree, index: Array | int) -> Tree:
    """Index the first axis of every array."""
    return jax.tree.map(
        lambda array: lax.dynamic_index_in_dim(
            array, index, 0, False, allow_negative_indices=False
        ),
        tree,
    )


def with_item(tree: Tree, index: Array | int, new: Tree) -> Tree:
    """Return the arrays with the entry at `index` of their first axis replaced."""

    def put(array: Array, value: Array) -> Array:
        value = jnp.asarray(value, array.dtype)
        return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, tree, new)


def fill(count: Array | int, function: Callable[[Array], Tree], results: Tree) -> Tree:
    """Return `results` with `function(i)` in each of their first `count` places."""
    return lax.fori_loop(0, count, lambda i, done: with_item(done, i, function(i)), results)


def only_if(condition: Array, function: Callable[[Tree], Tree], value: Tree) -> Tree:
    """Return `function(value)` if the condition holds, and otherwise `value`.

    This is a loop of no or one iteration, since under `lax.cond` XLA would copy the rows.
    """
    return lax.fori_loop(0, condition.astype(int), lambda _, value: function(value), value)


def where(condition: Array, new: Tree, old: Tree) -> Tree:
    """Choose between two sets of arrays, as a whole or along their first axis."""

    def choose(one: Array, other: Array) -> Array:
        if one is other:
            return one
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, one.ndim)), one, other)

    return jax.tree.map(choose, new, old)
