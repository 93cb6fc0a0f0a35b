"""The story of a Bayesian fit: search starts, warm up, sample, relabel, diagnose."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from msal_numpyro.fitting import estimate_checks
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.run_length import SHORT_RUN, make_plan
from msal_numpyro.fitting.sampling import Sampled, sample
from msal_numpyro.fitting.search import Mode, Search
from msal_numpyro.fitting.warmup import Warm, warm_up, warm_up_from_pilot
from msal_numpyro.model.hierarchy import LearnedPrior, as_fixed, typical_shared
from msal_numpyro.model.parameters import Hyperparameters, Parameters, rescaled
from msal_numpyro.model.prior import rescaled_prior
from msal_numpyro.model.variants.cells import Bounded, Exact, Unbounded
from msal_numpyro.posterior.evidence import Estimate, prior_shares
from msal_numpyro.posterior.peakedness import gain_from_tails
from msal_numpyro.result import Result
from msal_numpyro.runtime.chains import Posterior, Runner
from msal_numpyro.runtime.checkpoint import Journal
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.progress import Progress
from msal_numpyro.tables.observed import Observed


class GibbsFit:
    """One candidate's fit. If it is `one_of_several`, it shares its program with the others."""

    @jax_settings()
    def __init__(
        self, candidate: Candidate, journal: Journal, progress: Progress, one_of_several: bool
    ) -> None:
        options, rng = candidate.options, np.random.default_rng(candidate.options.seed)
        self._candidate, self._progress, self._plan = candidate, progress, make_plan(candidate)
        self._services = rng, candidate.peers, journal, progress
        on_all_rows: dict[str, Any] = {"mesh": options.mesh, "keep_latent": options.keep_latent}
        self._pilot = _posterior(
            candidate, candidate.data.sample if self._plan.uses_pilot else candidate.data.own
        )
        runner = Runner(
            self._pilot,
            *self._services,
            shared=one_of_several,
            **({} if self._plan.uses_pilot else on_all_rows),
        )
        self._search, self._on_all_rows = Search(runner, self._pilot, rng), on_all_rows
        self.modes: list[Mode] = []

    @jax_settings()
    def short_run(self, neighbour: "GibbsFit | None") -> Result:
        """Enough to tell whether it can win. `neighbour` has one component fewer."""
        self._stage("racing")
        self.modes = self._search.briefly(neighbour.modes[0] if neighbour else None)
        warm = Warm([self.modes[0].chain] * 2, 0, [])
        return self._result(sample(self._candidate, self._search.runner, SHORT_RUN, warm, None), [])

    @jax_settings()
    def whole_run(self, promising: Callable[[Parameters], bool] | None = None) -> Result:
        """It is extended only while its draws, in the data's units, are `promising`."""
        candidate, search, plan = self._candidate, self._search, self._plan
        data, options, runner = candidate.data, candidate.options, search.runner
        if plan.uses_pilot:
            runner = Runner(_posterior(candidate, data.own), *self._services, **self._on_all_rows)
        search.prepare(runner)

        self._stage("searching")
        modes = search.run(self.modes[:1])

        self._stage("warming up")
        sweeps = None if options.num_warmup is None else options.num_warmup * plan.sweeps
        if plan.uses_pilot:
            warm = warm_up_from_pilot(
                search, runner, modes[0], options.num_chains, sweeps, data.whole.num_rows
            )
        else:
            warm = warm_up(search, modes[0], options.num_chains, sweeps)

        self._stage("sampling")
        goes_on = promising and (
            lambda draws: promising(rescaled(draws, data.centre, candidate.scale))
        )
        return self._result(sample(candidate, runner, plan, warm, goes_on), modes + warm.modes)

    def _stage(self, name: str) -> None:
        self._progress.stage(f"G = {self._candidate.n_components}, {name}")

    def _result(self, sampled: Sampled, modes: list[Mode]) -> Result:
        """With its doubts, which only a run with `modes` to compare is examined for."""
        candidate, shared, found = self._candidate, sampled.shared, sampled.found
        params, rows = (
            candidate.variant.estimate(sampled.trace.params),
            candidate.data.whole.num_rows,
        )
        typical = shared and typical_shared(
            Hyperparameters(*(v.reshape(-1, *v.shape[2:]) for v in shared))
        )
        estimate = Estimate(params, typical, self._pilot.prior, candidate.variant.scales, rows)
        if modes:
            found = estimate_checks.with_prior_shares(
                found, prior_shares(estimate), candidate.classes, bool(shared)
            )
            found = estimate_checks.with_rival(found, self._search.rival(modes, params, typical))
            found = replace(found, gain_from_tails=gain_from_tails(params, self._pilot.rows))
        return _in_data_units(candidate, sampled._replace(found=found), estimate)


def _posterior(candidate: Candidate, rows: Observed) -> Posterior:
    data, scale = candidate.data, candidate.scale
    cells = Exact() if rows.resolution is None else Bounded()
    return Posterior(
        candidate.numbered(rows).standardised(data.centre, scale),
        candidate.variant,
        Unbounded() if data.whole.missing_cells or data.whole.censored_cells else cells,
        rescaled_prior(candidate.prior, -data.centre / scale, 1 / scale),
    )


def _in_data_units(candidate: Candidate, sampled: Sampled, estimate: Estimate) -> Result:
    centre, scale, variant = candidate.data.centre, candidate.scale, candidate.variant
    params, prior = rescaled(estimate.params, centre, scale), candidate.prior
    sites = dict(zip(variant.row_sites, sampled.latent or (), strict=False))
    if sampled.shared and estimate.hyper and isinstance(prior, LearnedPrior):
        prior = as_fixed(prior, params.mu, params.sigma, estimate.hyper)
        units = variant.scales.site(np.outer(scale, scale)[None]).reshape(
            estimate.hyper.shared_scale.shape
        )
        sites |= sampled.shared._replace(shared_scale=units * sampled.shared.shared_scale)._asdict()
    return candidate.result(
        params,
        sampled.found,
        prior=prior,
        _draws=rescaled(sampled.trace.params, centre, scale),
        _trace=sampled.trace.log_likelihood - estimate.n_rows * np.log(scale).sum(),
        _sites=sites,
    )
