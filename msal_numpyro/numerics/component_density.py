"""The density of `mu + w alpha + sqrt(w) Normal(0, sigma)`, once for NumPy and JAX."""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyfromroots
from scipy import special

from msal_numpyro.numerics import Array
from msal_numpyro.numerics.debye import LARGE_ORDER, log_k_of_large_order

# With no skewness, a skew-t row's GIG has phi = 0. A value this small gives the limit to rounding
# error.
_MIN_PHI = 1e-20
# The gradient needs the inverse square of phi, which must not overflow.
_MIN_PHI_IN_FLOAT32 = 1e-18

# log K is smooth in log u. Between grid points this far apart, the polynomial through the eight
# nearest is right to about 1e-9 (2e-8 at large orders), and is much cheaper than K itself.
_GRID_STEP = 0.12
_STENCIL = np.arange(-3, 5)


class Functions(NamedTuple):
    """An array namespace, and the functions in which NumPy and JAX differ.

    `stored` returns its argument. In JAX it also keeps XLA from computing that more than once.
    """

    xp: ModuleType
    log: Callable[..., Array]
    log_gamma: Callable[..., Array]
    log_bessel_k: Callable[..., Array]
    stored: Callable[..., Array]
    matmul: Callable[..., Array]


class QuadraticForms(NamedTuple):
    """All that a row's density needs of mu, alpha and sigma. With r = x - mu and S = sigma^-1:

    Attributes:
        delta: r' S r, the squared Mahalanobis distance.
        tilt: r' S alpha.
        skewness: alpha' S alpha.
        log_root_det: half the log determinant of sigma.
    """

    delta: Array
    tilt: Array
    skewness: Array
    log_root_det: Array

    def inflated(self, n_features: Array, inflation: Array) -> "QuadraticForms":
        """Return the forms after multiplying sigma by `inflation`, and alpha by its square root."""
        xp = functions_for(self.delta).xp
        return self._replace(
            delta=self.delta / inflation,
            tilt=self.tilt * xp.sqrt(1 / inflation),
            log_root_det=self.log_root_det + n_features / 2 * xp.log(inflation),
        )


class GIGKernel(NamedTuple):
    """The function `exp(log_factor) w^(order - 1) exp(-(phi w + chi / w) / 2)` of w > 0.

    Normalised, it is the density of the generalised inverse Gaussian distribution.
    """

    order: Array
    phi: Array
    chi: Array
    log_factor: Array

    @classmethod
    def exponential(cls) -> "GIGKernel":
        """Return the density of Exponential(1). Its order is a plain number, which is fastest."""
        return cls(1.0, 2.0, 0.0, 0.0)

    @classmethod
    def gamma(cls, shape: Array) -> "GIGKernel":
        """Return the density of Gamma(shape, shape)."""
        functions = functions_for(shape)
        return cls(shape, 2 * shape, 0.0, shape * functions.log(shape) - functions.log_gamma(shape))

    def reciprocal(self) -> "GIGKernel":
        """Return the density of 1 / w, if this is the density of w."""
        return GIGKernel(-self.order, self.chi, self.phi, self.log_factor)

    def log_integral(self, log_bessel_k: Callable[..., Array] | None = None) -> Array:
        """Return the logarithm of its integral. Where that is infinite, a large finite number.

        A caller that knows more of the order may pass a faster `log_bessel_k`.
        """
        functions = functions_for(self.chi)
        xp = functions.xp
        order = self.order
        u = xp.sqrt(xp.maximum(self.phi * self.chi, np.finfo(self.chi.dtype).tiny))
        value = math.log(2) + self.log_factor
        # Only an order that is a plain number is known before a compiled program runs.
        is_constant = isinstance(order, float)
        if is_constant and abs(order) == 0.5:
            # K is elementary here, and its power of u cancels or doubles the one outside it.
            value = value + math.log(math.pi / 2) / 2 - order * xp.log(self.phi) - u
            return value if order > 0 else value - functions.log(u)
        value = value + (log_bessel_k or functions.log_bessel_k)(order, u)
        if is_constant and order == 0:
            return value
        return value + order * functions.log(u / self.phi)

    def moment(self, power: int) -> np.ndarray:
        """Return the expectation of w^power under the normalised function, in NumPy."""
        u = np.sqrt(self.phi * self.chi)
        log_ratio = log_scaled_bessel_k(self.order + power, u) - log_scaled_bessel_k(self.order, u)
        return np.exp(log_ratio) * (u / self.phi) ** power


def given_rows(mixing: GIGKernel, forms: QuadraticForms, n_features: Array) -> GIGKernel:
    """Multiply the density of w by the normal density of each row given w."""
    # JAX would divide an int32 in float32, so the count is not what is halved.
    normal_constant = n_features * (math.log(2 * math.pi) / 2) + forms.log_root_det
    xp = functions_for(forms.skewness).xp
    phi = xp.asarray(mixing.phi + forms.skewness)
    return GIGKernel(
        order=mixing.order - n_features / 2,
        phi=xp.maximum(phi, _MIN_PHI_IN_FLOAT32 if phi.dtype == np.float32 else _MIN_PHI),
        chi=mixing.chi + forms.delta,
        log_factor=mixing.log_factor - normal_constant + forms.tilt,
    )


def decay_lengths(alpha: Array, sigma: Array) -> tuple[Array, Array]:
    """Return the means of the two exponential tails, below and above mu, of SAL in one column."""
    xp = functions_for(alpha).xp
    skews_right = alpha >= 0
    longer = (xp.sqrt(alpha**2 + 2 * sigma) + xp.where(skews_right, alpha, -alpha)) / 2
    shorter = sigma / 2 / longer
    return xp.where(skews_right, shorter, longer), xp.where(skews_right, longer, shorter)


def log_scaled_bessel_k(order: float | np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return log(exp(u) K(u)) in NumPy, even where SciPy's `kve` overflows.

    Args:
        order: an array of any real orders that broadcasts against u, or a plain number, which
            must be a multiple of 1/2.
        u: positive arguments.
    """
    if isinstance(order, np.ndarray):
        return _of_any_order(np.abs(order), u)
    order = abs(order)
    lowest = order % 1
    steps = int(order)
    below = np.sqrt(math.pi / 2 / u) if lowest else special.k0e(u)
    if not steps:
        return np.log(below)
    # Each step of the upward recurrence is multiplied by u / (u + order), so that none overflows.
    shrink = 1 / (u + order)
    square = (u * shrink) ** 2
    current = (below * (u + 1) if lowest else u * special.k1e(u)) * shrink
    for step in range(1, steps):
        following = square * below + 2 * (lowest + step) * shrink * current
        below = current
        current = following
    return np.log(current) - steps * np.log(u * shrink)


def _log_bessel_k(order: float | np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return log K(u), by interpolation where many arguments on the last axis share an order."""
    if isinstance(order, np.ndarray) and u.size and order.shape == (*u.shape[:-1], 1):
        position = np.log(u, dtype=float) / _GRID_STEP
        first = np.floor(position.min(-1, keepdims=True))
        position -= first
        # The grid is worth its cost only if it is much shorter than the rows. A NaN fails this too.
        if 2 * (position.max() + len(_STENCIL)) < u.shape[-1]:
            grid = first + np.arange(_STENCIL[0], int(position.max()) + _STENCIL[-1] + 1)
            table = _of_any_order(np.abs(order), np.exp(grid * _GRID_STEP))
            return _interpolate(table, position) - u
    return log_scaled_bessel_k(order, u) - u


def _interpolate(table: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Evaluate each row of `table` at fractional indices, counted from the stencil's centre."""
    windows = sliding_window_view(table, len(_STENCIL), -1)
    coefficients = _lagrange_basis() @ windows.reshape(-1, len(_STENCIL)).T
    index = position.astype(np.intp)
    fraction = position - index
    index += np.arange(0, coefficients.shape[1], windows.shape[-2]).reshape(*index.shape[:-1], 1)
    return _polynomial([row.take(index) for row in coefficients], fraction)


@cache
def _lagrange_basis() -> np.ndarray:
    """Return the matrix that turns values on the stencil into a polynomial's coefficients."""
    others = [_STENCIL[point != _STENCIL] for point in _STENCIL]
    denominators = np.prod(_STENCIL[:, None] - others, 1)
    return np.transpose([polyfromroots(roots) for roots in others]) / denominators


def _polynomial(coefficients: list[Array], x: np.ndarray) -> np.ndarray:
    """Evaluate by Horner's rule in place. The coefficients start from the constant."""
    total = np.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def _of_any_order(order: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return log(exp(u) K(u)) for non-negative orders: by Debye's expansion, or else by SciPy."""
    order, u = np.broadcast_arrays(order, u)
    value = np.empty(u.shape)
    large = (order >= LARGE_ORDER) | (np.hypot(order, u) >= 2 * LARGE_ORDER)
    value[large] = log_k_of_large_order(order[large], u[large], np, np.log, _polynomial) + u[large]
    value[~large] = np.log(special.kve(order[~large], u[~large]))
    # Where `kve` overflows, u is so near 0 that the first term of K's series is exact.
    over = value == np.inf
    value[over] = special.gammaln(order[over]) + order[over] * np.log(2 / u[over]) - math.log(2)
    return value


NUMPY = Functions(np, np.log, special.gammaln, _log_bessel_k, lambda x: x, np.matmul)


def functions_for(array: Array) -> Functions:
    """Return NumPy's functions for a NumPy array, which needs no JAX, and otherwise JAX's."""
    return NUMPY if isinstance(array, np.ndarray | np.generic) else _of_jax()


@cache
def _of_jax() -> Functions:
    import jax

    from msal_numpyro.numerics.bessel import log_bessel_k
    from msal_numpyro.numerics.elementary import log, matmul, stored

    return Functions(jax.numpy, log, jax.lax.lgamma, log_bessel_k, stored, matmul)
