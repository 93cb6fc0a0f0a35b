"""The conjugate prior, and its default."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from msal_numpyro.data.argument_checks import check_count
from msal_numpyro.data.capacity import check_memory
from msal_numpyro.data.conversion import as_table
from msal_numpyro.data.standardisation import centre_and_scale, subsample_index, winsorised
from msal_numpyro.data.table_checks import check_ranges
from msal_numpyro.errors import InputError
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics import Array
from msal_numpyro.numerics.partitions import k_means

# A Dirichlet parameter of 4 keeps the weights away from 0, so that components seldom empty.
WEIGHT_CONCENTRATION = 4.0

# A `Prior` or a `LearnedPrior`. The second is defined in a module that imports this one.
EitherPrior: TypeAlias = Any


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

    weight_concentration: Array
    degrees_of_freedom: Array
    scale_matrix: Array
    mu_mean: Array
    alpha_mean: Array
    precision: Array

    @property
    def n_components(self) -> int:
        """The number of components, G."""
        return np.shape(self.weight_concentration)[-1]

    @property
    def n_features(self) -> int:
        """The number of columns, p."""
        return np.shape(self.mu_mean)[-1]

    def replace(self, **fields: Array) -> "Prior":
        """Return a copy with some fields changed.

        Args:
            fields: the new values, as numbers or as sites of a NumPyro model. A single
                `weight_concentration` holds for every component.
        """
        if "weight_concentration" in fields and np.ndim(fields["weight_concentration"]) == 0:
            each = np.ones(self.n_components)
            fields["weight_concentration"] = fields["weight_concentration"] * each
        return self._replace(**fields)

    @classmethod
    def from_data(cls, data: object, n_components: int) -> "Prior":
        """Return a weak prior that follows the data's units, and is the same for every seed.

        Args:
            data: a table of shape (n, p), as for `fit`.
            n_components: the number of components, G.
        """
        return default_prior(*surveyed(data, n_components))

    @classmethod
    def from_paper(
        cls,
        a0: float,
        a1: ArrayLike,
        a2: ArrayLike,
        a3: float,
        a4: float,
        a5: ArrayLike,
        *,
        n_components: int,
    ) -> "Prior":
        """Return the prior with the paper's hyperparameters.

        Args:
            a0: the Dirichlet parameter, the degrees of freedom and the cross-precision at once.
            a1, a2: (p,), the information vectors of alpha and of mu.
            a3, a4: the precisions of alpha and of mu, in rows' worth of information.
            a5: (p, p), the scale matrix of sigma.
            n_components: the number of components, G.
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
    """Refuse an invalid count, or one for which the prior's k-means runs would not fit."""
    # Those runs hold about 32 numbers for each row and component.
    count = check_count("n_components", n_components)
    check_memory(32 * count * num_rows, f"A prior for {count:,} components", "Lower n_components.")


def surveyed(data: object, n_components: int) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
    """Check a user's table, and return the arguments of `default_prior` for it."""
    x, names = as_table(data)[:2]
    _check_n_components(n_components, len(subsample_index(len(x))))
    lowest = np.fmin.reduce(x)
    highest = np.fmax.reduce(x)
    check_ranges(lowest, highest, names)
    return x[subsample_index(len(x))], n_components, lowest, highest


def default_prior(
    sample: np.ndarray, n_components: int, lowest: np.ndarray, highest: np.ndarray
) -> Prior:
    """Return the default prior, from a subsample of the rows and the range of all of them."""
    p = sample.shape[1]
    centre, _ = centre_and_scale(sample)
    variance = within_variance(sample, n_components, lowest, highest)
    # A mu at the far corner of the data adds a tenth of the prior's scale matrix to sigma's.
    farthest = np.sum(np.maximum(highest - centre, centre - lowest) ** 2 / variance)
    precision = np.diag([0.1 / max(farthest, 10), 0.1])
    concentration = np.full(n_components, WEIGHT_CONCENTRATION)
    return Prior(concentration, p + 2.0, np.diag(variance), centre, np.zeros(p), precision)


def within_variance(
    sample: np.ndarray, n_components: int, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """Return the square of `within_spread`, in the data's units."""
    scale = centre_and_scale(sample)[1]
    return (np.where(scale > 0, scale, highest - lowest) * within_spread(sample, n_components)) ** 2


def within_spread(sample: np.ndarray, n_components: int, n_starts: int = 8) -> np.ndarray:
    """Return each column's spread within k-means clusters, as a fraction of its whole scale.

    Of several runs of k-means, the one with the smallest product of spreads counts.
    """
    x = winsorised(sample)
    seen = ~np.isnan(sample)
    spreads = []
    n_starts = n_starts if n_components > 1 else 1
    for labels in k_means(x, n_components, n_starts, np.random.default_rng(0)):
        residual = np.zeros_like(x)
        for g in np.unique(labels):
            residual[labels == g] = np.abs(x[labels == g] - np.median(x[labels == g], 0))
        # The upper quartile of a residual's magnitude is about one standard deviation.
        ranked = np.sort(np.where(seen, residual, np.inf), 0)
        quartile = ranked[seen.sum(0) * 3 // 4, np.arange(x.shape[1])]
        # A column that is constant within the clusters, or never seen, gets an arbitrary 0.3.
        spreads.append(np.where((quartile > 1e-9) & seen.any(0), quartile, 0.3))
    return min(spreads, key=lambda spread: np.log(spread).sum())


def rescaled_prior(prior: EitherPrior, shift: np.ndarray, scale: np.ndarray) -> EitherPrior:
    """Return the same prior, of either kind, for `shift + scale * x`."""
    factors = {"mu_mean": scale, "alpha_mean": scale, "floor": scale**2}
    factors |= dict.fromkeys(("scale_matrix", "mu_covariance"), np.outer(scale, scale))
    moved = type(prior)(*(factors.get(k, 1) * v for k, v in prior._asdict().items()))
    return moved._replace(mu_mean=shift + moved.mu_mean)


def sigma_prior(prior: Prior, scales: Scales) -> tuple[Array, Array]:
    """Return the degrees of freedom and the scale of one sigma's prior, in the site's shape.

    A single variance has the distribution of an inverse Wishart matrix's diagonal element.
    """
    if scales.correlated:
        return prior.degrees_of_freedom, prior.scale_matrix
    return prior.degrees_of_freedom - prior.n_features + 1, scales.site(prior.scale_matrix)


def checked(prior: EitherPrior, p: int) -> EitherPrior:
    """Return a prior of either kind as float64 arrays, or refuse one not proper for p columns."""
    shapes: dict[str, tuple[int, ...]] = {"precision": (2, 2)}
    shapes |= dict.fromkeys(("degrees_of_freedom", "max_pooling", "free_skewness"), ())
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
        raise InputError(
            f"prior.weight_concentration must be positive; got {prior.weight_concentration}."
        )
    if getattr(prior, "degrees_of_freedom", p) <= p - 1:
        raise InputError(
            f"prior.degrees_of_freedom must exceed {p - 1}; got {prior.degrees_of_freedom}."
        )
    if np.min(getattr(prior, "floor", 0)) < 0:
        raise InputError(f"prior.floor must not be negative; got {prior.floor}.")
    if getattr(prior, "max_pooling", 2) <= 1:
        raise InputError(f"prior.max_pooling must exceed 1; got {prior.max_pooling}.")
    if not 0 <= getattr(prior, "free_skewness", 0) <= 1:
        raise InputError(f"prior.free_skewness must be a probability; got {prior.free_skewness}.")
    return prior


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if np.diag(matrix).min() <= 0:
        return False
    root = np.sqrt(np.diag(matrix))
    unit = matrix / np.outer(root, root)
    return np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > 0
