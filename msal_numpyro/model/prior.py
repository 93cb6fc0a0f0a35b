"""The conjugate prior, and its default."""

from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics.partitions import k_means
from msal_numpyro.tables.arguments import check_count
from msal_numpyro.tables.checks import check_ranges
from msal_numpyro.tables.limits import check_memory
from msal_numpyro.tables.scales import centre_and_scale, subsample_index, tamed
from msal_numpyro.tables.table import as_table

WEIGHT_CONCENTRATION = 4.0


class Prior(NamedTuple):
    """The prior of every component, in the data's units.

        pi ~ Dirichlet(weight_concentration)                              (G,)
        sigma ~ InverseWishart(degrees_of_freedom, scale_matrix)          (), (p, p)
        rows (mu, alpha) | sigma ~ MatrixNormal((mu_mean, alpha_mean), inverse(precision), sigma)

    `precision` is 2 x 2, and counts in rows' worth of information.

    >>> prior = Prior.from_data([[0.0, 1.0], [1.0, 3.0], [5.0, 2.0], [7.0, 9.0]], n_components=2)
    >>> prior.replace(degrees_of_freedom=6.0).n_components
    2
    """

    weight_concentration: Any
    degrees_of_freedom: Any
    scale_matrix: Any
    mu_mean: Any
    alpha_mean: Any
    precision: Any

    @property
    def n_components(self) -> int:
        return np.shape(self.weight_concentration)[-1]

    @property
    def n_features(self) -> int:
        return np.shape(self.mu_mean)[-1]

    def replace(self, **fields: Any) -> "Prior":
        """A copy with some fields changed, to numbers or to sites of a NumPyro model."""
        if "weight_concentration" in fields and np.ndim(fields["weight_concentration"]) == 0:
            each = np.ones(self.n_components)
            fields["weight_concentration"] = fields["weight_concentration"] * each
        return self._replace(**fields)

    @classmethod
    def from_data(cls, data: Any, n_components: int) -> "Prior":
        """Weak, unit-free, and the same for every seed. See docs/method.md."""
        return default_prior(*surveyed(data, n_components))

    @classmethod
    def from_paper(
        cls, a0: float, a1: Any, a2: Any, a3: float, a4: float, a5: Any, *, n_components: int
    ) -> "Prior":
        """From the paper's hyperparameters: vectors `a1` and `a2`, a matrix `a5`, and numbers.

        As there, `a0` is the Dirichlet weight, the degrees of freedom and the cross-precision.
        """
        _check_n_components(n_components, num_rows=1)
        precision = np.array([[a4, a0], [a0, a3]], float)
        if not (a4 > 0 and a3 * a4 > a0**2):
            raise InputError(f"The prior needs a4 > 0 and a3 a4 > a0^2; got {a0=}, {a3=}, {a4=}.")
        if np.size(a1) != np.size(a2):
            raise InputError(f"a1 and a2 need one length; got {np.size(a1)} and {np.size(a2)}.")
        mu, alpha = np.linalg.solve(precision, np.array([np.ravel(a2), np.ravel(a1)], float))
        prior = cls(np.full(n_components, a0), a0, np.atleast_2d(a5), mu, alpha, precision)
        return checked(prior, len(mu))


def _check_n_components(n_components: int, num_rows: int) -> None:
    """The k-means runs behind a prior hold about 32 numbers for each row and component."""
    count = check_count("n_components", n_components)
    check_memory(32 * count * num_rows, f"A prior for {count:,} components", "Lower n_components.")


def surveyed(data: Any, size: int) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
    """The arguments of a default prior, for a user's table."""
    x, names = as_table(data)[:2]
    _check_n_components(size, len(subsample_index(len(x))))
    lowest, highest = np.fmin.reduce(x), np.fmax.reduce(x)
    check_ranges(lowest, highest, names)
    return x[subsample_index(len(x))], size, lowest, highest


def default_prior(sample: np.ndarray, size: int, lowest: np.ndarray, highest: np.ndarray) -> Prior:
    """The default prior, from a subsample of the rows and the range of all of them."""
    p = sample.shape[1]
    centre, variance = centre_and_scale(sample)[0], within_variance(sample, size, lowest, highest)
    # An apex at the far corner of the data adds a tenth of the prior's scale matrix to sigma's.
    farthest = np.sum(np.maximum(highest - centre, centre - lowest) ** 2 / variance)
    precision = np.diag([0.1 / max(farthest, 10), 0.1])
    concentration = np.full(size, WEIGHT_CONCENTRATION)
    return Prior(concentration, p + 2.0, np.diag(variance), centre, np.zeros(p), precision)


def within_variance(
    sample: np.ndarray, size: int, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """The square of `within_spread`, in the data's units."""
    scale = centre_and_scale(sample)[1]
    return (np.where(scale > 0, scale, highest - lowest) * within_spread(sample, size)) ** 2


def within_spread(sample: np.ndarray, size: int) -> np.ndarray:
    """Each column's spread within k-means clusters, as a share of its scale."""
    x, seen = tamed(sample), ~np.isnan(sample)
    spreads = []
    for labels in np.unique(
        k_means(x, size, 8 if size > 1 else 1, np.random.default_rng(0)), axis=0
    ):
        residual = np.zeros_like(x)
        for g in np.unique(labels):
            residual[labels == g] = np.abs(x[labels == g] - np.median(x[labels == g], 0))
        # The upper quartile of a residual's size is about one standard deviation.
        ranked = np.sort(np.where(seen, residual, np.inf), 0)
        quartile = ranked[seen.sum(0) * 3 // 4, np.arange(x.shape[1])]
        spreads.append(np.where((quartile > 1e-9) & seen.any(0), quartile, 0.3))
    return min(spreads, key=lambda spread: np.log(spread).sum())


def rescaled_prior(prior: Any, shift: np.ndarray, scale: np.ndarray) -> Any:
    """The same prior, of either kind, for `shift + scale * x`."""
    factors = {"mu_mean": scale, "alpha_mean": scale, "floor": scale**2}
    factors |= dict.fromkeys(("scale_matrix", "mu_covariance"), np.outer(scale, scale))
    moved = type(prior)(*(factors.get(k, 1) * v for k, v in prior._asdict().items()))
    return moved._replace(mu_mean=shift + moved.mu_mean)


def sigma_prior(prior: Prior, scales: Scales) -> tuple[Any, Any]:
    """The degrees of freedom and the scale of one group's sigma, in the site's shape.

    A single variance has the law of an inverse Wishart matrix's diagonal element.
    """
    if scales.correlated:
        return prior.degrees_of_freedom, prior.scale_matrix
    return prior.degrees_of_freedom - prior.n_features + 1, scales.site(prior.scale_matrix)


def checked(prior: Any, p: int) -> Any:
    """A prior of either kind as float64 arrays, if it is a proper law for p columns."""
    shapes: dict[str, tuple[int, ...]] = {"degrees_of_freedom": (), "precision": (2, 2)}
    shapes |= dict.fromkeys(("scale_matrix", "mu_covariance"), (p, p))
    shapes["weight_concentration"] = (np.size(prior.weight_concentration),)
    prior = type(prior)(*(np.array(field, float) for field in prior))
    for name, value in prior._asdict().items():
        if value.shape != (shape := shapes.get(name, (p,))):
            raise InputError(
                f"prior.{name} must have shape {shape} for {p} columns, but has {value.shape}."
            )
        if not np.isfinite(value).all():
            raise InputError(f"prior.{name} must be finite, but is {value}.")
        if value.ndim == 2 and not _is_positive_definite(value):
            raise InputError(f"prior.{name} must be symmetric and positive definite.")
    if not prior.n_components or prior.weight_concentration.min() <= 0:
        raise InputError(f"prior.weight_concentration must be positive; got {prior[0]}.")
    if getattr(prior, "degrees_of_freedom", p) <= p - 1:
        raise InputError(f"prior.degrees_of_freedom must exceed {p - 1}; got {prior[1]}.")
    if np.min(getattr(prior, "floor", 0)) < 0:
        raise InputError(f"prior.floor must not be negative; got {prior.floor}.")
    return prior


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if np.diag(matrix).min() <= 0:
        return False
    root = np.sqrt(np.diag(matrix))
    unit = matrix / np.outer(root, root)
    return np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > 0
