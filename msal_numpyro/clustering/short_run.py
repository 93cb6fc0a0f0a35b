"""One of the short, independent runs of `cluster`, each on its own random rows.

A run fits more components than there are clusters, and then fewer and fewer for as long as that
predicts better. The components of the best mixture are then merged into clusters.
"""

import math
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from msal_numpyro.clustering.associations import further_coordinates, means_by_component
from msal_numpyro.clustering.dithering import dithered
from msal_numpyro.clustering.merging import ALWAYS_A_CLUSTER, Joined, least_rows
from msal_numpyro.clustering.pruning import APART, pruned
from msal_numpyro.clustering.run_model import RunModels, plain_search
from msal_numpyro.clustering.splitting import first_partition
from msal_numpyro.clustering.votes import Run
from msal_numpyro.data.capacity import MAX_UNREDUCED_COLUMNS
from msal_numpyro.data.imputation import HotDeck
from msal_numpyro.data.standardisation import winsorised
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.sampling import ConvergenceRule
from msal_numpyro.fitting.search import SHORT_RUN, Search
from msal_numpyro.model.parameters import Parameters, each, rescaled, take
from msal_numpyro.numerics.partitions import k_means, membership
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.criteria import predictive_terms
from msal_numpyro.runtime.driver import State, picked
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.chain import Draws

# Runs on this fraction of the rows differ by half as much as runs on new samples would. With all
# the rows, they would share every accident of the table.
_FRACTION_OF_ROWS = 0.8
# A run takes no more rows than this. Four times as many find the same clusters.
_MAX_ROWS = 3000
# Splitting stops at this many components, for which one compiled program serves every table.
_CAPACITY = 64
# Each mixture has about this fraction of the components of the one before. Merging makes their
# exact number unimportant.
_STEP = 0.7
# A mixture gets this many draws, of two sweeps each, and the later half are kept. Twice as many
# sweeps find no better clusters.
_DRAWS = 15
# If a sweep takes less time than this, k-means on whitened rows also starts each mixture.
_QUICK_SWEEP_SECONDS = 0.003
# Besides its sweeps, a mixture takes about this many seconds for its start and its score.
_TRIAL_SECONDS = 0.03
# A mixture is clearly better than a smaller one if it still scores higher when the search penalty
# has this weight.
_STRICT = 2
# The sizes of k clusters are unbalanced if their entropy is under this fraction of log k. For two,
# the smaller then has under 3% of the rows. A larger minority may well be a class.
_MIN_ENTROPY = 0.2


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


@dataclass(frozen=True, eq=False)
class _Trial:
    """A mixture that has been fitted to the run's rows, with its draws in standardised units."""

    candidate: Candidate
    draws: Draws
    hot_deck: HotDeck

    @property
    def size(self) -> int:
        return self.candidate.n_components

    @cached_property
    def params(self) -> Parameters:
        """The mean of the draws, on the scale of the data or of its transform."""
        draws = self.candidate.variant.unfactored(self.draws.components)
        mean = each(lambda value: value.mean((0, 1)), draws)
        return rescaled(mean, self.candidate.data.centre, self.candidate.scale)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The rows' probabilities of the components."""
        return prediction.memberships(take(self.params, None), self.candidate.data.local)[:, 0]

    @cached_property
    def _terms(self) -> np.ndarray:
        data = self.candidate.data
        # Neighbouring draws are much alike, so every other one scores as well.
        draws = self.candidate.variant.unfactored(picked(self.draws.components, np.s_[:, 1::2]))
        terms = predictive_terms(draws, data.local.standardised(data.centre, self.candidate.scale))
        # Missing cells leave rows in doubt however far apart components lie. That is no overlap.
        if (is_incomplete := self.hot_deck.is_imputed.any(1)).any():
            certainty = np.log(self.hot_deck.memberships(self.probabilities).max(1))
            terms[is_incomplete, 1] = certainty[is_incomplete]
        return terms

    def score(self, search_weight: float = 1, overlap_weight: float = 1) -> float:
        """Return the predictive criterion of `Entry.of`, with these weights on its penalties."""
        n_rows = len(self._terms) / _FRACTION_OF_ROWS
        predictive, certainty = n_rows * self._terms.mean(0)
        search_penalty = self.size * (len(self.candidate.scale) + np.log(n_rows))
        return predictive + overlap_weight * certainty - search_weight * search_penalty


class _Merged(NamedTuple):
    """A trial's clusters. `draws` and `params` have the weights of the whole table's rows.

    Attributes:
        is_clear: whether deep valleys part just these clusters, and any small ones together hold
            more than a few rows.
        n_kept: how many of the clusters label enough rows to be kept.
        is_balanced: whether the clusters are not just a few far rows beside the rest.
    """

    draws: Draws
    params: Parameters
    joined: Joined
    is_clear: bool
    n_kept: int
    is_balanced: bool


class ShortRun:
    """A run, which depends only on the table, the seed and its own number."""

    def __init__(self, models: RunModels, number: int) -> None:
        self._models = models
        self._pool = pool = models.pool
        options, self._merging, choices = pool.request
        self._rng = np.random.default_rng([options.seed or 0, number])
        self._positions, self._weights = pool.some_rows(_MAX_ROWS, _FRACTION_OF_ROWS, self._rng)
        rows = pool.data.local.take(self._positions)
        self._rows = dithered(rows, self._merging.regularisation, self._rng)
        self._hot_deck = HotDeck.of(self._rows.x)
        self._x = winsorised(self._hot_deck.completed(self._rows.x))
        variant = options.variants[0].for_table(pool.data.table)
        self._further = further_coordinates(variant.observations, self._rows, self._x)
        if self._merging.common_unit:
            self._x *= pool.data.scale / pool.data.scale.mean()
        self._n_known = len(pool.data.overview.classes)
        self._given = choices.n_components or []
        if self._n_known and not pool.data.overview.unlabelled:
            self._given = self._given or [max(self._n_known, self._merging.n_clusters or 0)]
        self._trials: list[_Trial] = []
        self._work = 0.0

    def compile_ahead(self) -> Future:
        """Have the program compiled in the background, or loaded."""
        return self._search(self._first_size())[1].compile_ahead()

    def outcome(self) -> Outcome:
        """Make the run."""
        best = self._started(self._first_size())
        while size := self._next_size():
            previous = self._trials[-1]
            trial = self._pruned(size)
            best = max(best, trial, key=_Trial.score)
            # The overlap rises and falls on the way down, so only a loss in prediction ends it.
            if not self._given and trial.score(_STRICT, 0) < previous.score(_STRICT, 0):
                break
        merged = self._merged(best)
        # If most components of the largest mixture are clusters, there may be more.
        size = self._size_for(merged.joined.n_found)
        if best is self._trials[0] and size > best.size:
            best = max(best, self._started(size), key=_Trial.score)
            merged = self._merged(best)

        n_found = merged.joined.n_found
        if self._merging.n_clusters and not self._given:
            merged = self._for_given_number(best, merged, self._merging.n_clusters)
        run = Run(take(merged.params, None), n_found, merged.joined.members)
        return Outcome(run, self._positions, merged.draws, self._work)

    def _first_size(self) -> int:
        """Return sqrt(n) / 2, or more if the given number or the known classes need more."""
        n_rows = min(_FRACTION_OF_ROWS * len(self._pool.distinct.positions), _MAX_ROWS)
        least = max(self._merging.n_clusters or 1, self._n_known)
        size = min(math.ceil(max(math.sqrt(n_rows) / 2, least / _STEP)), int(n_rows / 2))
        fitting = [one for one in self._given if 2 * one <= len(self._pool.distinct.positions)]
        return max(fitting) if fitting else max(size, least)

    def _size_for(self, n_found: int) -> int:
        """Return enough components for the clusters found, unless a number was given."""
        is_free = not (self._given or self._merging.n_clusters)
        return is_free * min(int(n_found / _STEP), self._capacity(), len(self._x) // 2)

    def _started(self, size: int) -> _Trial:
        """Return a new trial of at least this size, which owes nothing to the others."""
        labels = first_partition(
            self._x, self._further, size, size if self._given else self._capacity(), self._rng
        )
        return self._trial(labels, max(size, int(labels.max()) + 1))

    def _capacity(self) -> int:
        # Beyond that many columns, the matrices of unused components take too much memory.
        is_wide = self._x.shape[1] > MAX_UNREDUCED_COLUMNS
        return max(self._first_size(), 0 if is_wide else _CAPACITY)

    def _next_size(self) -> int:
        """Return the number of components to try next, or 0 for none."""
        last = self._trials[-1].size
        if self._given:
            return max((one for one in self._given if self._n_known <= one < last), default=0)
        size = min(round(_STEP * last), last - 1)
        # Neither of these numbers is skipped, and each takes the place of one just above it.
        for wanted in (self._n_known, self._merging.n_clusters or 0):
            size = wanted if _STEP**0.5 * size <= wanted < last else size
        return size if size >= self._least_size() else 0

    def _least_size(self) -> float:
        """Return the fewest components to choose.

        Valleys do best in a long table if the outlying parts of a cluster have components of their
        own. So the more rows a run has, the fewer components it may drop.
        """
        is_free = self._merging.method == "valley" and not self._given
        fraction = is_free * (len(self._x) / _MAX_ROWS) ** 2
        return max(fraction * self._first_size(), self._n_known)

    def _for_given_number(self, best: _Trial, merged: _Merged, wanted: int) -> _Merged:
        """Choose between a larger mixture that is merged, and one component for each cluster.

        The first suits clusters of any shape, but may spend the number on a few far rows.
        """
        if merged.n_kept == wanted and (
            best.size == wanted
            or merged.is_clear
            or (merged.is_balanced and self._is_clearly_better(best, wanted))
        ):
            return merged
        # If a component of the exact fit is left with too few rows, a larger mixture stands in.
        merged = merged if best.size > wanted else self._merged(self._trials[0])
        return max(self._merged(self._pruned(wanted)), merged, key=lambda one: one.n_kept)

    def _is_clearly_better(self, trial: _Trial, size: int) -> bool:
        """Return whether a trial beats the smaller one of this size, or that size is too small."""
        return size < self._least_size() or trial.score(_STRICT) > self._pruned(size).score(_STRICT)

    def _pruned(self, size: int) -> _Trial:
        """Return the trial of this size, or of that at which `pruned` stops."""
        larger = min((one for one in self._trials if one.size >= size), key=lambda one: one.size)
        if larger.size == size:
            return larger
        further = means_by_component(self._further, larger.probabilities)
        # A size that was asked for is to be reached, and is not to be spent on a few far rows.
        is_asked = self._given or size == self._merging.n_clusters
        observed = means_by_component(~np.isnan(self._rows.x), larger.probabilities)
        apart = np.inf if is_asked else APART
        part = pruned(larger.params, further, observed, size, self._n_known, apart)
        return self._trial(part[larger.probabilities.argmax(1)], int(part.max()) + 1)

    def _search(self, size: int) -> tuple[Candidate, Search]:
        candidate = self._models.candidate(self._rows, size)
        return candidate, plain_search(candidate, self._capacity(), self._rng)

    def _trial(self, labels: np.ndarray, size: int) -> _Trial:
        """Fit a mixture from this partition, or from one by k-means if that does better."""
        candidate, search = self._search(size)
        found = [labels]
        # Long, parallel clusters would otherwise pass for one. A given number keeps them apart.
        is_quick = search.driver.kernel.sweep_seconds < _QUICK_SWEEP_SECONDS
        if is_quick and not self._merging.n_clusters:
            found.append(k_means(starts.whitened(self._x), size, 1, self._rng)[0])
        chains = [
            search.chain_at(starts.from_partition(search.data, one, self._rng))
            for one in starts.distinct(search.data, found)
        ]
        if len(chains) > 1:
            chains, draws = self._advanced(search, chains, _DRAWS // 3)
            chains = [chains[np.median(draws.log_likelihood[:, -3:], 1).argmax()]]
        draws = picked(self._advanced(search, chains, _DRAWS)[1], np.s_[:, _DRAWS // 2 :])
        self._work += _TRIAL_SECONDS
        self._trials.append(_Trial(candidate, draws, self._hot_deck))
        return self._trials[-1]

    def _advanced(self, search: Search, chains: list[State], draws: int) -> tuple[list, Draws]:
        """Make draws, and count the work."""
        sweeps = 2
        # Scoring, merging and labelling take about as long again as the sweeps.
        self._work += 2 * len(chains) * draws * sweeps * search.driver.kernel.sweep_seconds
        return search.driver.advance(chains, draws, SHORT_RUN._replace(sweeps=sweeps))

    def _merged(self, trial: _Trial) -> _Merged:
        """Weight the components by the rows that they stand for, and join them into clusters."""
        expected = trial.probabilities + np.finfo(float).eps
        pi = trial.draws.components.pi * (self._weights @ expected / expected.sum(0))
        pi /= pi.sum(-1, keepdims=True)
        draws = trial.draws._replace(components=trial.draws.components._replace(pi=pi))
        # The components take the order that they will have in the run's fit.
        order = ConvergenceRule(trial.candidate).relabelled(draws)[1][0, 0]
        params = take(replace(trial.params, pi=pi.mean((0, 1))), order)

        sample = self._pool.sample
        probabilities = sample.probabilities(params)
        joined = sample.joined(params, probabilities, self._merging)
        is_member = membership(joined.members, trial.size)
        n_rows = np.bincount((probabilities @ is_member).argmax(1), minlength=len(joined.members))
        is_kept = (n_rows >= least_rows(sample.chosen.weights.sum())) | is_member[
            : self._n_known
        ].any(0)
        in_small_clusters = n_rows[n_rows < ALWAYS_A_CLUSTER].sum()
        is_clear = joined.is_clear and not 0 < in_small_clusters < ALWAYS_A_CLUSTER
        entropy = special.entr(params.pi @ is_member).sum()
        is_balanced = entropy >= _MIN_ENTROPY * np.log(len(n_rows))
        return _Merged(draws, params, joined, is_clear, int(is_kept.sum()), is_balanced)
