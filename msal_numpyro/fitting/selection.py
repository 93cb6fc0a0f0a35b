"""Choose the number of components and the variant of the model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from msal_numpyro.errors import FitError, InputError
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.selection_table import Entry, Selection, SelectionTable
from msal_numpyro.messages import as_data
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.variant import Variant
from msal_numpyro.problems import Problem

FIRST_SIZES, LARGEST_SIZE = 3, 12
# In a race, the search goes on this far past the best; one further if the last is still close.
PATIENCE = 2
# A candidate this far behind the best after its first run is not run longer.
_HOPELESS_GAP = 10.0
# How far a short run's score may lie under that of a whole run, and how many get a whole run.
SHORT_RUN_ERROR, MOST_FINALISTS = 3.0, 3
_FAILURES = InputError, FitError, np.linalg.LinAlgError


def choose(
    base: Candidate,
    sizes: list[int] | None,
    criterion: str,
    loo: bool,
    start: Callable[[Candidate], Any],
) -> Selection:
    """`start` gives a candidate's fit, which has a `short_run` and a `whole_run`."""
    standings = SelectionTable(criterion, base.options.variants)
    racing, at_limit = criterion == "predictive" and not loo, False
    runs: dict[tuple[int, Variant], Any] = {}

    def attempt(size: int, variant: Variant, whole: bool) -> None:
        candidate = replace(base, n_components=size, variant=variant)

        def promising(draws: Parameters) -> bool:
            return candidate.score(criterion, draws) > standings.top_of_whole_runs() - _HOPELESS_GAP

        try:
            candidate.check()
            run = runs.pop((size, variant), None) or start(candidate)
            result = (
                run.whole_run(promising) if whole else run.short_run(runs.get((size - 1, variant)))
            )
            runs.update({} if whole else {(size, variant): run})
            standings.add(Entry.of(candidate, result, whole, criterion))
        except _FAILURES as error:
            standings.add(Entry(size, variant, error=error))

    smallest = max(len(base.data.whole.classes), 1)
    open_ended = sizes is None and base.data.whole.unlabelled > 0
    first = sizes or list(range(smallest, smallest + (FIRST_SIZES if open_ended else 1)))
    racing &= len(first) * len(base.options.variants) > 1
    for variant in base.options.variants:
        for size in first:
            attempt(size, variant, not racing)
        while open_ended and standings.may_improve(
            variant, PATIENCE if criterion == "predictive" else 1
        ):
            if size >= max(LARGEST_SIZE, first[-1]):
                at_limit = True
                break
            attempt(size := size + 1, variant, not racing)
    while finalist := standings.next_shortlisted(SHORT_RUN_ERROR, MOST_FINALISTS):
        attempt(finalist.n_components, finalist.variant, True)

    selection, errors = standings.selection(loo), standings.errors(sizes is None)
    best = selection.best
    if at_limit and best.n_components >= LARGEST_SIZE:
        problem = Problem("search_limit", {"n_components": best.n_components})
        best.diagnostics = best.diagnostics.with_problems(problem)
    if errors:
        problem = Problem("failed_candidates", {"count": len(errors), "error": as_data(errors[0])})
        best.diagnostics = best.diagnostics.with_problems(problem)
    return selection
