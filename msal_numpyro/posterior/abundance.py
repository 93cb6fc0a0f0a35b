"""Each cluster's share of each group of rows, and its change between two conditions."""

import numpy as np
import pandas as pd
from scipy import special

from msal_numpyro.model.parameters import take
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.problems import Problem

# With this many draws, each end of a 95% interval has 25 beyond it.
_WEIGHT_DRAWS = 1000
# A cluster with this fraction of its abundance in one group is reported.
_IN_ONE_GROUP = 0.9
# Fewer rows than this may all lie in one group by chance.
_MIN_ROWS_IN_ONE_GROUP = 10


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


def fold_changes(
    shares: np.ndarray, sizes: np.ndarray, first: list[int], second: list[int], prob: float
) -> dict[str, np.ndarray]:
    """Compare the mean log2 shares of two sets of groups, by Welch's t interval.

    The variance has two parts. One is how the groups' true shares vary within a condition. The
    other is the posterior variance of the difference, which holds the noise of counting and the
    doubt about the rows' labels.

    Args:
        shares: (draws, groups, k), each cluster's share of each group.
        sizes: (groups,), the number of rows in each group.
        first, second: the positions of the groups in each condition.
        prob: the probability of the intervals.

    Returns:
        The columns `estimate`, `lower` and `upper`, each of shape (k,).
    """
    # Half a row keeps the logarithm of an absent cluster within what the rows can tell.
    logs = np.log2(shares + 0.5 / np.maximum(sizes, 1)[:, None])
    difference = logs[:, second].mean(1) - logs[:, first].mean(1)
    variance = difference.var(0)
    observed = []
    for members in (first, second):
        means = logs[:, members].mean(0)
        observed.append(means.var(0, ddof=1) / len(members))
        # The groups' own errors widen their scatter too, and must not be counted twice.
        errors = (logs[:, members] - means).var(1, ddof=1).mean(0) / len(members)
        variance += np.maximum(observed[-1] - errors, 0)
    fraction = np.nan_to_num(observed[0] / np.maximum(observed[0] + observed[1], 1e-300))
    df = 1 / (fraction**2 / (len(first) - 1) + (1 - fraction) ** 2 / (len(second) - 1))
    estimate = difference.mean(0)
    half_width = special.stdtrit(df, (1 + prob) / 2) * np.sqrt(variance)
    return {"estimate": estimate, "lower": estimate - half_width, "upper": estimate + half_width}


def in_one_group(fit: Fitted, probabilities: np.ndarray, names: list, noun: str) -> list[Problem]:
    """Return a problem for each cluster that lies almost wholly in one of the fit's groups."""
    if len(fit._group_names) < 2:
        return []
    counts = by_group(fit, probabilities)
    # Shares are compared and not counts, so that a large group does not stand out by its size.
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    fractions = shares / np.maximum(shares.sum(0), 1e-300)
    is_lopsided = (fractions.max(0) >= _IN_ONE_GROUP) & (counts.sum(0) >= _MIN_ROWS_IN_ONE_GROUP)
    return [
        Problem(
            "cluster_in_one_group",
            {
                "noun": noun,
                "name": names[k],
                "group": fit._group_names[fractions[:, k].argmax()],
                "fraction": fractions[:, k].max(),
            },
        )
        for k in np.flatnonzero(is_lopsided)
    ]
