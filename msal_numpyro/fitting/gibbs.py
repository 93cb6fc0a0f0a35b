"""A Bayesian fit from start to end: search, warm up, sample, and examine the estimate."""

from dataclasses import replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from msal_numpyro.fitting import estimate_checks
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.run_length import Plan, is_long, make_plan
from msal_numpyro.fitting.sampling import Judge, Run, Sampled, extended, first_draws, sample
from msal_numpyro.fitting.search import Mode, Search
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.fitting.warmup import warm_up, warm_up_long
from msal_numpyro.model.hierarchy import LearnedPrior, as_fixed, typical_hyper
from msal_numpyro.model.parameters import Hyperparameters, rescaled
from msal_numpyro.model.prior import rescaled_prior
from msal_numpyro.posterior.evidence import Estimate, pooled_fractions, prior_shares
from msal_numpyro.posterior.peakedness import gain_from_tails
from msal_numpyro.posterior.shares import in_one_group
from msal_numpyro.result import Result
from msal_numpyro.runtime.chains import Posterior, Runner, Services
from msal_numpyro.runtime.checkpoint import Journal
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.progress import Progress
from msal_numpyro.sampler.guard import default_threshold
from msal_numpyro.tables.observed import Observed


class GibbsFit:
    """One candidate's fit.

    Attributes:
        search: the search for the main mode. It uses a subsample if the table is long or sharded,
            and pools any groups.
        screened: the best mode that `short_run` found, if it has run.
    """

    @jax_settings()
    def __init__(self, candidate: Candidate, journal: Journal, progress: Progress) -> None:
        options = candidate.options
        rng = np.random.default_rng(options.seed)
        self._candidate = candidate
        self._plan = make_plan(candidate)
        self._services = Services(rng, candidate.peers, journal, progress)
        is_plain = options.mesh is None and not candidate.data.n_groups
        self._on_subsample = is_long(candidate) or not is_plain
        rows = candidate.data.sample if self._on_subsample else candidate.data.own
        posterior = posterior_of(candidate, rows)
        keep_latent = options.keep_latent and not self._on_subsample
        self.search = Search(Runner(posterior, self._services, None, keep_latent), posterior, rng)
        self.screened: Mode | None = None
        self._first_result: Result | None = None

    @jax_settings()
    def short_run(self, smaller: "GibbsFit | None") -> Result:
        """Make a short screening run, to tell whether this candidate could be the best.

        `smaller` is the last fit with fewer components, whose best mode supplies some starts.
        """
        self._stage("screening")
        self.screened = self.search.screen(smaller.screened if smaller else None)
        plan = Plan(SETTINGS.screening_draws, sweeps=1, budget=0, is_final=False)
        run = Run([self.screened.chain] * 2, warmup_sweeps=0)
        return to_result(self._candidate, sample(self._candidate, self.search.runner, plan, run))

    def first_run(self) -> Result:
        """Search, warm up and make the first draws, which are enough to compare candidates."""
        self._first_result = self._finished(self._plan._replace(budget=0))
        return self._first_result

    def whole_run(self) -> Result:
        """Make the first run if it is not yet made, and extend it if it is forecast to converge."""
        first = self._first_result
        judge = self._candidate.options.recipe.judge or attrgetter("diagnostics")
        if first and not self._plan.extension(judge(first), SETTINGS.directions_gain):
            return first
        return self._finished(self._plan)

    @cached_property
    def _started(self) -> tuple[Runner, Run, list[Mode]]:
        """The runner for all rows, the run after its first draws, and every mode that was met."""
        candidate = self._candidate
        options = candidate.options
        search = self.search
        runner = search.runner
        if self._on_subsample:
            posterior = posterior_of(candidate, candidate.data.own)
            runner = Runner(posterior, self._services, options.mesh, options.keep_latent)
        search.prepare(runner)

        self._stage("searching")
        if self.screened and candidate.n_components > options.recipe.max_searched:
            modes = [self.screened]
        else:
            modes = search.thorough(self.screened)

        self._stage("warming up")
        lengths = options.num_chains, self._plan.warmup_sweeps
        if self._on_subsample:
            warm = warm_up_long(search, runner, modes[0], *lengths, candidate.data.whole.num_rows)
        else:
            warm = warm_up(search, modes[0], *lengths)

        self._stage("sampling")
        run = first_draws(runner, self._plan, Run(warm.chains, warm.sweeps))
        return runner, run, modes + warm.modes

    @jax_settings()
    def _finished(self, plan: Plan) -> Result:
        """Extend the first run as this plan allows, and examine the estimate."""
        candidate = self._candidate
        runner, run, modes = self._started
        self._stage("sampling")
        sampled = extended(candidate, runner, plan, run, judge=judge_of(candidate))
        estimate = estimate_of(candidate, sampled)
        final = self.search.mode_at(estimate.params, estimate.hyper, run.chains[0])
        diagnostics = estimate_checks.with_rival(
            examined(candidate, sampled).diagnostics, self.search.rival(modes, final)
        )
        return to_result(candidate, sampled._replace(diagnostics=diagnostics))

    def _stage(self, name: str) -> None:
        self._services.progress.stage(f"G = {self._candidate.n_components}, {name}")


def posterior_of(candidate: Candidate, rows: Observed) -> Posterior:
    """Return the candidate's posterior given these rows, in standardised units."""
    data = candidate.data
    n_rows = data.whole.num_rows if rows is data.own else len(rows.x)
    return Posterior(
        candidate.numbered(rows).standardised(data.centre, candidate.scale),
        candidate.variant,
        bool(data.whole.missing_cells or data.whole.censored_cells),
        rescaled_prior(candidate.prior, -data.centre / candidate.scale, 1 / candidate.scale),
        float(default_threshold(n_rows, len(data.names))),
        data.n_groups if rows is data.own else 0,
    )


def judge_of(candidate: Candidate) -> Judge | None:
    """Return what decides the length of the run in place of the components' own diagnostics."""
    judge = candidate.options.recipe.judge
    return judge and (lambda sampled: judge(to_result(candidate, sampled)))


def examined(candidate: Candidate, sampled: Sampled) -> Sampled:
    """Record the prior's share of each sigma, and the log-likelihood that GAL would gain."""
    estimate = estimate_of(candidate, sampled)
    diagnostics = estimate_checks.with_prior_shares(
        sampled.diagnostics, prior_shares(estimate), candidate.classes, bool(sampled.hyper)
    )
    pooled = pooled_fractions(estimate)
    diagnostics = estimate_checks.with_pooled_fractions(diagnostics, pooled, candidate.classes)
    rows = candidate.data.sample.standardised(candidate.data.centre, candidate.scale)
    gain = gain_from_tails(estimate.params, rows)
    return sampled._replace(diagnostics=replace(diagnostics, gain_from_tails=gain))


def to_result(candidate: Candidate, sampled: Sampled) -> Result:
    """Return the result, in the data's units."""
    centre = candidate.data.centre
    scale = candidate.scale
    estimate = estimate_of(candidate, sampled)
    params = rescaled(estimate.params, centre, scale)
    prior = candidate.prior
    sites = dict(sampled.sites)
    learned = {}
    if sampled.hyper and estimate.hyper and isinstance(prior, LearnedPrior):
        learned["learned_prior"] = {k: np.asarray(v).tolist() for k, v in prior._asdict().items()}
        prior = as_fixed(prior, params, estimate.hyper)
        units = candidate.variant.scales.one_site(np.outer(scale, scale))
        sites |= sampled.hyper._replace(shared_scale=units * sampled.hyper.shared_scale)._asdict()
    shift = candidate.data.log_jacobian - estimate.n_rows * np.log(scale).sum()
    result = candidate.result(
        params,
        sampled.diagnostics,
        prior=prior,
        _draws=rescaled(sampled.trace.params, centre, scale),
        _trace=sampled.trace.log_likelihood + shift,
        _statistics={
            "rows_in_component": sampled.trace.counts,
            "at_guard": sampled.trace.at_guard,
        },
        _sites=sites,
    )
    result.settings |= learned
    if result._group_names and "group_pi" in sites:
        lopsided = in_one_group(
            result.probabilities,
            result._observed,
            result._group_names,
            candidate.classes,
            "component",
        )
        result.diagnostics = result.diagnostics.with_problems(*lopsided)
    return result


def estimate_of(candidate: Candidate, sampled: Sampled) -> Estimate:
    """Return the point estimate, in standardised units."""
    data = candidate.data
    hyper = sampled.hyper and typical_hyper(
        Hyperparameters(*(value.reshape(-1, *value.shape[2:]) for value in sampled.hyper))
    )
    prior = rescaled_prior(candidate.prior, -data.centre / candidate.scale, 1 / candidate.scale)
    params = candidate.variant.estimate(sampled.trace.params)
    return Estimate(params, hyper, prior, candidate.variant.scales, data.whole.num_rows)
