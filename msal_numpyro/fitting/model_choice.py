"""Choose the number of components and the variant of the model."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from msal_numpyro.errors import FitError, InputError
from msal_numpyro.fitting.candidate import candidate_for
from msal_numpyro.fitting.dataset import Dataset
from msal_numpyro.fitting.em_fit import fit_by_em
from msal_numpyro.fitting.options import Options
from msal_numpyro.fitting.selection_table import Choice, Entry, Key, best_of, choice_among
from msal_numpyro.model.variant import Variant
from msal_numpyro.runtime.session import Session

# Without a range of candidates, this many numbers are always tried.
_FIRST_CANDIDATES = 3
# None beyond this is tried, since more components would need a second compilation.
_MAX_COMPONENTS = 12
# The predictive criterion can dip and rise again, so go on this far past its best value.
_PATIENCE = 2
# A screened candidate's predictive score is taken to be within this of a full run's.
_SCREENING_ERROR = 3.0
# Screened candidates get a full run until this many of them have a fit that may be chosen.
_MAX_FULL_RUNS = 3

_FAILURES = InputError, FitError, np.linalg.LinAlgError


def choose_by_em(
    data: Dataset, options: Options, numbers: list[int] | None, criterion: str
) -> Choice:
    """Fit the candidates by EM, and choose one. `choose` describes the arguments."""
    entries: dict[Key, Entry] = {}

    def fitted(key: Key) -> Entry:
        candidate = candidate_for(data, options, *key)
        return Entry.of(candidate, fit_by_em(candidate), criterion)

    for key in _keys(data, options, numbers, entries, patience=1):
        entries[key] = _attempt(key, partial(fitted, key))
    return choice_among(list(entries.values()), criterion, False, _limit(data, numbers))


def choose(
    data: Dataset,
    options: Options,
    numbers: list[int] | None,
    criterion: str,
    loo: bool,
    session: Session,
) -> Choice:
    """Sample the candidates, and choose one.

    Under the predictive criterion, each is first screened with a short run, and only those that
    can still win go on to the search, the warm-up and a first run. Under any criterion, only the
    best candidate's run is extended.

    Args:
        data, options: the table and the arguments.
        numbers: the numbers of components to try; None adds more while the criterion may improve.
        criterion, loo: as in `select`.
        session: the call's.
    """
    from msal_numpyro.fitting.trials import Trials  # This imports JAX, which EM never needs.

    trials = Trials(data, options, criterion, session)
    entries: dict[Key, Entry] = {}
    is_predictive = criterion == "predictive"
    n_candidates = len(numbers or _usual_numbers(data)) * len(options.variants)
    first_stage = (
        trials.screened if is_predictive and not loo and n_candidates > 1 else trials.sampled
    )
    for key in _keys(data, options, numbers, entries, _PATIENCE if is_predictive else 1):
        entries[key] = _attempt(key, partial(first_stage, key))
    while entry := _next_shortlisted(list(entries.values())):
        entries[entry.key] = _attempt(entry.key, partial(trials.sampled, entry.key))
    while trials.is_paused(key := best_of([e for e in entries.values() if not e.is_screened]).key):
        entries[key] = _attempt(key, partial(trials.extended, key))
    return choice_among(list(entries.values()), criterion, loo, _limit(data, numbers))


def _attempt(key: Key, work: Callable[[], Entry]) -> Entry:
    try:
        return work()
    except _FAILURES as error:
        return Entry(*key, error=error)


def _usual_numbers(data: Dataset) -> list[int]:
    smallest = max(len(data.overview.classes), 1)
    largest = max(_MAX_COMPONENTS, smallest + _FIRST_CANDIDATES - 1)
    return list(range(smallest, largest + 1)) if data.overview.unlabelled else [smallest]


def _limit(data: Dataset, numbers: list[int] | None) -> int | None:
    """Return the number of components at which an open-ended search has to stop."""
    return None if numbers else _usual_numbers(data)[-1]


def _keys(
    data: Dataset,
    options: Options,
    numbers: list[int] | None,
    entries: dict[Key, Entry],
    patience: int,
) -> Iterator[Key]:
    """Yield the candidates in turn, given the `entries` of those yielded so far."""
    for variant in (one.for_table(data.table) for one in options.variants):
        for position, n_components in enumerate(numbers or _usual_numbers(data)):
            is_optional = numbers is None and position >= _FIRST_CANDIDATES
            if is_optional and not _may_improve(entries, variant, patience):
                break
            yield n_components, variant


def _may_improve(entries: dict[Key, Entry], variant: Variant, patience: int) -> bool:
    """Return whether to try more components, going up to `patience` past the best."""
    tried = [entry for entry in entries.values() if entry.variant == variant]
    best = best_of(tried)
    last = tried[-1]
    # With many components the score changes slowly, so try one more if the last candidate is within
    # two standard errors of the best. BIC and ICL have none, so this never applies to them.
    if best.n_components > 2 and last.is_within(2, best):
        patience += 1
    return not last.error and last.n_components - best.n_components < patience


def _next_shortlisted(entries: list[Entry]) -> Entry | None:
    """Return the next screened entry that should have a full run, if any.

    The best one goes first. After it, an entry qualifies if it could be ahead of every full run.
    Of those, the one with fewest components goes next, since a short run overrates a model with
    many components most.
    """
    screened = [entry for entry in entries if entry.is_screened]
    scores = [entry.score for entry in entries if entry.may_be_chosen and not entry.is_screened]
    if not screened or len(scores) >= _MAX_FULL_RUNS:
        return None
    if not scores:
        return best_of(screened)
    lowest = max(scores) - _SCREENING_ERROR
    rivals = [entry for entry in screened if entry.may_be_chosen and entry.score > lowest]
    return min(rivals, key=lambda entry: entry.n_components, default=None)
