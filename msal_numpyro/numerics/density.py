"""The density of `mu + w alpha + sqrt(w) Normal(0, sigma)`, once for NumPy and JAX."""

import math
from collections.abc import Callable
from functools import cache, reduce
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from msal_numpyro.numerics.debye import LARGE_ORDER, log_k_of_large_order

# An array of NumPy or of JAX, or a plain number. The two libraries share no type that mypy can use.
Array: TypeAlias = Any

# With no skewness, a skew-t row's GIG has phi = 0. A value this small gives the limit to rounding
# error.
_MIN_PHI = 1e-20
# The gradient needs the inverse square of phi, which must not overflow.
_MIN_PHI_IN_FLOAT32 = 1e-18


class Functions(NamedTuple):
    """An array namespace, and the functions in which NumPy and JAX differ."""

    xp: ModuleType
    log: Callable[..., Array]
    log_gamma: Callable[..., Array]
    log_bessel_k: Callable[..., Array]
    stored: Callable[..., Array]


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
        """Return those of the component stretched about mu, so that sigma grows by this factor."""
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

    def log_value(self, w: Array) -> Array:
        """Return the logarithm of the function at w."""
        log_w = functions_for(w).log(w)
        return self.log_factor + (self.order - 1) * log_w - (self.phi * w + self.chi / w) / 2

    def log_integral(self) -> Array:
        """Return the logarithm of its integral. Where that is infinite, a large finite number."""
        functions = functions_for(self.chi)
        xp = functions.xp
        order = self.order
        u = xp.sqrt(xp.maximum(self.phi * self.chi, np.finfo(self.chi.dtype).tiny))
        value = math.log(2) + self.log_factor
        is_fixed = isinstance(order, float)
        if is_fixed and abs(order) == 0.5:
            # K is elementary here, and its power of u cancels or doubles the one outside it.
            value = value + math.log(math.pi / 2) / 2 - order * xp.log(self.phi) - u
            return value if order > 0 else value - functions.log(u)
        value = value + functions.log_bessel_k(order, u)
        return value if is_fixed and order == 0 else value + order * functions.log(u / self.phi)

    def moment(self, power: int) -> np.ndarray:
        """Return the expectation of w^power under the normalised function, in NumPy."""
        u = np.sqrt(self.phi * self.chi)
        log_ratio = log_scaled_bessel_k(self.order + power, u) - log_scaled_bessel_k(self.order, u)
        return np.exp(log_ratio) * (u / self.phi) ** power


def given_rows(mixing: GIGKernel, forms: QuadraticForms, n_features: Array) -> GIGKernel:
    """Multiply the density of w by the normal density of each row given w."""
    normal_constant = n_features / 2 * math.log(2 * math.pi) + forms.log_root_det
    xp = functions_for(forms.skewness).xp
    phi = xp.asarray(mixing.phi + forms.skewness)
    return GIGKernel(
        order=mixing.order - n_features / 2,
        phi=xp.maximum(phi, _MIN_PHI_IN_FLOAT32 if phi.dtype == np.float32 else _MIN_PHI),
        chi=mixing.chi + forms.delta,
        log_factor=mixing.log_factor - normal_constant + forms.tilt,
    )


def decay_lengths(alpha: Any, sigma: Any) -> tuple[Any, Any]:
    """In one dimension SAL is two exponential laws back to back: their means, below and above."""
    xp = functions_for(alpha).xp
    root, rising = xp.sqrt(alpha**2 + 2 * sigma), alpha >= 0
    longer = (root + xp.where(rising, alpha, -alpha)) / 2
    shorter = sigma / 2 / longer
    return xp.where(rising, shorter, longer), xp.where(rising, longer, shorter)


def log_scaled_bessel_k(order: Any, u: np.ndarray) -> np.ndarray:
    """log(e^u K(u)), also where SciPy's `kve` overflows. A plain order is a multiple of 1/2."""
    if isinstance(order, np.ndarray):
        return _of_any_order(*np.broadcast_arrays(np.abs(order), u))
    order = abs(order)
    lowest, steps = order % 1, int(order)
    below = np.sqrt(math.pi / 2 / u) if lowest else special.k0e(u)
    if not steps:
        return np.log(below)
    shrink = 1 / (u + order)
    current = (below * (u + 1) if lowest else u * special.k1e(u)) * shrink
    for step in range(1, steps):
        below, current = current, (u * shrink) ** 2 * below + 2 * (lowest + step) * shrink * current
    return np.log(current) - steps * np.log(u * shrink)


def _of_any_order(order: np.ndarray, u: np.ndarray) -> np.ndarray:
    def polynomial(coefficients: list[Any], x: np.ndarray) -> np.ndarray:
        return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])

    value, large = np.empty(u.shape), np.hypot(order, u) >= 2 * LARGE_ORDER
    large |= order >= LARGE_ORDER
    value[large] = log_k_of_large_order(order[large], u[large], np, np.log, polynomial) + u[large]
    value[~large] = np.log(special.kve(order[~large], u[~large]))
    over = value == np.inf  # so near 0 that the series' first term is all
    value[over] = special.gammaln(order[over]) + order[over] * np.log(2 / u[over]) - math.log(2)
    return value


NUMPY = Functions(
    np, np.log, special.gammaln, lambda order, u: log_scaled_bessel_k(order, u) - u, lambda x: x
)


def functions_for(array: Any) -> Functions:
    """NumPy's for a NumPy array, so that nothing is compiled and JAX is not imported."""
    return NUMPY if isinstance(array, np.ndarray | np.generic) else _of_jax()


@cache
def _of_jax() -> Functions:
    import jax

    from msal_numpyro.numerics.bessel import log_bessel_k
    from msal_numpyro.numerics.elementary import log, stored

    return Functions(jax.numpy, log, jax.lax.lgamma, log_bessel_k, stored)
