"""The ways in which `cluster` fits a table differently from `fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.problems import Cause
from msal_numpyro.tables.limits import MAX_COMPONENTS

if TYPE_CHECKING:
    from msal_numpyro.fitting.gathering import Overview
    from msal_numpyro.posterior.diagnostics import Diagnostics
    from msal_numpyro.result import Result


def _every_number(whole: "Overview") -> list[int]:
    smallest = max(len(whole.classes), 1)
    if not whole.unlabelled:
        return [smallest]
    largest = max(SETTINGS.max_components, smallest + SETTINGS.first_candidates - 1)
    return list(range(smallest, largest + 1))


@dataclass(frozen=True)
class Recipe:
    """The defaults are those of `fit`.

    Attributes:
        covariance: gives the covariance structure for a number of columns; None takes the option.
        sets_strays_aside: whether stray rows are left out of the fit, and only labelled by it.
        max_rows: the same is done with all but this many random rows, unless it is None.
        regularisation: the least floor of the learned prior, as a multiple of each column's
            variance within clusters. It is what that many rows add to the sums of squares.
        numbers: gives the numbers of components to try in turn, from a summary of the rows.
        needs_more: given the last candidate's fit, whether to try the next if it may score better.
        max_searched: a screened candidate with more components is not searched again in full.
        max_whole_runs: how many screened candidates are searched and sampled in full.
        degenerate: the causes for which a candidate is chosen only if there is no other.
        judge: gives the diagnostics that decide how long to run; None takes the fit's own.
        identity: the arguments that it was made from, which a checkpoint must match.
    """

    covariance: Callable[[int], str] | None = None
    sets_strays_aside: bool = False
    max_rows: int | None = None
    regularisation: float = 0.0
    numbers: "Callable[[Overview], list[int]]" = _every_number
    needs_more: "Callable[[Result], bool]" = lambda _: True
    max_searched: int = MAX_COMPONENTS
    max_whole_runs: int = SETTINGS.max_whole_runs
    # The score of such a fit does not measure a model with its number of components.
    degenerate: tuple[Cause, ...] = (Cause.EMPTY_COMPONENT, Cause.FROZEN_LOCATION)
    judge: "Callable[[Result], Diagnostics] | None" = None
    identity: object = None
