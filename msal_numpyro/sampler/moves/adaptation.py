"""A normal approximation of each component's posterior, learned in warm-up, to shape proposals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.component_density import functions_for
from msal_numpyro.numerics.triangular import cholesky
from msal_numpyro.sampler.target import Target

# Near the optimum of a Metropolis step in several dimensions (Roberts and Rosenthal, 2001).
_TARGET_ACCEPTANCE = 0.3
# Few posteriors have more slow directions than this that one warm-up can find.
MAX_DIRECTIONS = 4


class Approximation(NamedTuple):
    """Running moments of a component's d coordinates, which fade as new sweeps come.

    Attributes:
        sweeps: how many have been seen.
        mean, covariance: (d,) and (d, d).
        root: the lower Cholesky factor of the covariance, regularised.
        log_step: at most 0; how far the joint move goes towards an independent draw.
    """

    sweeps: Array
    mean: Array
    covariance: Array
    root: Array
    log_step: Array


class Adaptation(NamedTuple):
    """What the moves have learned.

    Attributes:
        approximations: those of all components, stacked.
        directions: (MAX_DIRECTIONS, G, d + 1), slow directions in the coordinates and in log pi,
            or zeros. They take the warm-up of several chains to find, so `fit` fills them in.
    """

    approximations: Approximation
    directions: Array

    def with_directions(self, found: np.ndarray) -> "Adaptation":
        """Put newly found directions first, in the place of the oldest."""
        directions = np.roll(np.asarray(self.directions), len(found), 0)
        directions[: len(found), : found.shape[1]] = found
        return self._replace(directions=directions)


def initial_adaptation(capacity: int, width: int, variant: Variant, dtype: np.dtype) -> Adaptation:
    """Return one that has learned nothing, in NumPy, so that making it compiles nothing."""
    d = 2 * width + len(variant.scales.coordinates(width)[0]) + len(variant.mixing.sites)
    d += width * len(variant.terms.get(Regression.dims[1], ()))
    approximations = Approximation(
        sweeps=np.zeros(capacity, dtype),
        mean=np.zeros((capacity, d), dtype),
        covariance=np.zeros((capacity, d, d), dtype),
        root=np.zeros((capacity, d, d), dtype),
        log_step=np.zeros(capacity, dtype),
    )
    return Adaptation(approximations, np.zeros((MAX_DIRECTIONS, capacity, d + 1), dtype))


def to_coordinates(variant: Variant, components: Components) -> Array:
    """Return the coordinates in which a component's posterior is nearest to normal, (..., d).

    They are `mu + alpha` less one spread of alpha, which is mu for SAL; `mu + alpha`; the elements
    of a narrow table's whitener; the logarithms of the mixing distribution's parameters; and any
    slopes.
    """
    xp = functions_for(components.mu).xp
    values = {name: components.family_params[name][..., None] for name in variant.mixing.sites}
    centre = components.mu + components.alpha
    slopes = [] if components.slopes is None else [components.slopes]
    return xp.concatenate(
        [
            centre - variant.mixing.spread(values) * components.alpha,
            centre,
            components.whitener[(..., *variant.scales.coordinates(centre.shape[-1]))],
            *map(xp.log, values.values()),
            *(one.reshape(*centre.shape[:-1], -1) for one in slopes),
        ],
        -1,
    )


def from_coordinates(target: Target, component: Components, coordinates: Array) -> Components:
    """Return one component at these coordinates. What they leave out stays as it is."""
    width = target.columns.width
    rows, columns = target.scales.coordinates(width)
    source = np.full((width, width), -1)
    source[rows, columns] = 2 * width + np.arange(len(rows))
    whitener = jnp.where(source >= 0, coordinates[np.maximum(source, 0)], component.whitener)
    places = enumerate(target.variant.mixing.sites, 2 * width + len(rows))
    family_params = component.family_params | {
        name: jnp.exp(coordinates[place]) for place, name in places
    }
    if (slopes := component.slopes) is not None:
        slopes = coordinates[-slopes.size :].reshape(slopes.shape)
        component = component.with_values(Regression.site, slopes)
    centre = coordinates[width : 2 * width]
    alpha = (centre - coordinates[:width]) / target.variant.mixing.spread(family_params)
    return component._replace(
        mu=centre - alpha, alpha=alpha, whitener=whitener, family_params=family_params
    )


def log_jacobian(target: Target, component: Components) -> Array:
    """Return the log Jacobian from one component's coordinates to its mu, alpha and sigma."""
    powers = target.scales.jacobian_powers(target.columns)
    spread = target.variant.mixing.spread(component.family_params)
    of_sigma = jnp.sum(powers * jnp.log(component.root_diagonal))
    return of_sigma - target.columns.n_features * jnp.log(spread)


def coordinates_in_use(target: Target) -> Array:
    """Return, for each coordinate, whether it belongs to the table's own columns."""
    width = target.columns.width
    rows, _ = target.scales.coordinates(width)
    column = np.r_[:width, :width, rows, [0] * len(target.variant.mixing.sites)]
    of_slopes = target.submodel_priors.get(Regression.site, jnp.zeros(0)).ravel() > 0
    return jnp.concatenate([jnp.asarray(column) < target.columns.n_features, of_slopes])


def adapt(
    target: Target, known: Approximation, coordinates: Array, acceptance: Array
) -> Approximation:
    """Learn from one sweep of one component, in which the joint move had this mean acceptance."""
    in_use = coordinates_in_use(target)
    count = known.sweeps + 1
    # Sweep number t gets a weight that grows as t^2, so the first ones are soon forgotten.
    rate = 3 / (count + 2)
    gap = coordinates - known.mean
    covariance = (1 - rate) * (known.covariance + rate * gap[:, None] * gap)
    # Correlations are shrunk for as long as there are few sweeps beside the coordinates.
    d = in_use.sum()
    ridge = d / (d + count) * jnp.maximum(0.01, 10 / count)
    identity = jnp.eye(len(gap))
    inside = in_use[:, None] & in_use
    root = cholesky(jnp.where(inside, covariance * (1 + ridge * identity), identity))
    nudge = jnp.nan_to_num(acceptance - _TARGET_ACCEPTANCE) * 2 * lax.rsqrt(count + 10)
    log_step = jnp.clip(known.log_step + nudge, -3, 0)
    return Approximation(count, known.mean + rate * gap, covariance, root, log_step)
