"""One of the short, independent runs of `cluster`, each on its own random rows.

On a short table a run adds components one at a time, and keeps the number that predicts best. On a
long one it fits more components than there are clusters, to rows that are smoothed with noise.
"""

import math
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msal_numpyro.fitting.candidate import Candidate, default_prior
from msal_numpyro.fitting.pool import MAX_RUN_ROWS, Pool
from msal_numpyro.fitting.sampling import Chains, ConvergenceRule, lengthened
from msal_numpyro.fitting.search import SHORT_RUN, Search
from msal_numpyro.fitting.starting import posterior_of
from msal_numpyro.fitting.summary import summarise
from msal_numpyro.model.hierarchy import LearnedPrior
from msal_numpyro.model.parameters import Parameters, each, flattened, rescaled
from msal_numpyro.numerics import partitions
from msal_numpyro.posterior import prediction, votes
from msal_numpyro.posterior.criteria import predictive_terms
from msal_numpyro.posterior.diagnostics import MIN_ROWS
from msal_numpyro.posterior.merging import DEEP, Merging
from msal_numpyro.posterior.record import Fit
from msal_numpyro.posterior.votes import Run
from msal_numpyro.runtime.driver import Driver, State, picked
from msal_numpyro.runtime.mixture_kernel import MixtureKernel
from msal_numpyro.runtime.session import silent
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.chain import Draws
from msal_numpyro.tables.labels import component_names
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.scales import winsorised

# Runs on this fraction of the rows differ about as much as runs on new samples of five times the
# size would. With all the rows, they would share every accident of the table.
_FRACTION_OF_ROWS = 0.8
# Merging makes the exact number of components unimportant, so the larger ones are spaced out.
_CANDIDATES = (1, 2, 3, 4, 5, 6, 8, 10, 12)
# The score can dip and rise again, so a run tries this many candidates beyond its best.
_PATIENCE = 2
# A long table gets this many components, or half as many again as the clusters that are given.
_MANY_COMPONENTS = 20
# Each start gets a few sweeps, and the best one some more. Longer runs find the same clusters.
_START_SWEEPS = 16
_SETTLING_SWEEPS = 36
# A run ends with this many draws. Its labels are averaged over a few of them.
_DRAWS = 16
_VOTING_DRAWS = 4
# A deep valley around a smaller fraction of an equal share parts outliers, and not a cluster.
_MIN_SHARE = 0.2
PEN = [0.5, 0.5]


class Outcome(NamedTuple):
    """A finished run.

    Attributes:
        positions: its rows, among the pool's.
        draws: its last draws, in standardised units.
        work: about how many seconds of one core it took, by a measure that needs no clock.
    """

    run: Run
    positions: np.ndarray
    draws: Draws
    work: float


class _Trial(NamedTuple):
    """A chain that has settled with one number of components."""

    candidate: Candidate
    search: Search
    chain: State
    draws: Parameters
    work: float

    @property
    def params(self) -> Parameters:
        return each(lambda value: value.mean(0), self.draws)


class ShortRuns:
    """Makes the runs on one table. A run depends only on the seed and on its number."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._options, self._merging, self._choices = pool.request
        self._sample = pool.data.local.take(pool.sample)
        self._priors: dict[int, LearnedPrior] = {}

    def compile_ahead(self) -> Future:
        """Have the program compiled in the background, or loaded."""
        rng = np.random.default_rng(0)
        rows = self._pool.data.local.take(self._own_rows(rng))
        is_smoothed = self._choices.is_smoothed
        rows = rows._replace(resolution=None) if is_smoothed else rows
        candidate = self._candidate(rows, self._many() if is_smoothed else self._numbers()[0])
        return self._search(candidate, rng).compile_ahead()

    def run(self, number: int) -> Outcome:
        """Make the run of this number."""
        rng = np.random.default_rng(np.random.SeedSequence(self._options.seed, spawn_key=(number,)))
        positions = self._own_rows(rng)
        if self._choices.is_smoothed:
            trials = [self._overfitted(positions, rng)]
            free = chosen = trials[0]
        else:
            trials, free, chosen = self._grown(self._pool.data.local.take(positions), rng)

        chains = Chains([chosen.chain], 0, 1)
        if self._options.num_warmup:
            warm = lengthened(chosen.search.driver, chains, self._options.num_warmup)
            chains = warm._replace(draws=None)
        chains = lengthened(chosen.search.driver, chains, self._options.num_samples or _DRAWS)
        assert chains.draws is not None
        draws = flattened(ConvergenceRule(chosen.candidate).relabelled(chains.draws)[0].params)
        # Runs on parts of a long table differ far more than the draws of one do.
        if self._choices.is_smoothed:
            draws = each(lambda value: value.mean(0, keepdims=True), draws)
        draws = prediction.evenly(draws, _VOTING_DRAWS)
        unforced = self._merging._replace(n_clusters=None)
        members, found = self._clusters(chosen._replace(draws=draws), self._merging, unforced)
        found = found if free is chosen else self._clusters(free, unforced)[0]
        run = Run(
            rescaled(draws, self._pool.data.centre, chosen.candidate.scale), len(found), members
        )
        return Outcome(run, positions, chains.draws, sum(trial.work for trial in trials))

    def fit_of(self, outcome: Outcome) -> Fit:
        """Return the record of one run, as a fit of its own rows."""
        # The criteria are taken at the recorded values, which is much quicker for rounded ones.
        rows = self._pool.data.local.take(outcome.positions)._replace(resolution=None)
        candidate = self._candidate(rows, outcome.draws.counts.shape[-1])
        data = candidate.data
        used = np.bincount(self._pool.table_rows[outcome.positions], None, len(data.table.rows.x))
        table = replace(
            data.table, rows=data.table.rows._replace(used=used), total_rows=len(rows.x)
        )
        candidate = replace(candidate, data=replace(data, table=table))
        draws, diagnostics, _ = ConvergenceRule(candidate).check(Chains([], 0, 1, outcome.draws))
        fit = summarise(candidate, draws, diagnostics)
        return replace(
            fit, settings=fit.settings | {"regularisation": self._choices.regularisation}
        )

    def _own_rows(self, rng: np.random.Generator) -> np.ndarray:
        n_rows = len(self._pool.table_rows)
        size = min(math.ceil(_FRACTION_OF_ROWS * n_rows), MAX_RUN_ROWS)
        return np.union1d(rng.choice(n_rows, size, replace=False), self._pool.always)

    def _proportions(self) -> np.ndarray:
        """Return (p,): the spread that each column has in k-means, and against the noise."""
        scale = self._pool.data.scale
        return scale / scale.mean() if self._choices.common_unit else np.ones_like(scale)

    def _many(self) -> int:
        least = max(self._merging.n_clusters or 0, len(self._pool.data.overview.classes))
        return max(_MANY_COMPONENTS, math.ceil(1.5 * least))

    def _numbers(self) -> list[int]:
        """Return the numbers of components that a run may try, in order."""
        overview = self._pool.data.overview
        n_classes = len(overview.classes)
        numbers = self._choices.n_components or _CANDIDATES
        if n_classes and not self._choices.n_components:
            numbers = [n_classes + extra for extra in (0, *_CANDIDATES)]
        return [one for one in numbers if one == numbers[0] or 2 * one <= overview.num_rows]

    def _overfitted(self, positions: np.ndarray, rng: np.random.Generator) -> _Trial:
        """Start many components by k-means, and one more for each rare population."""
        data = self._pool.data
        rows = data.local.take(positions)
        x = winsorised(rows.x) * self._proportions()
        n_components = self._many()
        labels = partitions.k_means(x, n_components, 1, rng)[0]
        within = sum(x[labels == g].var(0).mean() * np.mean(labels == g) for g in np.unique(labels))
        for population in self._pool.rare:
            labels[np.isin(positions, population)] = n_components
            n_components += 1

        noise = (
            np.sqrt(self._choices.regularisation * within)
            * data.scale
            / self._proportions()
            * rng.normal(size=x.shape)
        )
        noise += 0 if rows.resolution is None else rows.resolution * (rng.random(x.shape) - 0.5)
        noisy = np.where(np.isnan(rows.uncensored()), rows.edges(), rows.x + noise)
        candidate = self._candidate(rows._replace(x=noisy, resolution=None), n_components)
        return self._settled(candidate, self._search(candidate, rng), [labels])

    def _grown(
        self, rows: Observed, rng: np.random.Generator
    ) -> tuple[list[_Trial], _Trial, _Trial]:
        """Return all trials, the one that predicts best, and the one for any given number."""
        trials: list[_Trial] = []
        scores = []
        neighbourhoods = starts.neighbourhoods(rows.edges())

        def trial_of(n_components: int, is_thorough: bool) -> _Trial:
            candidate = self._candidate(rows, n_components)
            search = self._search(candidate, rng)
            found = starts.quick_partitions(search.data, self._proportions(), rng)
            smaller = [one.params for one in trials if len(one.params.pi) < n_components]
            if smaller:
                grown = starts.grown(search.data, smaller[-1], rng)
                found += [grown[k] for k in rng.permutation(len(grown))[:2]]
                found.append(starts.with_densest(search.data, smaller[-1], neighbourhoods))
            if is_thorough:
                found += starts.varied_partitions(search.data, rng, few=True)
            trials.append(self._settled(candidate, search, found))
            return trials[-1]

        wanted = None if self._choices.n_components else self._merging.n_clusters
        numbers = self._numbers()
        for n_components in numbers:
            scores.append(
                self._score(trial_of(n_components, n_components == wanted or len(numbers) == 1))
            )
            if len(scores) - 1 - np.argmax(scores) >= _PATIENCE:
                break
        best = trials[np.argmax(scores)]
        if wanted is None:
            return trials, best, best
        exact = [one for one in trials if len(one.params.pi) == wanted] or [trial_of(wanted, True)]
        if len(best.params.pi) <= wanted:
            return trials, best, exact[0]

        # More components than clusters serve where deep valleys divide them into just that number,
        # as they do two half moons; or where a component would be spent on a row or two.
        (parts,) = self._clusters(best, Merging(None, "valley", shallow=DEEP))
        is_divided = len(parts) == wanted and best.params.pi[parts[-1]].sum() >= _MIN_SHARE / wanted
        rows_in_least = (
            prediction.memberships(
                exact[0].draws, rows.standardised(self._pool.data.centre, best.candidate.scale)
            )
            .sum(0)
            .min()
        )
        return trials, best, best if is_divided or rows_in_least < MIN_ROWS else exact[0]

    def _settled(self, candidate: Candidate, search: Search, found: list[np.ndarray]) -> _Trial:
        """Run a chain from each partition for a while, and the best of them for longer."""
        driver = search.driver
        found = starts.distinct(search.data, found)
        chains = [search.chain_at(starts.from_partition(search.data, z, driver.rng)) for z in found]
        chains, draws = driver.advance(chains, _START_SWEEPS // 2, SHORT_RUN._replace(sweeps=2))
        best = np.median(draws.log_likelihood[:, -3:], 1).argmax()
        chains, draws = driver.advance(
            [chains[best]], _SETTLING_SWEEPS // 3, SHORT_RUN._replace(sweeps=3)
        )
        later = candidate.variant.unfactored(picked(draws.components, np.s_[0, 4:]))
        work = (len(found) * _START_SWEEPS + _SETTLING_SWEEPS) * driver.kernel.sweep_seconds
        return _Trial(candidate, search, chains[0], later, work)

    def _score(self, trial: _Trial) -> float:
        data = self._pool.data
        n_rows = data.overview.num_rows
        rows = trial.candidate.data.local.standardised(data.centre, trial.candidate.scale)
        terms = predictive_terms(each(lambda value: value[None], trial.draws), rows).mean(0)
        penalty = trial.candidate.n_components * (len(data.scale) + np.log(n_rows))
        return n_rows * (terms[0] + PEN[0] * terms[1]) - PEN[1] * penalty

    def _clusters(self, trial: _Trial, *mergings: Merging) -> list[list[list[int]]]:
        draws = prediction.evenly(trial.draws, _VOTING_DRAWS)
        draws = rescaled(draws, self._pool.data.centre, trial.candidate.scale)
        return votes.clusters_of(draws, self._sample, list(mergings), self._choices.common_unit)

    def _candidate(self, rows: Observed, n_components: int) -> Candidate:
        """Return the model of some rows, with their groups pooled and the known classes first."""
        data = self._pool.data
        known = data.overview.classes
        classes = known + [one for one in component_names(known, n_components) if one not in known]
        if n_components not in self._priors:
            self._priors[n_components] = self._regularised_prior(n_components)
        overview = data.overview._replace(num_rows=len(rows.x))
        data = replace(data, local=rows._replace(group=None), overview=overview)
        fixed = np.arange(n_components) < len(known)
        variant = self._options.variants[0]
        return Candidate(data, self._options, variant, classes, fixed, self._priors[n_components])

    def _regularised_prior(self, n_components: int) -> LearnedPrior:
        data = self._pool.data
        prior = default_prior(data, n_components)
        floor = self._choices.regularisation * np.diag(prior.scale_matrix)
        return prior._replace(floor=np.maximum(prior.floor, floor))

    def _search(self, candidate: Candidate, rng: np.random.Generator) -> Search:
        rows = candidate.data.local
        session = silent()
        kernel = MixtureKernel(
            posterior_of(candidate, rows, len(rows.x)), session.peers, moves=False
        )
        return Search(Driver(kernel, session, rng), candidate, rows)
