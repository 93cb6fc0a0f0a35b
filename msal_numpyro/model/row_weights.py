"""Two models in which rows have weights of their own: by their group, or by their predictors.

    group_concentration ~ LogUniform(1, 10000)
    group_pi ~ Dirichlet(group_concentration pi), for each group

So pi holds the common weights, and a group's weight of component g has the variance
`pi_g (1 - pi_g) / (1 + group_concentration)` around it. With predictors, a row's weights are
the softmax of its predictors times the site `coefficients`, of shape (terms, G).
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from msal_numpyro.data.observed import Observed

# At the lower end each group has little but one component. At the upper end, a weight of a tenth
# differs between groups by 3% of itself, as it does between replicates.
GROUP_CONCENTRATION_RANGE = (1.0, 10_000.0)
# Chains start with groups that may differ a good deal, so that the rows soon decide.
STARTING_GROUP_CONCENTRATION = 30.0
# These are the sites that groups add, with the dimensions of one draw.
GROUP_DIMS: dict[str, tuple[str, ...]] = {
    "group_pi": ("group", "component"),
    "group_concentration": (),
}
COEFFICIENTS = "coefficients"
# The prior of a log odds ratio, for a category or for one standard deviation of a number, then has
# the standard deviation 2.5. That keeps the estimates finite under complete separation.
COEFFICIENT_SCALE = 2.5 / 2**0.5
# The weights that predictors give are averaged over this many draws, as the densities are.
_WEIGHT_DRAWS = 128


def with_row_weights(rows: Observed, sites: Mapping[str, np.ndarray]) -> Observed:
    """Return the rows with any weights of their own, averaged over (chains, draws) of the sites."""
    if rows.predictors is not None:
        draws = sites[COEFFICIENTS].reshape(-1, *sites[COEFFICIENTS].shape[2:])
        draws = draws[:: max(len(draws) // _WEIGHT_DRAWS, 1)]
        total = sum(special.softmax(rows.predictors @ draw, 1) for draw in draws)
        return rows._replace(log_weight=np.log(np.maximum(total / len(draws), 1e-300)))
    if rows.log_weight is None and set(GROUP_DIMS) <= set(sites):
        return rows.with_weights(sites["group_pi"].mean((0, 1)))
    return rows
