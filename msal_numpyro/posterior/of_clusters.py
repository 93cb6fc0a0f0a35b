"""The posterior of clusters that each hold several components: their quartiles, and convergence.

Components within one cluster may trade rows for ever, and so never converge themselves. What they
add up to can still be well determined.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from msal_numpyro.errors.problems import Cause, Problem
from msal_numpyro.model.parameters import Parameters, each, flattened, parts_of, take
from msal_numpyro.numerics.bisection import bisect
from msal_numpyro.numerics.partitions import membership
from msal_numpyro.posterior import diagnostics, prediction
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.record import Fit

# With this many draws, each end of a 95% interval has ten draws beyond it.
_QUARTILE_DRAWS = 400
# The weights are cheap to draw, so they get more.
_WEIGHT_DRAWS = 1000
# A component is taken as a mixture of this many equally likely normals, one for each quantile of w.
_NODES = 32
# Every quartile lies within this many standard deviations of some component's centre.
_BRACKET = 12
# After this many halvings of the bracket, the distribution function is straight across it.
_BISECTIONS = 9


def quartiles(fit: Fit, members: list[int], columns: list[int]) -> np.ndarray:
    """Return (3, draws, columns): one cluster's quartiles, as they would be recorded."""
    draws = prediction.evenly(flattened(fit.pooled_draws), _QUARTILE_DRAWS)
    draws = take(draws, np.s_[:, members])
    # Any outliers count as further components.
    draws = each(lambda *parts: np.concatenate(parts, 1), *parts_of(draws))
    weights = draws.pi / draws.pi.sum(1, keepdims=True)
    values = {name: value[..., None] for name, value in draws.family_params.items()}
    w = draws.mixing.quantile(values, (np.arange(_NODES) + 0.5) / _NODES)
    variances = np.diagonal(draws.sigma, 0, -2, -1)
    extent = _BRACKET * np.sqrt(np.diagonal(draws.dispersion, 0, -2, -1))
    levels = np.array([[0.25], [0.5], [0.75]])

    def of_column(j: int) -> np.ndarray:
        means = draws.mu[..., j, None] + w * draws.alpha[..., j, None]
        sd = np.sqrt(w * variances[..., j, None])

        def excess(x: np.ndarray) -> np.ndarray:
            below = special.ndtr((x[..., None, None] - means) / sd).mean(-1)
            return np.sum(weights * below, -1) - levels

        # The bracket is that of the heaviest component, widened to hold every other's centre.
        heaviest = np.take_along_axis(extent[..., j], weights.argmax(1)[:, None], 1)
        low = np.tile((draws.centre[..., j] - heaviest).min(1), (3, 1))
        high = np.tile((draws.centre[..., j] + heaviest).max(1), (3, 1))
        low, high = bisect(lambda x: excess(x) <= 0, low, high, _BISECTIONS)
        at_low = excess(low)
        fraction = -at_low / np.maximum(excess(high) - at_low, 1e-300)
        return low + np.clip(fraction, 0, 1) * (high - low)

    found = np.stack([of_column(j) for j in columns], -1)
    found = fit.table.transform.of_columns(columns).inverse(found)
    return np.clip(found, *fit.table.limit_array[:, columns])


def weight_draws(fit: Fit) -> np.ndarray:
    """Return (draws, G): each component's share of all the rows.

    If only a subsample was fitted, its draws of the components are kept, and the weights are drawn
    again from all rows. This is a cut posterior (Plummer, 2015).
    """
    rows = fit.modelled
    left_out = rows.fitted_copies < rows.copies
    if not (left_out if rows.stray is None else left_out & ~rows.stray).any():
        return flattened(fit.pooled_draws).pi
    draws = [take(fit.ensemble, [number]) for number in range(len(fit.ensemble.pi))]
    counts = [rows.copies @ prediction.memberships(draw, rows).sum(1) for draw in draws]
    gammas = np.random.default_rng(0).gamma(
        np.resize(counts, (_WEIGHT_DRAWS, fit.n_components)) + 1
    )
    return gammas / gammas.sum(1, keepdims=True)


def weights_and_means(
    pi: np.ndarray, centres: np.ndarray, members: list[list[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the clusters' weights and means, from (..., G) and (..., G, p) of the components."""
    is_member = membership(members, pi.shape[-1])
    weights = pi @ is_member
    return weights, is_member.T @ (pi[..., None] * centres) / weights[..., None]


def diagnose_clusters(fit: Fit, members: list[list[int]], names: list) -> Diagnostics:
    """Apply the convergence rule to the clusters' weights and means, and to the log-likelihood.

    Returns:
        The fit's diagnostics with those figures, and with no problem but a failure of that rule.
    """
    of_fit = fit.diagnostics
    failures = tuple(problem for problem in of_fit.problems if problem.cause)
    if fit.draws is None or of_fit.max_r_hat is None:
        return replace(of_fit, problems=failures)
    draws = fit.pooled_draws
    weights, means = weights_and_means(draws.pi, _recorded_means(fit, draws), members)
    scalars = {
        f"the mean of {column!r} in cluster {name!r}": means[:, :, k, j]
        for k, name in enumerate(names)
        for j, column in enumerate(fit.table.names)
    }
    if len(members) > 1:
        scalars |= {f"the weight of cluster {n!r}": weights[..., k] for k, n in enumerate(names)}
    # A mean is constant if its column is censored throughout the cluster.
    scalars = {name: value for name, value in scalars.items() if _varies(value)}

    problem = failures[0] if of_fit.cause == Cause.FROZEN_LOCATION else _empty(fit, members, names)
    found = diagnostics.apply_rule(
        np.array([*scalars.values()]), scalars.keys, fit.draws.log_likelihood, problem
    )
    found = replace(found, num_warmup=of_fit.num_warmup, sweeps_per_draw=of_fit.sweeps_per_draw)
    # The fit's own forecast tells how long a sweep takes.
    timed = failures[0].fields if failures else {}
    seconds = timed.get("more_seconds") and timed["more_seconds"] / timed["more_sweeps"]
    found = diagnostics.explain(found, None, weights if len(members) > 1 else None, means, seconds)
    return replace(
        of_fit,
        problems=found.with_fields(of_clusters=True).problems,
        max_r_hat=found.max_r_hat,
        min_ess=found.min_ess,
        log_likelihood_r_hat=found.log_likelihood_r_hat,
    )


def _varies(draws: np.ndarray) -> bool:
    return bool(np.ptp(draws) > 1e-12 * np.abs(draws).max())


def _empty(fit: Fit, members: list[list[int]], names: list) -> Problem | None:
    if fit.draws is None or (counts := fit.draws.statistics.get("rows_in_component")) is None:
        return None
    counts = np.stack([counts[..., group].sum(-1) for group in members], -1)
    is_known = np.array([fit.known_components[group].any() for group in members])
    return diagnostics.empty_component(counts, names, is_known)


def _recorded_means(fit: Fit, draws: Parameters) -> np.ndarray:
    """Return each component's centre, with what lies beyond a limit moved to that limit.

    The rows say little of where a component lies beyond a limit. The correction is that of a
    normal distribution, which is exact enough for a check of convergence.
    """
    means = draws.centre
    for side, limits in zip((-1, 1), fit.table.limit_array, strict=True):
        columns = np.flatnonzero(np.isfinite(limits))
        sd = np.sqrt(np.diagonal(draws.dispersion, 0, -2, -1)[..., columns]) if len(columns) else 1
        limit = fit.table.transform.forward(limits)[columns]
        # A limit that the transform cannot take lies infinitely far away.
        beyond = np.maximum(side * (draws.centre[..., columns] - limit) / sd, -40)
        overshoot = beyond * special.ndtr(beyond) + np.exp(-(beyond**2) / 2) / np.sqrt(2 * np.pi)
        means[..., columns] -= side * sd * overshoot
    return means
