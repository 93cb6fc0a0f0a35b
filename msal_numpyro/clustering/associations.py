"""Measure how far categories part two clusters, as a valley does their measurements.

Any one column divides the rows perfectly, and so shows nothing. Within a cluster the columns are
independent, so two clusters are apart if the columns would be dependent once they were joined. But
two columns may just say the same thing, and it takes three to identify a latent class. So the
column that tells the clusters apart best is left out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from msal_numpyro.data.observed import Observed
from msal_numpyro.data.standardisation import subsample_index, winsorised
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.model.submodels.submodel import Observations
from msal_numpyro.posterior import prediction

# Rows with a smaller probability of a pair add little to it, but take most time.
_MIN_PROBABILITY = 0.02
# This many rows of a pair tell the gain for each row to within about a tenth.
_MAX_ROWS = 600


def further_coordinates(kinds: Sequence[Observations], rows: Observed, x: np.ndarray) -> np.ndarray:
    """Return (n, d): the coordinates of any categories, given the standardised measurements."""
    return np.hstack([x[:, :0], *(one.coordinates(x, getattr(rows, one.field)) for one in kinds)])


def means_by_component(values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return (G, d), given (n, d) values and the rows' probabilities of the components."""
    return probabilities.T @ values / np.maximum(probabilities.sum(0), 1e-9)[:, None]


class Associations:
    """The associations in one mixture. That of each pair is worked out once.

    Args:
        params: the mixture.
        rows, x: some rows, and their measurements as `Valleys` takes them.
        probabilities, weights: their probabilities of each component, and their weights.

    Attributes:
        means: (G, d), each component's mean of the categories' coordinates.
        by_measurements: (n, G), the rows' probabilities if their categories were not known.
    """

    def __init__(
        self,
        params: Parameters,
        rows: Observed,
        x: np.ndarray,
        probabilities: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._data = {
            kind: kind.without_redundant(getattr(rows, kind.field)) for kind in params.observations
        }
        self._probabilities = probabilities
        self._weights = weights / weights.mean()
        self._found: dict[tuple, float] = {}
        coordinates = further_coordinates(params.observations, rows, winsorised(x))
        self.means = means_by_component(coordinates, probabilities)
        measured = replace(take(params, None), submodels=(), submodel_params={})
        self.by_measurements = prediction.memberships(measured, rows).sum(1)

    def between(self, members: list[tuple[int, ...]], pairs: np.ndarray) -> np.ndarray:
        """Return a ratio like a valley's for each pair of clusters. It is 1 if there is none."""
        keys = [(members[first], members[second]) for first, second in pairs]
        self._found |= {key: self._ratio(*key) for key in keys if key not in self._found}
        return np.array([self._found[key] for key in keys])

    def _ratio(self, *sides: tuple[int, ...]) -> float:
        """Return exp(-gain / entropy).

        The gain is that in the log-likelihood of the categories alone, from giving each side its
        own probabilities, less its standard error. The entropy is that of which side a row is on.
        If three columns tell that without error, the gain equals it, and each further one adds it.
        """
        of_sides = np.array([self._probabilities[:, side].sum(1) for side in sides])
        index = np.flatnonzero(of_sides.sum(0) > _MIN_PROBABILITY)
        index = index[subsample_index(len(index), _MAX_ROWS)]
        masses = of_sides[:, index] * self._weights[index]
        mass = masses.sum(0)
        if masses.sum(1).min() < 1:
            return 1.0

        def predicted(mass: np.ndarray) -> np.ndarray:
            found = [k.left_out_log_likelihood(x[index], mass) for k, x in self._data.items()]
            return np.hstack(found)

        by_side = np.array(list(map(predicted, masses)))
        together = predicted(mass)
        of_columns = np.tensordot(masses, by_side - together, 2)
        is_kept = np.arange(len(of_columns)) != of_columns.argmax()
        shares = masses.sum(1) / mass.sum()
        apart = np.logaddexp(*(np.log(shares)[:, None] + by_side @ is_kept))
        gains = apart - together @ is_kept
        error = np.linalg.norm(mass * (gains - np.average(gains, weights=mass)))
        entropy = mass.sum() * special.entr(shares).sum()
        return float(np.exp(-max(mass @ gains - error, 0) / entropy))
