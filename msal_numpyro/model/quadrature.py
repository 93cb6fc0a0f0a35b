"""A trapezoid rule in log w, for the expectation of a censored cell's probability given w.

The integrand has two features. One is the peak of the density of log w. The other is where the
probability changes, at the w that would put the cell on its limit. With much skewness that change
is a sharp step, and under tails that fall as a power it may lie far from the peak and still
matter. So the nodes are dense at both places, and thin out away from them.
"""

from typing import NamedTuple

import numpy as np

from msal_numpyro.numerics.component_density import GIGKernel

# The rule ends where the log density of log w has fallen this far, which leaves out under 1e-6.
_DEPTH = 14
# Nodes are about evenly spaced within two standard deviations of a peak, kept within this range.
# A narrower step is placed well enough by 0.002, and no density of log w is flat over more than 2.
_WIDTH_RANGE = (0.002, 2.0)
# Below this range of chi, a row lies on mu to rounding error. Above it, products would overflow.
_CHI_RANGE = (1e-12, 1e100)


class _Peak(NamedTuple):
    """At a distance t from `mode`, a GIG's log density of log w is `-(rise h(t) + fall h(-t)) / 2`.

    Here h(t) = exp(t) - t - 1, and `rise` and `fall` are phi w and chi / w at the mode.
    """

    mode: np.ndarray
    rise: np.ndarray
    fall: np.ndarray

    @classmethod
    def of(cls, kernel: GIGKernel) -> "_Peak":
        product = kernel.phi * np.clip(kernel.chi, *_CHI_RANGE)
        larger = np.sqrt(product + kernel.order**2) + np.abs(kernel.order)
        rise = np.where(kernel.order >= 0, larger, product / larger)
        return cls(np.log(rise / kernel.phi), rise, product / rise)

    @property
    def width(self) -> np.ndarray:
        return np.clip(2 * np.sqrt(2 / (self.rise + self.fall)), *_WIDTH_RANGE)

    def log_density(self, log_w: np.ndarray) -> np.ndarray:
        t = log_w - self.mode
        return -(self.rise * (np.expm1(t) - t) + self.fall * (np.expm1(-t) + t)) / 2


def nodes_and_log_weights(
    of_w: GIGKernel, at_limits: GIGKernel, n_nodes: int, max_power: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return values of w and their normalised log weights, each of shape (n_nodes, ...).

    Args:
        of_w: the distribution over which to average.
        at_limits: the distribution that w would have if the censored cells lay on their limits.
        n_nodes: the number of nodes.
        max_power: the highest power of w in the integrand, which lengthens its upper tail.
    """
    bulk = _Peak.of(of_w)
    step = _Peak.of(at_limits)
    tail = _Peak.of(of_w._replace(order=of_w.order + max_power))
    ends = np.array(
        [
            np.minimum(
                bulk.mode - _extent(bulk.fall, bulk.rise), step.mode - _extent(step.fall, step.rise)
            ),
            np.maximum(tail.mode, step.mode) + _extent(tail.rise, tail.fall),
        ]
    )
    # The nodes are evenly spaced in u, the sum over both peaks of arcsinh((log w - mode) / width).
    u_ends = np.add(*(np.arcsinh((ends - peak.mode) / peak.width) for peak in (bulk, step)))
    u = np.linspace(u_ends[0], u_ends[1], n_nodes)
    log_w = bulk.mode + bulk.width * _sinh_of_first_term(u, bulk, step)
    slope = sum(1 / np.hypot(log_w - peak.mode, peak.width) for peak in (bulk, step))
    log_weight = bulk.log_density(log_w) - np.log(slope)
    log_weight -= log_weight.max(0)
    return np.exp(log_w), log_weight - np.log(np.exp(log_weight).sum(0))


def _extent(steep: np.ndarray, gentle: np.ndarray) -> np.ndarray:
    """Return a distance t by which `(steep h(t) + gentle h(-t)) / 2` has passed `_DEPTH`."""
    by_steep = 2 * _DEPTH / steep
    by_gentle = 2 * _DEPTH / gentle
    return np.minimum(
        np.log1p(by_steep + np.sqrt(2 * by_steep)), by_gentle + np.sqrt(2 * by_gentle)
    )


def _sinh_of_first_term(u: np.ndarray, first: _Peak, second: _Peak) -> np.ndarray:
    """Solve `first.mode + first.width sinh(a) = second.mode + second.width sinh(u - a)`.

    The equation is a quadratic in exp(a). Return sinh(a).
    """
    gap = second.mode - first.mode
    growth = np.exp(u)
    leading = first.width + second.width / growth
    constant = first.width + second.width * growth
    root = np.sqrt(gap**2 + leading * constant)
    return ((root + gap) / leading - (root - gap) / constant) / 2
