"""Choose the number of components and the covariance structure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.errors import FitError, InputError, MSALWarning, warn
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.model.variants import Variant
from msal_numpyro.result import Result

FIRST_SIZES, LARGEST_SIZE = 3, 12
# A candidate this far behind the best after its first run is not run longer.
_HOPELESS_GAP = 10.0

Fitter = Callable[[Candidate, Callable[[dict[str, float]], bool]], Result]


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The `best` fit by the `criterion`, a `table` of all candidates, and their `fits`.

    The table's index and the keys of `fits` are numbers of components or, if several covariance
    structures were tried, pairs of that number and the structure.
    """

    best: Result
    table: pd.DataFrame
    fits: dict[Any, Result]
    criterion: str

    def plot(self, *, ax: Any = None) -> Any:
        """The criteria against the number of components. Returns the figure."""
        from msal_numpyro import plots

        return plots.criteria(self, ax=ax)

    def __repr__(self) -> str:
        return (
            f"{self.criterion.upper()} chooses {self.best.n_components} component(s), "
            f"{self.best.covariance} covariance\n"
            + self.table.to_string(index=False, float_format="{:.2f}".format, max_colwidth=60)
        )


def choose(
    base: Candidate, sizes: list[int] | None, criterion: str, loo: bool, fitter: Fitter
) -> Selection:
    """Without `sizes`, fit the smallest three and go on while the largest is the best."""
    kinds = base.options.variants
    fits: dict[Any, Result] = {}
    rows: dict[Any, dict[str, Any]] = {}
    errors: list[Exception] = []

    def top() -> float:
        return max((getattr(fit, criterion) for fit in fits.values()), default=-np.inf)

    def attempt(size: int, kind: Variant) -> float:
        key = size if len(kinds) == 1 else (size, kind.scales.name)
        rows[key] = {"n_components": size, "covariance": kind.scales.name}
        try:
            candidate = replace(base, size=size, variant=kind)
            candidate.check()
            fits[key] = fitter(candidate, lambda scores: scores[criterion] > top() - _HOPELESS_GAP)
        except (InputError, FitError, np.linalg.LinAlgError) as error:
            errors.append(error)
            rows[key] |= dict.fromkeys(_FIGURES, np.nan) | {
                "converged": False,
                "note": f"failed: {error}",
            }
            return -np.inf
        rows[key] |= _row(fits[key], loo)
        return getattr(fits[key], criterion)

    smallest, at_limit = max(len(base.data.whole.classes), 1), False
    all_labelled = not base.data.whole.unlabelled
    first = sizes or list(range(smallest, smallest + (1 if all_labelled else FIRST_SIZES)))
    for kind in kinds:
        scores = [attempt(size, kind) for size in first]
        while sizes is None and not all_labelled and scores[-1] > max(scores[:-1]):
            if smallest + len(scores) > max(LARGEST_SIZE, first[-1]):
                at_limit |= scores[-1] == top()
                break
            scores.append(attempt(smallest + len(scores), kind))
    if not fits:
        raise errors[0]
    best = max(fits.values(), key=lambda fit: getattr(fit, criterion))
    best.selection = table = pd.DataFrame(list(rows.values()), pd.Index(list(rows)))
    if errors:
        warn(
            MSALWarning(
                f"{len(errors)} candidate(s) could not be fitted; see the table. {errors[0]}"
            )
        )
    if at_limit and best.n_components >= LARGEST_SIZE:
        warn(
            MSALWarning(
                f"The best fit has {best.n_components} components, where the search stops. "
                "Pass a longer range as n_components to go on."
            )
        )
    return Selection(best, table, fits, criterion)


_FIGURES = ("n_parameters", "log_likelihood", "bic", "icl")


def _row(fit: Result, loo: bool) -> dict[str, Any]:
    row: dict[str, Any] = {name: getattr(fit, name) for name in _FIGURES}
    if loo:
        from msal_numpyro.posterior import inference_data

        thin = max((fit.diagnostics.num_samples or 0) // 250, 1)
        figures = inference_data.loo(fit.to_arviz(log_likelihood=True, thin=thin))
        row |= dict(zip(("loo", "loo_se", "max_pareto_k"), figures, strict=True))
    found = fit.diagnostics
    notes = [found.cause, "rival mode" * found.rival_mode, "at the pole" * found.at_pole]
    return row | {"converged": fit.converged, "note": ", ".join(filter(None, notes))}
