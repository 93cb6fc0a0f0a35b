"""The prior under which each group of rows has its own weights.

    group_concentration ~ LogUniform(1, 10000)
    group_pi ~ Dirichlet(group_concentration pi), for each group

So pi holds the common weights, and a group's weight of component g has the variance
`pi_g (1 - pi_g) / (1 + group_concentration)` around it.
"""

from collections.abc import Mapping

import numpy as np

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


def mean_group_pi(sites: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Return the posterior means of the groups' weights, (groups, G), or None without groups."""
    return sites["group_pi"].mean((0, 1)) if set(GROUP_DIMS) <= set(sites) else None
