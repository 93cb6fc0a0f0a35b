"""Pad a fit's arrays to one of a few shapes, so that many tables share a compiled program.

The sampler loops over only the rows and the components that are in use, so padding those
costs no time. Padded columns do, and so there are more widths.
"""

import math

import numpy as np

from msal_numpyro.data.observed import Observed
from msal_numpyro.model.learned_prior import LearnedPrior, hyper_as_matrix, hyper_as_sites
from msal_numpyro.model.parameters import Components, Hyperparameters
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.row_weights import COEFFICIENTS, STARTING_GROUP_CONCENTRATION
from msal_numpyro.model.submodels.submodel import padded_size
from msal_numpyro.model.variant import Variant
from msal_numpyro.sampler.chain import Chain, Draws, Model
from msal_numpyro.sampler.conjugate import Conjugate
from msal_numpyro.sampler.learned_prior_updates import Hierarchy
from msal_numpyro.sampler.moves.adaptation import Adaptation, initial_adaptation
from msal_numpyro.sampler.weights import GroupWeights, LogisticWeights, Weights

# A table's columns are padded to the next of these widths, or beyond them to a multiple of 8. The
# widths suit the processor's SIMD registers, and each is at most twice the one before.
_WIDTHS = (2, 4, 8, 12, 16)
# The number of components is padded to a multiple of this, so that all candidates of the default
# search share one program.
_CAPACITY_STEP = 12
# Beyond this width, the unused components' matrices take too much memory.
_MAX_WIDTH_FOR_STEP = 40
# The number of groups is padded to a power of 2, and to at least this, which costs next to nothing.
_MIN_GROUP_CAPACITY = 16
# The predictors' terms are padded to a power of 2 too. Unused ones cost time, so the least is an
# intercept and one more.
_MIN_TERM_CAPACITY = 2
# A sweep of GAL or skew-t takes about this many times as long as one of SAL. It has the shape
# steps, and a Bessel function of any order.
_COST_OF_TAIL_PARAMETER = 1.8


def work_of_sweep(n_rows: int, n_components: int, p: int, variant: Variant) -> float:
    """Return about how many seconds a sweep takes on one core.

    This sets the lengths of runs, so that no clock affects a draw. The terms, in nanoseconds, were
    fitted to timings of SAL on real tables with up to 32 columns. The time is seldom off by more
    than a factor of two.
    """
    width = _width(p)
    of_row = 150 + n_components * (18 + width**2 / 14)
    of_component = 9000 + 220 * width**2 + width**3 / 4
    seconds = 1e-9 * (50_000 + n_rows * of_row + n_components * of_component)
    return seconds * (_COST_OF_TAIL_PARAMETER if variant.mixing.sites else 1)


def padded_length(n_rows: int, p: int) -> int:
    """Return the padded number of rows.

    All short tables get the same length. Longer ones are rounded up in steps that grow with the
    table, so that few lengths need a program of their own.
    """
    shortest = 8192 if p <= 8 else 2048
    step = max(shortest, 1 << max(n_rows.bit_length() - 2, 0))
    if n_rows > 64 * shortest:
        step //= 8  # Here memory matters more than a compilation.
    return max(math.ceil(n_rows / step), 1) * step


class Padding:
    """Convert between a fit's own arrays and the padded arrays of its compiled program.

    Attributes:
        capacity, width: the numbers of components and of columns that the program's arrays have.
        group_capacity, term_capacity: the same for the groups, and for the predictors' terms.
        variant: the program's, whose submodels are padded.
    """

    def __init__(
        self,
        variant: Variant,
        n_components: int,
        p: int,
        n_groups: int = 0,
        capacity: int = 0,
        n_terms: int = 0,
    ) -> None:
        self._n_groups = int(n_groups)
        self._n_terms = n_terms
        self.group_capacity = self._n_groups and padded_size(self._n_groups, _MIN_GROUP_CAPACITY)
        self.term_capacity = n_terms and padded_size(n_terms, _MIN_TERM_CAPACITY)
        self._variant = variant
        self.variant = variant._replace(submodels=tuple(one.padded() for one in variant.submodels))
        self._n_components = n_components
        self._p = p
        self.width = _width(p)
        step = _CAPACITY_STEP if self.width <= _MAX_WIDTH_FOR_STEP else 2
        self.capacity = capacity or math.ceil(n_components / step) * step

    def columns(self, values: np.ndarray) -> np.ndarray:
        """Pad an array of shape (n, p) with columns of zeros."""
        return _padded(values, len(values), self.width)

    def further(self, rows: Observed) -> dict[str, np.ndarray]:
        """Return any predictors and the data of each submodel, padded with columns of zeros."""
        widths = {one.field: len(one.terms) for one in self.variant.submodels}
        data = self._variant.data_of(rows)
        if rows.predictors is not None:
            widths["predictors"] = self.term_capacity
            data["predictors"] = rows.predictors
        return {
            name: np.pad(x, [(0, 0), (0, widths[name] - x.shape[1])]) for name, x in data.items()
        }

    def model(self, prior: Prior | LearnedPrior, guard: float) -> Model:
        """Return the prior in the form that the program takes."""
        scales = self._variant.scales
        capacity = self.capacity
        width = self.width
        padded: Conjugate | Hierarchy
        if isinstance(prior, LearnedPrior):
            mean, precision, rate, floor, *numbers = Hierarchy.of(prior, scales)
            padded = Hierarchy(
                _padded(mean, width),
                self._square(precision),
                self._square(rate),
                _padded(floor, width),
                *map(np.float64, numbers),
            )
        else:
            power, scale, mean, precision = Conjugate.of(prior, scales)
            n_sigmas = capacity if scales.per_component else 1
            padded = Conjugate(
                _padded(power, n_sigmas, width),
                _padded(scale, n_sigmas, width, width),
                _padded(mean, capacity, 2, width),
                self._to_capacity(precision),
            )
        # JAX would divide 32-bit integers in float32.
        counts = np.int64(self._n_components), np.int64(self._p)
        concentration = self._to_capacity(prior.weight_concentration)
        priors = self._widened({one.site: one.prior(self._p) for one in self._variant.submodels})
        return Model(*counts, padded, concentration, np.float64(guard), priors)

    def chain(self, chain: Chain) -> Chain:
        """Pad a chain, apart from its cells. Its adaptation stays padded for good."""
        pi, mu, alpha, whitener, family_params, hyper, further = self.widened(chain.components)
        scales = self._variant.scales
        if hyper:
            hyper = hyper_as_matrix(hyper, scales, self._p)
            log_volume = (
                self._to_capacity(hyper.log_volume) if scales.per_component else hyper.log_volume
            )
            hyper = hyper._replace(
                shared_scale=self._square(hyper.shared_scale), log_volume=log_volume
            )
        family_params = {name: self._to_capacity(value) for name, value in family_params.items()}
        pi, mu, alpha, whitener = map(self._to_capacity, (pi, mu, alpha, whitener))
        further = {name: self._to_capacity(value) for name, value in further.items()}
        components = Components(pi, mu, alpha, whitener, family_params, hyper, further)
        return Chain(components, chain.adaptation, None, self._weights(chain))

    def adaptation(self) -> Adaptation:
        """Return one that has learned nothing."""
        return initial_adaptation(self.capacity, self.width, self.variant, np.dtype(float))

    def _weights(self, chain: Chain) -> Weights | None:
        """Pad any weights of the rows' own. Those of a new chain start at pi."""
        pi = chain.components.pi[None]
        given = chain.weights._asdict() if chain.weights else {}
        if self._n_terms:
            coefficients = given.get(COEFFICIENTS, np.log(pi) - np.log(pi).mean())
            return LogisticWeights(_padded(coefficients, self.term_capacity, self.capacity))
        if not self._n_groups:
            return None
        repeated = np.resize(given.get("group_pi", pi), (self.group_capacity, self._n_components))
        concentration = given.get("group_concentration", STARTING_GROUP_CONCENTRATION)
        return GroupWeights(self._to_capacity(repeated.T).T, np.float64(concentration))

    def unpadded_weights(self, sites: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Undo the padding of any weights among some sites, which may have leading axes."""
        lengths = {"group_pi": self._n_groups, COEFFICIENTS: self._n_terms}
        return sites | {
            name: sites[name][..., : lengths[name], : self._n_components].copy()
            for name in lengths.keys() & sites
        }

    def widened(self, components: Components) -> Components:
        """Pad the columns of all the parameters, which may have leading axes."""
        shape = *components.pi.shape, self.width
        return components._replace(
            mu=_padded(components.mu, *shape),
            alpha=_padded(components.alpha, *shape),
            whitener=self._square(components.whitener),
            submodel_params=self._widened(components.submodel_params),
        )

    def _widened(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Pad the last axes of an array for each submodel."""
        shapes = {one.site: one.prior(self.width).shape for one in self.variant.submodels}
        return {
            site: _padded(arrays[site], *arrays[site].shape[: -len(shape)], *shape)
            for site, shape in shapes.items()
        }

    def unpadded(self, components: Components) -> Components:
        """Undo the padding of components that may have leading axes. The arrays are copies."""
        used = slice(self._n_components)
        columns = slice(self._p)
        pi, mu, alpha, whitener, family_params, hyper, further = components
        further = {
            one.site: further[one.site][..., used, *map(slice, one.prior(self._p).shape)].copy()
            for one in self._variant.submodels
        }
        if hyper:
            shared_scale = hyper.shared_scale[..., columns, columns]
            hyper = hyper._replace(
                shared_scale=shared_scale, log_volume=hyper.log_volume[..., used]
            )
            hyper = Hyperparameters(*map(np.array, hyper_as_sites(hyper, self._variant.scales)))
        return Components(
            pi[..., used].copy(),
            mu[..., used, columns].copy(),
            alpha[..., used, columns].copy(),
            whitener[..., used, columns, columns].copy(),
            {name: value[..., used].copy() for name, value in family_params.items()},
            hyper,
            further,
        )

    def unpadded_draws(self, draws: Draws) -> Draws:
        """Undo the padding of draws, apart from their rows."""
        return draws._replace(
            sites=self.unpadded_weights(draws.sites),
            components=self.unpadded(draws.components),
            nearest=draws.nearest[..., : self._n_components],
            counts=draws.counts[..., : self._n_components],
        )

    def _to_capacity(self, values: np.ndarray) -> np.ndarray:
        """Fill the unused components with copies of the last, so that they hold nothing invalid."""
        return np.asarray(values, float)[
            np.minimum(np.arange(self.capacity), self._n_components - 1)
        ]

    def _square(self, matrices: np.ndarray) -> np.ndarray:
        padded = _padded(matrices, *matrices.shape[:-2], self.width, self.width)
        padding = np.arange(self._p, self.width)
        padded[..., padding, padding] = 1
        return padded


def _width(p: int) -> int:
    return next((width for width in _WIDTHS if width >= p), math.ceil(p / 8) * 8)


def _padded(values: np.ndarray, *shape: int) -> np.ndarray:
    padded = np.zeros(shape)
    padded[tuple(map(slice, values.shape))] = values
    return padded
