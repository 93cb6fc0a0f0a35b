"""The convergence rule and, when a run fails it, the cause and what can still be relied on."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from scipy import special

from msal_numpyro.errors.problems import Cause, Problem
from msal_numpyro.model.variant import Variant
from msal_numpyro.posterior.chain_statistics import MIN_DRAWS, r_hat_and_ess, scale_reduction, split
from msal_numpyro.posterior.draws import PosteriorDraws

# Vehtari et al. (2021) recommend this limit for rank R-hat.
MAX_R_HAT = 1.01
# They recommend this bulk ESS too, below which R-hat itself is unreliable.
MIN_ESS = 400
# This is the classical limit for Gelman and Rubin's factor. The log-likelihood is held to it.
MAX_SCALE_REDUCTION = 1.1

# A location that moves freely has a posterior standard deviation of 0.2 to 2 times
# sqrt(sigma / rows). One under this multiple is frozen.
_FROZEN_SPREAD = 0.05
# In a shorter chain, even a free location may not have moved that far.
_MIN_DRAWS_FOR_SPREAD = 50
# A free location touches the guard around a row only now and then, not in this fraction of draws.
_MAX_FRACTION_AT_GUARD = 0.3
# Fewer rows cannot determine a location, a skewness and a scale.
MIN_ROWS = 3
# A component that has fewer rows in this fraction of the draws has intervals set by the prior.
_EMPTY_FRACTION = 0.1
# The size of a real cluster varies by a few percent, well under this coefficient of variation.
_MAX_COUNT_VARIATION = 0.25
# Shorter chains say too little of their own autocorrelation to tell one cause from another.
_MIN_DRAWS_FOR_CAUSE = 100
# Chains count as being in different modes only if their scale reduction exceeds 1 by this much,
# which is twice what the classical limit allows.
_MODE_SEPARATION = 0.2
# That excess must also be this many times the one between the halves of a chain. Slow mixing would
# raise both alike.
_MODE_CONTRAST = 4
# This is the nominal probability of saying that chains disagree when they do not.
_DISAGREEMENT_LEVEL = 0.001
# Chains whose components differ in size by under this fraction of all rows cluster them alike.
_MAX_FRACTION_MOVED = 0.01
# More draws do not cure these, and such a fit is no measure of its number of components.
INCURABLE = (Cause.FROZEN_LOCATION, Cause.EMPTY_COMPONENT, Cause.COLLAPSED_COMPONENT)
# A forecast is at least this multiple of the run so far. Smaller extensions would spend their time
# on diagnostics.
_MIN_GROWTH = 1.25


@dataclass(frozen=True)
class Diagnostics:
    """How far a fit can be trusted. docs/diagnostics.md explains each field.

    `converged`, `cause`, `messages`, `rival_mode` and `at_pole` follow from `problems`.
    """

    converged: bool = field(init=False)
    cause: Cause | None = field(init=False)
    messages: tuple[str, ...] = field(init=False)
    problems: tuple[Problem, ...] = ()
    max_r_hat: float | None = None
    min_ess: float | None = None
    log_likelihood_r_hat: float | None = None
    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    sweeps_per_draw: int | None = None
    rival_mode: bool = field(init=False)
    em_iterations: int | None = None
    at_pole: bool = field(init=False)
    rounding: tuple[float, ...] = ()
    repeated_rows: int = 0
    missing_cells: int = 0
    censored_cells: int = 0
    gain_from_tails: float | None = None
    prior_shares: tuple[float, ...] = ()
    occupied: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        cause = next((problem.cause for problem in self.problems if problem.cause), None)
        codes = {problem.code for problem in self.problems}
        # The class is frozen, so its fields cannot be assigned in the usual way.
        vars(self).update(
            converged=cause is None,
            cause=cause,
            messages=tuple(str(problem.message) for problem in self.problems),
            rival_mode="rival_mode" in codes,
            at_pole="at_singularity" in codes,
        )

    def warn(self) -> None:
        """Give the warning of each problem."""
        for problem in self.problems:
            problem.warn()

    def with_problems(self, *problems: Problem) -> "Diagnostics":
        """Return a copy with these problems put before its own."""
        return replace(self, problems=(*problems, *self.problems))

    def with_fields(self, **fields: object) -> "Diagnostics":
        """Return a copy in which any problem of convergence has these further fields."""
        problems = (Problem(p.code, p.fields | fields) if p.cause else p for p in self.problems)
        return replace(self, problems=tuple(problems))


def diagnose(
    trace: PosteriorDraws,
    variant: Variant,
    classes: Sequence[object],
    features: Sequence[str],
    fixed: np.ndarray,
    extra: Mapping[str, np.ndarray] | None = None,
) -> Diagnostics:
    """Apply the convergence rule. This is cheap enough to repeat as a run grows.

    Args:
        trace: the draws.
        variant: the model that they are from.
        classes: the components' names.
        features: the columns' names.
        fixed: shape (G,), true for the components that have labelled rows.
        extra: further scalars that must meet the rule, by name, each of shape (chains, draws).
            One that never varies is taken to be a constant of the model, and is left out.

    Returns:
        The rule's figures and, if it fails, one problem with the cause. `explain` completes it.
    """
    num_chains, length, _ = trace.counts.shape
    if length < MIN_DRAWS:
        too_short = Problem(Cause.TOO_FEW_DRAWS.code, {"draws": length})
        return Diagnostics((too_short,), num_chains=num_chains, num_samples=length)
    # A lone component's weight is a constant, and so is the probability of a lone category.
    draws = np.array([*variant.scalars(trace.params), *(extra or {}).values()])
    varies = np.ptp(draws, (1, 2)) != 0
    draws = draws[varies] if varies.any() else draws

    def names() -> Iterable[str]:
        every = *variant.scalar_names(trace.params, classes, features), *(extra or {})
        return compress(every, varies | ~varies.any())

    problem = _frozen_location(trace, classes) or empty_component(trace.counts, classes, fixed)
    variation = np.mean(trace.counts.std(1) / np.maximum(trace.counts.mean(1), 1), 0)
    redundant = classes[variation.argmax()] if variation.max() > _MAX_COUNT_VARIATION else None
    return apply_rule(draws, names, trace.log_likelihood, problem, redundant)


def apply_rule(
    draws: np.ndarray,
    names: Callable[[], Iterable[str]],
    log_likelihood: np.ndarray,
    problem: Problem | None,
    redundant: object = None,
) -> Diagnostics:
    """Hold some scalars and the log-likelihood to the thresholds, and find why they fail.

    Args:
        draws: (scalars, chains, draws).
        names: gives the scalars' names, which only a failure needs.
        log_likelihood: (chains, draws).
        problem: a cause of failure that is known already, if any.
        redundant: the name of a component whose size varies widely, which is then the cause.
    """
    num_chains, length = log_likelihood.shape
    r_hat, ess = r_hat_and_ess(draws)
    reduction = float(scale_reduction(log_likelihood if num_chains > 1 else split(log_likelihood)))
    if not problem and not _meets_rule(r_hat, ess):
        worst = int(r_hat.argmax() if r_hat.max() > MAX_R_HAT else ess.argmin())
        name = list(names())[worst]
        problem = _why_unmixed(log_likelihood, redundant, name, draws[worst], len(draws))
    elif not problem and not reduction < MAX_SCALE_REDUCTION:
        problem = _why_unmixed(log_likelihood, redundant, "the log-likelihood", log_likelihood, 1)
    return Diagnostics(
        (problem,) if problem else (),
        max_r_hat=float(r_hat.max()),
        min_ess=float(ess.min()),
        log_likelihood_r_hat=reduction,
        num_chains=num_chains,
        num_samples=length,
    )


def forecast(diagnostics: Diagnostics) -> int | None:
    """Return how many sweeps in all a chain should need; None if it has converged or never will.

    The ESS grows in proportion to the sweeps, and `R-hat^2 - 1` falls in inverse proportion.
    """
    if diagnostics.converged or diagnostics.cause in INCURABLE:
        return None
    for_ess = MIN_ESS / (diagnostics.min_ess or 1)
    for_r_hat = ((diagnostics.max_r_hat or 1) ** 2 - 1) / (MAX_R_HAT**2 - 1)
    factor = np.max([for_ess, for_r_hat, _MIN_GROWTH])
    return math.ceil(factor * sweeps_so_far(diagnostics)) if np.isfinite(factor) else None


def sweeps_so_far(diagnostics: Diagnostics) -> int:
    """Return the number of sweeps behind each chain's draws."""
    return (diagnostics.num_samples or 0) * (diagnostics.sweeps_per_draw or 1)


def explain(
    diagnostics: Diagnostics,
    counts: np.ndarray | None,
    weights: np.ndarray | None,
    means: np.ndarray,
    sweep_seconds: float | None = None,
) -> Diagnostics:
    """Add to a finished run's problem what is settled, what is not, and the cost of going on.

    Args:
        diagnostics: what the rule found.
        counts, weights, means: draws of the components' or the clusters' numbers of rows, weights
            and means, with the leading axes (chains, draws). None leaves one out.
        sweep_seconds: how long one more sweep of all chains takes, if that is known.

    Returns:
        The diagnostics, unchanged if the run converged.
    """
    if diagnostics.converged:
        return diagnostics
    verdicts = {}
    if counts is not None:
        # Components in different modes can be of one size and yet hold different rows.
        verdicts["labels"] = diagnostics.cause != Cause.DIFFERENT_MODES and _counts_agree(counts)
    if weights is not None:
        verdicts["weights"] = not np.ptp(weights, (0, 1)).any() or _is_settled(weights)
    # A frozen location has an excellent ESS, at a value that means nothing.
    verdicts["means"] = diagnostics.cause != Cause.FROZEN_LOCATION and _is_settled(means)
    needed = forecast(diagnostics)
    more_sweeps = needed and needed - sweeps_so_far(diagnostics)
    outlook = {
        "settled": [name for name, settled in verdicts.items() if settled],
        "unsettled": [name for name, settled in verdicts.items() if not settled],
        "more_sweeps": more_sweeps,
        "more_seconds": more_sweeps and sweep_seconds and round(more_sweeps * sweep_seconds, 1),
    }
    return diagnostics.with_fields(**outlook)


def _meets_rule(r_hat: np.ndarray, ess: np.ndarray) -> bool:
    return bool(r_hat.max() <= MAX_R_HAT and ess.min() >= MIN_ESS)


def _is_settled(draws: np.ndarray) -> bool:
    """Return whether each element of draws with the leading axes (chains, draws) meets the rule."""
    return _meets_rule(*r_hat_and_ess(np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)))


def _counts_agree(counts: np.ndarray) -> bool:
    """Return whether the components' sizes meet the rule, or differ too little to matter."""
    if counts.shape[-1] == 1:
        return True
    if counts.shape[1] >= _MIN_DRAWS_FOR_CAUSE:
        half_means = split(np.moveaxis(counts, -1, 0)).mean(-1)
        # A row that moves changes the sizes of two components.
        if np.ptp(half_means, axis=-1).sum() / 2 <= _MAX_FRACTION_MOVED * counts[0, 0].sum():
            return True
    # Ranks need distinct values, so noise of under one row breaks the ties among whole numbers.
    return _is_settled(counts + np.random.default_rng(0).random(counts.shape))


def _frozen_location(trace: PosteriorDraws, classes: Sequence[object]) -> Problem | None:
    variance = np.median(np.diagonal(trace.params.sigma, 0, -2, -1), 1)
    spread = np.sqrt(np.max(trace.params.mu.var(1) / variance, -1) * trace.counts.mean(1))
    frozen = (spread < _FROZEN_SPREAD) & (trace.counts.min(1) >= MIN_ROWS)
    frozen &= trace.counts.shape[1] >= _MIN_DRAWS_FOR_SPREAD
    frozen |= trace.statistics["at_guard"].mean(1) > _MAX_FRACTION_AT_GUARD
    if not frozen.any():
        return None
    return Problem(Cause.FROZEN_LOCATION.code, {"component": classes[int(frozen.any(0).argmax())]})


def occupancy(counts: np.ndarray) -> tuple[np.ndarray, tuple[float, ...]]:
    """Return whether each component is seldom empty, and the chance that 0 to G are occupied."""
    is_occupied = counts >= MIN_ROWS
    numbers = np.bincount(is_occupied.sum(-1).ravel(), minlength=counts.shape[-1] + 1)
    return 1 - is_occupied.mean((0, 1)) < _EMPTY_FRACTION, tuple((numbers / numbers.sum()).tolist())


def empty_component(
    counts: np.ndarray, classes: Sequence[object], fixed: np.ndarray
) -> Problem | None:
    """Return the problem of a component without labelled rows that is often next to empty."""
    fraction = np.where(fixed, 0, np.mean(counts < MIN_ROWS, (0, 1)))
    if fraction.max() < _EMPTY_FRACTION:
        return None
    fields = {"component": classes[int(fraction.argmax())], "fraction": fraction.max()}
    return Problem(Cause.EMPTY_COMPONENT.code, fields)


def _why_unmixed(
    log_likelihood: np.ndarray, redundant: object, name: str, draws: np.ndarray, n_compared: int
) -> Problem:
    """Return why the scalar with these `draws`, the worst of `n_compared`, fails the rule."""
    (r_hat,), (ess,) = r_hat_and_ess(draws[None])
    fields = {"parameter": name, "r_hat": r_hat, "ess": ess, "draws": draws.shape[1]}
    if redundant is not None:
        fields["component"] = redundant
        return Problem(Cause.REDUNDANT_COMPONENT.code, fields)
    if draws.shape[1] < _MIN_DRAWS_FOR_CAUSE:
        return Problem(Cause.TOO_FEW_DRAWS.code, fields)
    if _in_different_modes(draws) or _in_different_modes(log_likelihood):
        return Problem(Cause.DIFFERENT_MODES.code, fields)
    return Problem(_cause_of_r_hat(r_hat, draws, n_compared).code, fields)


def _in_different_modes(draws: np.ndarray) -> bool:
    """Return whether the chains are far apart, while the halves of each agree."""
    if len(draws) == 1:
        return False
    within = np.median(scale_reduction(split(draws[:, None]))) - 1
    return bool(scale_reduction(draws) - 1 > max(_MODE_SEPARATION, _MODE_CONTRAST * within))


def _cause_of_r_hat(r_hat: float, draws: np.ndarray, n_compared: int) -> Cause:
    """Compare a scalar's R-hat with what the autocorrelation of its chains would give by chance."""
    # The usual ESS falls whenever chains disagree, and so would explain any R-hat. The sum of the
    # chains' own does not. R-hat looks at the distances from the median too, so this does as well.
    within_ess = min(
        r_hat_and_ess(values[:, None])[1].sum()
        for values in (draws, np.abs(draws - np.median(draws)))
    )
    if np.isinf(r_hat) or (r_hat > MAX_SCALE_REDUCTION and within_ess < MIN_ESS):
        return Cause.SLOW_MIXING
    # For m half chains with one distribution, (R-hat^2 - 1) ESS (m - 1) / m is about chi-squared
    # with m - 1 degrees of freedom. The level is divided among the scalars, as by Bonferroni.
    m = 2 * len(draws)
    p_value = special.chdtrc(m - 1, max(r_hat**2 - 1, 0) * within_ess * (m - 1) / m)
    if r_hat > MAX_R_HAT and p_value < _DISAGREEMENT_LEVEL / n_compared:
        return Cause.CHAINS_DISAGREE
    return Cause.TOO_FEW_DRAWS
