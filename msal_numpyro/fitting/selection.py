"""Choose the number of components and the variant of the model."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from msal_numpyro.errors import FitError, InputError
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.selection_table import Entry, Selection, SelectionTable
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.messages import as_data
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.variant import Variant
from msal_numpyro.problems import Problem

if TYPE_CHECKING:
    from msal_numpyro.fitting.em_fit import EMFit
    from msal_numpyro.fitting.gibbs import GibbsFit

_FAILURES = InputError, FitError, np.linalg.LinAlgError


def choose(
    base: Candidate,
    numbers: list[int] | None,
    criterion: str,
    loo: bool,
    start: Callable[[Candidate], "EMFit | GibbsFit"],
) -> Selection:
    """Fit the candidates, and choose one.

    Under the predictive criterion, each is first screened with a short run, and only those that
    can still win get a whole run.

    Args:
        base: the table and the options.
        numbers: the numbers of components to try; None goes on for as long as more may pay.
        criterion, loo: as in `select`.
        start: gives a candidate's fit, which has not run yet.
    """
    table = SelectionTable(criterion, base.options.variants)
    screened: dict[tuple[int, Variant], Any] = {}

    def attempt(n_components: int, variant: Variant, whole: bool) -> None:
        candidate = replace(base, n_components=n_components, variant=variant)

        def can_win(draws: Parameters) -> bool:
            lowest = table.top_of_whole_runs() - SETTINGS.losing_margin
            return lowest == -np.inf or candidate.score(criterion, draws) > lowest

        try:
            candidate.check()
            run: Any = screened.pop((n_components, variant), None) or start(candidate)
            if whole:
                result = run.whole_run(can_win)
            else:
                result = run.short_run(screened.get((n_components - 1, variant)))
                screened[n_components, variant] = run
            table.add(Entry.of(candidate, result, whole, criterion))
        except _FAILURES as error:
            table.add(Entry(n_components, variant, error=error))

    smallest = max(len(base.data.whole.classes), 1)
    open_ended = numbers is None and base.data.whole.unlabelled > 0
    first = numbers or range(smallest, smallest + (SETTINGS.first_candidates if open_ended else 1))
    is_predictive = criterion == "predictive"
    screens = is_predictive and not loo and len(first) * len(base.options.variants) > 1
    patience = SETTINGS.patience if is_predictive else 1
    at_limit = False
    for variant in base.options.variants:
        for n_components in first:
            attempt(n_components, variant, not screens)
        while open_ended and table.may_improve(variant, patience):
            if n_components >= SETTINGS.max_components:
                at_limit = True
                break
            n_components += 1
            attempt(n_components, variant, not screens)
    while entry := table.next_shortlisted(SETTINGS.screening_error, SETTINGS.max_whole_runs):
        attempt(entry.n_components, entry.variant, True)

    selection = table.selection(loo)
    best = selection.best
    if at_limit and best.n_components >= SETTINGS.max_components:
        problem = Problem("search_limit", {"n_components": best.n_components})
        best.diagnostics = best.diagnostics.with_problems(problem)
    if errors := table.errors(numbers is None):
        problem = Problem("failed_candidates", {"count": len(errors), "error": as_data(errors[0])})
        best.diagnostics = best.diagnostics.with_problems(problem)
    return selection
