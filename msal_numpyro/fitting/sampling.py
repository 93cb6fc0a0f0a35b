"""Draw until the convergence rule holds, for as long as that is forecast to happen soon."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.run_length import Plan
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.model.parameters import Components, Hyperparameters, each
from msal_numpyro.posterior import relabel
from msal_numpyro.posterior.diagnostics import Diagnostics, Trace, diagnose, explain
from msal_numpyro.runtime.chains import joined, picked
from msal_numpyro.sampler.chain import Chain, Draws
from msal_numpyro.sampler.guard import default_threshold
from msal_numpyro.sampler.moves.marginal import Steps
from msal_numpyro.sampler.sweep import Schedule
from msal_numpyro.tables.limits import count_cores

# A draw is marked `at_guard` if the squared Mahalanobis distance from a location to its nearest row
# is below this multiple of the least that is allowed (see sampler/guard.py).
_AT_GUARD = 20


class Sampler(Protocol):
    """What runs the chains: a `Runner`, or NumPyro's `Gibbs` on a user's model."""

    steps: Steps
    sweep_seconds: float

    def advance(
        self, chains: list[Chain], draws: int, schedule: Schedule
    ) -> tuple[list[Chain], Draws]:
        """Return the chains after this many more draws, and the new draws."""

    def with_slow_directions(self, chains: list[Chain], draws: Components) -> list[Chain] | None:
        """Return the chains with moves along these draws' slow directions, or None if none.

        A slow direction is a linear combination of the parameters with high autocorrelation.
        """


class Run(NamedTuple):
    """Chains with the draws that they have made so far, if any.

    Attributes:
        warmup_sweeps: how many sweeps of each chain came before the draws.
    """

    chains: list[Chain]
    warmup_sweeps: int
    draws: Draws | None = None


class Sampled(NamedTuple):
    """Relabelled draws in standardised units, and how far they can be trusted."""

    trace: Trace
    hyper: Hyperparameters | None
    sites: dict[str, np.ndarray]
    diagnostics: Diagnostics


# This gives the diagnostics by which a run is extended.
Judge = Callable[[Sampled], Diagnostics]


def sample(
    candidate: Candidate,
    sampler: Sampler,
    plan: Plan,
    run: Run,
    user_axes: Mapping[str, int | None] | None = None,
) -> Sampled:
    """Make the plan's first draws, and extend the run as the plan allows.

    Args:
        user_axes: a user's own sites, each with the axis of one draw that runs over components.
    """
    return extended(candidate, sampler, plan, first_draws(sampler, plan, run), user_axes)


def first_draws(sampler: Sampler, plan: Plan, run: Run) -> Run:
    """Return the run with the plan's first draws added."""
    return _advanced(sampler, run, plan.draws, plan.sweeps)


def extended(
    candidate: Candidate,
    sampler: Sampler,
    plan: Plan,
    run: Run,
    user_axes: Mapping[str, int | None] | None = None,
    judge: Judge | None = None,
) -> Sampled:
    """Check the convergence of a run that has its first draws, and add more as the plan allows.

    A `judge` decides whether more are needed. Without one, every parameter must converge.
    """
    sweeps = plan.sweeps
    may_learn = plan.may_learn and sampler.steps.line > 0
    while True:
        assert run.draws is not None
        length = run.draws.counts.shape[1]
        sampled, has_switched = _judged(candidate, run.draws, user_axes or {})
        diagnostics = replace(sampled.diagnostics, sweeps_per_draw=sweeps)
        verdict = diagnostics
        if judge and plan.budget:
            verdict = judge(sampled._replace(diagnostics=diagnostics))

        is_slow = (verdict.min_ess or 0) < SETTINGS.slow_ess and not has_switched
        learns = may_learn and is_slow and plan.extension(verdict, SETTINGS.directions_gain)
        may_learn = False
        if learns and (taught := sampler.with_slow_directions(run.chains, run.draws.components)):
            # These draws have now shaped a move, which makes them part of the warm-up.
            run = first_draws(sampler, plan, Run(taught, run.warmup_sweeps + length * sweeps))
            continue

        if not (more := plan.extension(verdict)):
            break
        if length + more > SETTINGS.max_draws:
            run = run._replace(draws=picked(run.draws, np.s_[:, 1::2]))
            sweeps *= 2
            more //= 2
        run = _advanced(sampler, run, more, sweeps)

    if plan.is_final:
        params = sampled.trace.params
        seconds = max(len(run.chains) / count_cores(), 1) * sampler.sweep_seconds
        diagnostics = explain(diagnostics, sampled.trace.counts, params.pi, params.centre, seconds)
    diagnostics = replace(diagnostics, num_warmup=run.warmup_sweeps // plan.sweeps)
    return sampled._replace(diagnostics=diagnostics)


def _advanced(sampler: Sampler, run: Run, draws: int, sweeps: int) -> Run:
    """Return the run after this many more draws, of this many sweeps each."""
    chains, new = sampler.advance(run.chains, draws, Schedule(sweeps, sampler.steps, np.False_))
    return Run(chains, run.warmup_sweeps, new if run.draws is None else joined([run.draws, new]))


def _judged(
    candidate: Candidate, draws: Draws, user_axes: Mapping[str, int | None]
) -> tuple[Sampled, bool]:
    """Relabel the draws and check convergence. Also return whether any labels had switched."""
    variant = candidate.variant
    params = variant.unfactored(draws.components)
    order = relabel.find_order(params, candidate.options.relabel, candidate.fixed)

    def reordered(values: np.ndarray, axis: int = 0) -> np.ndarray:
        return relabel.reorder(values, order, axis)

    guard = default_threshold(candidate.data.whole.num_rows, len(candidate.data.names))
    at_guard = reordered(draws.nearest) < _AT_GUARD * guard
    trace = Trace(each(reordered, params), draws.log_likelihood, reordered(draws.counts), at_guard)
    hyper = draws.components.hyper
    if hyper and variant.scales.per_component:
        hyper = hyper._replace(log_volume=reordered(hyper.log_volume))
    sites = dict(draws.sites)
    if "z" in sites:
        sites["z"] = relabel.rename(sites["z"], order)
    if "outlier" in sites:
        sites["outlier"] = sites["outlier"].astype(np.int32)
    if "group_pi" in sites and candidate.data.n_groups:
        user_axes = {"group_pi": 1, "group_concentration": None}
    scalars = {}
    for name, axis in user_axes.items():
        if axis is not None:
            sites[name] = reordered(sites[name], axis)
        for index in product(*map(range, sites[name].shape[2:])):
            scalars[f"{name}{list(index) or ''}"] = sites[name][:, :, *index]
    names = candidate.classes, candidate.data.names
    diagnostics = diagnose(trace, variant, *names, candidate.fixed, scalars)
    return Sampled(trace, hyper, sites, diagnostics), bool((order != order[0, 0]).any())
