"""The posterior of clusters that each hold several components, and its convergence.

Components within one cluster may trade rows for ever, and so never converge themselves. What they
add up to can still be well determined.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from msal_numpyro.errors.problems import Cause, Problem
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.numerics.partitions import membership
from msal_numpyro.posterior import diagnostics
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.record import Fit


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
