"""Each cluster's share of each group of rows, and its change between two conditions."""

import numpy as np
import pandas as pd

from msal_numpyro.model.parameters import take
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.fitted import Fitted

# With this many draws, each end of a 95% interval has 25 beyond it.
_WEIGHT_DRAWS = 1000


def weight_draws(fit: Fitted) -> np.ndarray:
    """Return draws of each group's weights, (draws, groups, G). Rows without groups are one.

    If only a subsample was fitted, its draws of the components are kept, and the weights are drawn
    again from all rows. This is a cut posterior (Plummer, 2015).
    """
    if fit._draws is None:
        return fit.params.pi[None, None]
    weights = fit._sites["group_pi"] if fit._group_names else fit._draws.pi[:, :, None]
    if not fit._is_subsampled:
        return weights.reshape(-1, *weights.shape[2:])

    n_chains, n_draws = weights.shape[:2]
    chosen = np.linspace(0, n_chains * n_draws - 1, len(fit._ensemble.pi)).astype(int)
    rng = np.random.default_rng(0)
    found = []
    for index in zip(*np.divmod(chosen, n_draws), strict=True):
        draw = take(fit._draws, index)
        rows = fit._modelled.with_weights(weights[index])
        counts = by_group(fit, prediction.memberships(take(draw, None), rows).sum(1))
        if fit._group_names:
            counts += fit._sites["group_concentration"][index] * draw.pi
        elif fit.prior is not None:
            counts += fit.prior.weight_concentration
        gammas = rng.gamma(counts, size=(_WEIGHT_DRAWS // len(chosen), *counts.shape))
        found.append(gammas / gammas.sum(-1, keepdims=True))
    return np.concatenate(found)


def by_group(fit: Fitted, probabilities: np.ndarray) -> np.ndarray:
    """Add up the rows' probabilities, (n, k), into each group's expected counts, (groups, k)."""
    rows = fit._observed
    group = np.zeros(len(rows.x), int) if rows.group is None else rows.group
    return np.transpose([np.bincount(group, column * rows.copies) for column in probabilities.T])


def intervals(draws: np.ndarray, prob: float, index: pd.Index) -> pd.DataFrame:
    """Return the means and the equal-tailed intervals of draws on the first axis."""
    draws = draws.reshape(len(draws), -1)
    columns = {"estimate": draws.mean(0)}
    if len(draws) > 1:
        columns["lower"], columns["upper"] = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], 0)
    return pd.DataFrame(columns, index)
