"""One of the short, independent runs of `cluster`, each on its own random rows.

On a short table a run adds components in turn, and keeps the number that predicts best. On a long
one it fits more components than there are clusters, to rows that are smoothed with noise. Either
way, the components are then merged into clusters.
"""

import math
from concurrent.futures import Future
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.pool import MAX_RUN_ROWS
from msal_numpyro.fitting.run_model import RunModels, plain_search
from msal_numpyro.fitting.sampling import Chains, ConvergenceRule, lengthened
from msal_numpyro.fitting.search import SHORT_RUN, Search
from msal_numpyro.model.parameters import Parameters, each, flattened, rescaled, take
from msal_numpyro.numerics import partitions
from msal_numpyro.posterior import prediction, votes
from msal_numpyro.posterior.criteria import predictive_terms
from msal_numpyro.posterior.diagnostics import MIN_ROWS
from msal_numpyro.posterior.merging import DEEP, Merging
from msal_numpyro.posterior.votes import Run
from msal_numpyro.runtime.driver import State, picked
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.chain import Draws
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.scales import winsorised

# Runs on this fraction of the rows differ by half as much as runs on new samples would. With all
# the rows, they would share every accident of the table.
_FRACTION_OF_ROWS = 0.8
# Merging makes the exact number of components unimportant, so the larger ones are spaced out.
_CANDIDATES = (1, 2, 3, 4, 6, 8, 12, 18, 24)
# More than this many need a second compilation, and are tried only if each is a cluster and no
# smaller number of clusters was given.
_USUAL_COMPONENTS = 12
# The score can dip and rise again, so a run goes on to this many components beyond its best.
_PATIENCE = 2
# Merging undoes a needless split, so a run's score has only this part of the penalties of `fit`.
_PENALTY = 2 / 3
# The best starts get this many sweeps. Longer runs find the same clusters, and shorter agree less.
_START_SWEEPS = 16
# Half of those sweeps tell the poor starts, and only this many are run on (successive halving).
_KEPT_STARTS = 2
# The best start then makes this many draws of three sweeps, of which the later ones are scored.
_SETTLING_DRAWS = 12
# A run ends with this many draws of one sweep, enough for its means to be steady.
_DRAWS = 16
# It votes with this many of them, since each costs a pass over the whole table.
_VOTING_DRAWS = 4
# Besides its sweeps, a trial takes about this many seconds for its starts and its score.
_TRIAL_SECONDS = 0.045
# A part with under this fraction of an equal share of the rows counts as outliers.
_MIN_SHARE = 0.2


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
    """A chain that has settled with one number of components, and its latest draws."""

    candidate: Candidate
    search: Search
    chain: State
    draws: Parameters

    @property
    def size(self) -> int:
        return self.candidate.n_components

    @property
    def params(self) -> Parameters:
        return each(lambda value: value.mean(0), self.draws)


class ShortRun:
    """A run, which depends only on the table, the seed and its own number."""

    def __init__(self, models: RunModels, number: int) -> None:
        self._models = models
        self._pool = pool = models.pool
        self._options, self._merging, self._choices = pool.request
        self._unforced = self._merging._replace(n_clusters=None)
        self._rng = np.random.default_rng([self._options.seed or 0, number])
        size = min(math.ceil(_FRACTION_OF_ROWS * len(pool.table_rows)), MAX_RUN_ROWS)
        self._positions = pool.some_rows(size, self._rng)
        self._rows = pool.data.local.take(self._positions)
        self._work = 0.0

    def compile_ahead(self) -> Future:
        """Have the program compiled in the background, or loaded."""
        n_smoothed = self._choices.n_smoothed
        rows = self._rows._replace(resolution=None) if n_smoothed else self._rows
        candidate = self._models.candidate(rows, n_smoothed or self._numbers()[0])
        return plain_search(candidate, self._rng).compile_ahead()

    def outcome(self) -> Outcome:
        """Make the run."""
        n_found = 1
        if self._choices.n_smoothed:
            trial = self._overfitted()
            n_found = len(self._clusters(trial, self._unforced._replace(keeps_two=False)))
        # Clusters with no valley between them show only in how many components the rows need.
        if n_found == 1:
            trials, best = self._grown()
            n_found = len(self._clusters(best, self._unforced))
            trial = self._for_given_number(trials, best)

        chains = Chains([trial.chain], 0, 1)
        if num_warmup := self._options.num_warmup:
            chains = lengthened(trial.search.driver, chains, num_warmup)._replace(draws=None)
        raw = lengthened(trial.search.driver, chains, self._options.num_samples or _DRAWS).draws
        assert raw is not None
        draws = flattened(ConvergenceRule(trial.candidate).relabelled(raw)[0].params)
        trial = trial._replace(draws=draws)
        members = self._clusters(trial, self._merging)
        return Outcome(Run(self._voting(trial), n_found, members), self._positions, raw, self._work)

    def _overfitted(self) -> _Trial:
        """Start many components by k-means, and one more for each rare population."""
        spreads = self._pool.spreads
        x = winsorised(self._rows.x) * spreads
        size = self._choices.n_smoothed
        labels = partitions.k_means(x, size, 1, self._rng)[0]
        variance = self._choices.regularisation * partitions.within_variance(x, labels)
        for number, population in enumerate(self._pool.rare):
            labels[np.isin(self._positions, population)] = size + number

        noise = self._rng.normal(0, np.sqrt(variance) * self._pool.data.scale / spreads, x.shape)
        candidate = self._models.candidate(self._jittered(noise), size + len(self._pool.rare))
        search = plain_search(candidate, self._rng)
        return self._settled(candidate, search, self._likeliest(search, [labels]))

    def _jittered(self, noise: np.ndarray | float = 0.0) -> Observed:
        """Return the rows as exact ones, with each rounded value anywhere in its interval."""
        rows = self._rows
        if rows.resolution is not None:
            noise = noise + rows.resolution * self._rng.uniform(-0.5, 0.5, rows.x.shape)
        x = np.where(np.isnan(rows.uncensored()), rows.edges(), rows.x + noise)
        return rows._replace(x=x, resolution=None)

    def _grown(self) -> tuple[list[_Trial], _Trial]:
        """Try more and more components. Return all the trials, and the one that predicts best."""
        trials: list[_Trial] = []
        scores = []
        # One point in each row's rounding cell scores as well as the mean over many, and sooner.
        rows = self._jittered()
        for size in self._numbers():
            trials.append(self._trial(size, trials))
            scores.append(self._score(trials[-1], rows))
            best = trials[np.argmax(scores)]
            if size >= best.size + _PATIENCE:
                break
            is_large = size >= _USUAL_COMPONENTS and not self._choices.n_components
            is_enough = size >= (self._merging.n_clusters or np.inf)
            if is_large and (is_enough or len(self._clusters(best, self._unforced)) < size):
                break
        return trials, best

    def _for_given_number(self, trials: list[_Trial], best: _Trial) -> _Trial:
        """Return the trial to merge into any number of clusters that was given.

        It has one component for each cluster, with two exceptions. Deep valleys may divide the best
        trial into just that number, as they do two half moons. Or a component may hold next to no
        rows.
        """
        wanted = self._merging.n_clusters
        if wanted is None or self._choices.n_components:
            return best
        exact = next((one for one in trials if one.size == wanted), None)
        exact = exact or self._trial(wanted, trials)
        if best.size <= wanted:
            return exact
        parts = self._clusters(best, Merging(None, "valley", shallow=DEEP))
        is_divided = len(parts) == wanted and best.params.pi[parts[-1]].sum() >= _MIN_SHARE / wanted
        log_joint = starts.capped_log_joint(exact.search.data, exact.params)
        has_tiny = np.bincount(log_joint.argmax(0), minlength=wanted).min() < MIN_ROWS
        return best if is_divided or has_tiny else exact

    def _numbers(self) -> list[int]:
        """Return the numbers of components to try, in order."""
        overview = self._pool.data.overview
        numbers = self._choices.n_components or list(_CANDIDATES)
        if overview.classes and not self._choices.n_components:
            extras = (0, *_CANDIDATES) if overview.unlabelled else (0,)
            numbers = [len(overview.classes) + extra for extra in extras]
        return numbers[:1] + [one for one in numbers[1:] if 2 * one <= overview.num_rows]

    def _trial(self, size: int, earlier: list[_Trial]) -> _Trial:
        """Start from k-means, and from the largest of the smaller trials."""
        rng = self._rng
        candidate = self._models.candidate(self._rows, size)
        search = plain_search(candidate, rng)
        found = starts.quick_partitions(search.data, self._pool.spreads, rng)
        if smaller := [one.params for one in earlier if one.size < size]:
            found += starts.grown(search.data, smaller[-1], rng, at_most=2)
            found.append(starts.with_densest(search.data, smaller[-1], self._neighbourhoods))
        if size != self._merging.n_clusters and [size] != self._choices.n_components:
            return self._settled(candidate, search, self._likeliest(search, found))
        # A number that the user has given is worth more starts, ranked by their evidence.
        found += starts.varied_partitions(search.data, rng, few=True)
        self._work += len(found) * _START_SWEEPS * search.driver.kernel.sweep_seconds
        return self._settled(
            candidate, search, search.run_from(found, None, _START_SWEEPS)[0].chain
        )

    @cached_property
    def _neighbourhoods(self) -> tuple[np.ndarray, np.ndarray]:
        return starts.neighbourhoods(self._rows.edges())

    def _likeliest(self, search: Search, found: list[np.ndarray]) -> State:
        """Run a chain from each partition for a while, and return the one that fits best."""
        found = starts.distinct(search.data, found)
        chains = [search.chain_at(starts.from_partition(search.data, z, self._rng)) for z in found]
        for n_kept in (_KEPT_STARTS, 1):
            chains, draws = self._advanced(search, chains, _START_SWEEPS // 4, sweeps=2)
            ranked = np.argsort(-np.median(draws.log_likelihood[:, -3:], 1))
            chains = [chains[k] for k in ranked[:n_kept]]
        return chains[0]

    def _settled(self, candidate: Candidate, search: Search, chain: State) -> _Trial:
        (chain,), draws = self._advanced(search, [chain], _SETTLING_DRAWS, sweeps=3)
        self._work += _TRIAL_SECONDS
        later = picked(draws.components, np.s_[0, _SETTLING_DRAWS // 3 :])
        return _Trial(candidate, search, chain, candidate.variant.unfactored(later))

    def _advanced(
        self, search: Search, chains: list[State], n_draws: int, sweeps: int
    ) -> tuple[list[State], Draws]:
        """Make draws of this many sweeps each, and count the work."""
        self._work += len(chains) * n_draws * sweeps * search.driver.kernel.sweep_seconds
        return search.driver.advance(chains, n_draws, SHORT_RUN._replace(sweeps=sweeps))

    def _score(self, trial: _Trial, rows: Observed) -> float:
        """Return the predictive criterion of `Entry.of`, with its penalties reduced."""
        data = self._pool.data
        n_rows = data.overview.num_rows
        rows = rows.standardised(data.centre, trial.candidate.scale)
        predictive, certainty = n_rows * predictive_terms(take(trial.draws, None), rows).mean(0)
        search_penalty = trial.size * (len(data.scale) + np.log(n_rows))
        return predictive + _PENALTY * (certainty - search_penalty)

    def _voting(self, trial: _Trial) -> Parameters:
        """Return the draws that label rows, on the scale of the data or of its transform."""
        # Runs on parts of a long table differ far more than the draws of one do.
        draws = take(trial.params, None) if self._choices.n_smoothed else trial.draws
        draws = prediction.evenly(draws, _VOTING_DRAWS)
        return rescaled(draws, self._pool.data.centre, trial.candidate.scale)

    def _clusters(self, trial: _Trial, merging: Merging) -> list[list[int]]:
        rows = self._pool.data.local.take(self._pool.sample)
        return votes.clusters_of(self._voting(trial), rows, merging, self._choices.common_unit)
