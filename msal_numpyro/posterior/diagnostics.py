"""The convergence rule and, when it fails, the cause and the remedy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.variant import Variant
from msal_numpyro.posterior import mixing

MOST_R_HAT, LEAST_ESS, MOST_SCALE_REDUCTION = 1.01, 400, 1.1
SURPLUS = ("empty component", "redundant component")

# A free apex has a posterior standard deviation of 0.2 to 2 times sqrt(sigma / rows).
_FROZEN_SPREAD = 0.05
_FEWEST_ROWS = 3


@dataclass(frozen=True)
class Diagnostics:
    """How far a fit can be trusted; docs/diagnostics.md explains each field."""

    converged: bool
    cause: str | None = None
    messages: tuple[str, ...] = ()
    max_r_hat: float | None = None
    min_ess: float | None = None
    log_likelihood_r_hat: float | None = None
    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    sweeps_per_draw: int | None = None
    rival_mode: bool = False
    em_iterations: int | None = None
    at_pole: bool = False
    rounding: tuple[float, ...] = ()
    repeated_rows: int = 0
    missing_cells: int = 0
    censored_cells: int = 0
    gain_from_tails: float | None = None
    prior_shares: tuple[float, ...] = ()


class Trace(NamedTuple):
    """Relabelled draws, (chains, draws, ...). `at_guard` marks an apex pressed against a row."""

    params: Parameters
    log_likelihood: np.ndarray
    counts: np.ndarray
    at_guard: np.ndarray


def diagnose(
    trace: Trace,
    variant: Variant,
    classes: Sequence[Any],
    features: Sequence[str],
    fixed: np.ndarray,
) -> Diagnostics:
    """Apply the rule. `fixed` marks the components that have labelled rows."""
    chains, length, size = trace.counts.shape
    shape: dict[str, Any] = {"num_chains": chains, "num_samples": length}
    if length < mixing.FEWEST_DRAWS:
        message = f"{length} draws a chain are too few draws to judge. Raise num_samples."
        return Diagnostics(False, "too few draws", (f"Not converged: {message}",), **shape)
    constant = int(size == 1)  # a lone component's weight
    draws = variant.scalars(trace.params)[constant:]
    r_hat, ess = mixing.r_hat_and_ess(draws)
    log_likelihood = trace.log_likelihood if chains > 1 else mixing.split(trace.log_likelihood)
    reduction = float(mixing.scale_reduction(log_likelihood))
    mixed = (
        r_hat.max() <= MOST_R_HAT and ess.min() >= LEAST_ESS and reduction < MOST_SCALE_REDUCTION
    )

    found = _frozen(trace, classes) or _empty(trace, classes, fixed)
    if not mixed and not found:
        worst = int(r_hat.argmax() if r_hat.max() > MOST_R_HAT else ess.argmin())
        name = variant.scalar_names(trace.params, classes, features)[constant + worst]
        cause, advice = _why_unmixed(trace, draws[worst], classes)
        figures = (
            f"{name} has R-hat {r_hat[worst]:.3f} and ESS {ess[worst]:.0f}, and the log-likelihood "
            f"has R-hat {reduction:.2f}"
        )
        found = cause, f"{figures}. {advice}"
    return Diagnostics(
        converged=found is None,
        cause=found[0] if found else None,
        messages=(f"Not converged: {found[1]}",) if found else (),
        max_r_hat=float(r_hat.max()),
        min_ess=float(ess.min()),
        log_likelihood_r_hat=reduction,
        **shape,
    )


def _frozen(trace: Trace, classes: Sequence[Any]) -> tuple[str, str] | None:
    variance = np.median(np.diagonal(trace.params.sigma, 0, -2, -1), 1)
    spread = np.sqrt(np.max(trace.params.mu.var(1) / variance, -1) * trace.counts.mean(1))
    still = (spread < _FROZEN_SPREAD) & (trace.counts.min(1) >= _FEWEST_ROWS)
    frozen = (still & (trace.counts.shape[1] >= 50)) | (trace.at_guard.mean(1) > 0.3)
    if not frozen.any():
        return None
    return "frozen apex", (
        f"mu of component {classes[frozen.any(0).argmax()]!r} is frozen on tied rows, where the "
        'likelihood is infinite. Use rounding="auto", give a coarser rounding, or drop the copies.'
    )


def _empty(trace: Trace, classes: Sequence[Any], fixed: np.ndarray) -> tuple[str, str] | None:
    share = np.where(fixed, 0, np.mean(trace.counts < _FEWEST_ROWS, (0, 1)))
    if share.max() < 0.1:
        return None
    return "empty component", (
        f"component {classes[int(share.argmax())]!r} is empty, or holds only a row or two, in "
        f"{share.max():.0%} of the draws. Lower n_components or, for stray rows, use "
        "contaminated=True."
    )


def _why_unmixed(trace: Trace, worst: np.ndarray, classes: Sequence[Any]) -> tuple[str, str]:
    unsteady = np.mean(trace.counts.std(1) / np.maximum(trace.counts.mean(1), 1), 0)
    if unsteady.max() > 0.25:
        return "redundant component", (
            f"Component {classes[unsteady.argmax()]!r} looks redundant: it keeps trading rows with "
            "the others. Lower n_components, or leave it out to have it chosen."
        )
    for draws in (worst, trace.log_likelihood) if len(worst) > 1 else ():
        between = mixing.scale_reduction(draws) - 1
        within = np.median(mixing.scale_reduction(mixing.split(draws[:, None]))) - 1
        if between > max(0.2, 4 * within) and draws.shape[1] >= 100:
            return "different modes", (
                "The chains are in different modes. Compare them in az.plot_trace(result.idata), "
                "and try another n_components or a simpler covariance."
            )
    return "too few draws", "These are too few draws: raise num_samples and num_warmup."
