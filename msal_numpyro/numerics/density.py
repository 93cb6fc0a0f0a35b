"""The density of `mu + w alpha + sqrt(w) Normal(0, sigma)`, once for NumPy and JAX."""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.numerics.debye import LARGE_ORDER, log_k_of_large_order


class Functions(NamedTuple):
    """An array namespace, and the functions in which NumPy and JAX differ."""

    xp: Any
    log: Callable[..., Any]
    log_gamma: Callable[..., Any]
    log_bessel_k: Callable[..., Any]
    stored: Callable[..., Any]


class Forms(NamedTuple):
    """All that the density needs. With r = x - mu and S = sigma^-1:

    - **delta**, **tilt** - r' S r and r' S alpha.
    - **phi** - 2 k + alpha' S alpha.
    - **log_root_det** - half the log determinant of sigma.
    - **shape** - k, where w is Gamma(k, k); None for the exponential law, whose k is 1.
    """

    delta: Any
    tilt: Any
    phi: Any
    log_root_det: Any
    shape: Any = None

    def each(self, function: Callable[..., Any], *others: "Forms") -> "Forms":
        """Apply a function to each form in turn."""
        together = zip(self, *others, strict=True)
        return Forms(*(None if forms[0] is None else function(*forms) for forms in together))

    def stretched(self, p: int, variance: Any) -> "Forms":
        """Those of the law stretched about its apex, so that sigma grows by this factor."""
        f = functions_for(self.delta)
        return self._replace(
            delta=self.delta / variance,
            tilt=self.tilt * f.xp.sqrt(1 / variance),
            log_root_det=self.log_root_det + p / 2 * f.log(variance),
        )

    def order(self, p: int) -> Any:
        """Given the row, w has the law GIG(order, phi, delta)."""
        return (1 if self.shape is None else self.shape) - p / 2

    def log_density(self, p: int) -> Any:
        """In p dimensions. At the pole it is large but finite."""
        f, order, k = functions_for(self.delta), self.order(p), self.shape
        u = f.xp.sqrt(self.phi * f.xp.maximum(self.delta, np.finfo(self.delta.dtype).tiny))
        constant = math.log(2) - p / 2 * math.log(2 * math.pi) - self.log_root_det
        if k is not None:
            constant += k * f.log(k) - f.log_gamma(k)
        elif p in (1, 3):  # K is elementary, and its power of u joins the one outside
            constant += math.log(math.pi / 2) / 2 - order * f.xp.log(self.phi)
            return constant + self.tilt - u - (f.log(u) if p == 3 else 0)
        value = constant + self.tilt + f.log_bessel_k(order, u)
        return value if k is None and p == 2 else value + order * f.log(u / self.phi)

    def log_joint(self, w: Any) -> Any:
        """The log density of the row and w, less terms that are the same in all components."""
        f, k = functions_for(self.delta), self.shape
        value = self.tilt - (self.delta / w + self.phi * w) / 2 - self.log_root_det
        return value if k is None else value + k * f.log(k * w) - f.log_gamma(k)

    def moment_of_w(self, p: int, power: int) -> np.ndarray:
        """The expectation of w^power given the row, in NumPy."""
        order, u = self.order(p), np.sqrt(self.phi * self.delta)
        ratio = np.exp(log_scaled_bessel_k(order + power, u) - log_scaled_bessel_k(order, u))
        return ratio * (u / self.phi) ** power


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
