"""Choose the number of components and the variant of the model."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from msal_numpyro.errors import FitError, InputError
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.em_fit import EMFit
from msal_numpyro.fitting.selection_table import Entry, Key, Selection, SelectionTable
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.messages import as_data
from msal_numpyro.model.variant import Variant
from msal_numpyro.problems import Problem
from msal_numpyro.result import Result

if TYPE_CHECKING:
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
    can still win go on to the search, the warm-up and a first run. Under any criterion, only the
    best candidate's run is extended.

    Args:
        base: the table and the options.
        numbers: the numbers of components to try; None adds more while the criterion may improve.
        criterion, loo: as in `select`.
        start: gives a candidate's fit, which has not run yet.
    """
    recipe = base.options.recipe
    table = SelectionTable(criterion, base.options.variants)
    # `screened` holds the fits that have had only a screening run. `paused` holds those that have
    # had a warm-up and their first draws, and may still be extended.
    screened: dict[Key, GibbsFit] = {}
    paused: dict[Key, GibbsFit] = {}

    def run(candidate: Candidate, whole: bool) -> Result:
        """Take a candidate's fit one stage further."""
        key = candidate.n_components, candidate.variant
        if key in paused:
            return paused.pop(key).whole_run()
        candidate.check()
        fit = screened.pop(key, None) or start(candidate)
        if isinstance(fit, EMFit):
            return fit.whole_run()
        if whole:
            result = fit.first_run()
        else:
            smaller = [
                one for (_, variant), one in screened.items() if variant == candidate.variant
            ]
            result = fit.short_run(smaller[-1] if smaller else None)
        (paused if whole else screened)[key] = fit
        return result

    def attempt(n_components: int, variant: Variant, whole: bool) -> Result | None:
        candidate = replace(base, n_components=n_components, variant=variant)
        try:
            entry = Entry.of(candidate, run(candidate, whole), whole, criterion)
        except _FAILURES as error:
            entry = Entry(n_components, variant, error=error)
        table.add(entry)
        for key in table.trailing_by(SETTINGS.losing_margin):
            paused.pop(key, None)
        return entry.result

    whole = base.data.whole
    open_ended = numbers is None
    numbers = numbers or recipe.numbers(whole)
    n_first = SETTINGS.first_candidates if open_ended else len(numbers)
    is_predictive = criterion == "predictive"
    screens = is_predictive and not loo and len(numbers) * len(base.options.variants) > 1
    patience = SETTINGS.patience if is_predictive else 1
    for variant in base.options.variants:
        for position, n_components in enumerate(numbers):
            if position >= n_first and not table.may_improve(variant, patience):
                break
            result = attempt(n_components, variant, not screens)
            if open_ended and result and not recipe.needs_more(result):
                break

    while entry := table.next_shortlisted(SETTINGS.screening_error, recipe.max_whole_runs):
        attempt(entry.n_components, entry.variant, True)
    while (leader := table.leader().key) in paused:
        attempt(*leader, True)

    selection = table.selection(loo)
    best = selection.best
    if open_ended and best.n_components == numbers[-1] > numbers[0]:
        problem = Problem("search_limit", {"n_components": best.n_components})
        best.diagnostics = best.diagnostics.with_problems(problem)
    if errors := table.errors(open_ended):
        problem = Problem("failed_candidates", {"count": len(errors), "error": as_data(errors[0])})
        best.diagnostics = best.diagnostics.with_problems(problem)
    return selection
