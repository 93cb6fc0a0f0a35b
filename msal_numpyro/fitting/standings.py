"""The candidates' scores so far: who leads, who may still win, and the table of them all."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.model.variant import Variant
from msal_numpyro.result import Result

_FIGURES = ("n_parameters", "log_likelihood", "bic", "icl")
_UNSOUND = ("empty component", "frozen apex")


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The `best` fit by the `criterion`, a `table` of all candidates, and their `fits`.

    The table's index and the keys of `fits` are numbers of components. If several covariance
    structures or families were tried, they are tuples of that number and those names.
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
        name = (
            "The predictive criterion" if self.criterion == "predictive" else self.criterion.upper()
        )
        family = f", family {self.best.family}" * ("family" in self.table)
        return (
            f"{name} chooses {self.best.n_components} component(s), "
            f"{self.best.covariance} covariance{family}\n"
            + self.table.to_string(index=False, float_format="{:.2f}".format, max_colwidth=60)
        )


@dataclass(frozen=True, eq=False)
class Entry:
    """A candidate's fit after a short run or a `whole` one, or its `error`.

    `terms` add up to a predictive score, one for each row of the subsample.
    """

    size: int
    variant: Variant
    result: Any = None
    whole: bool = True
    score: float = -np.inf
    terms: Any = None
    error: Exception | None = None

    @classmethod
    def of(cls, candidate: Candidate, result: Result, whole: bool, criterion: str) -> "Entry":
        terms = candidate.predictive_terms(result._draws) if criterion == "predictive" else None
        score = getattr(result, criterion) if terms is None else terms.sum()
        return cls(candidate.size, candidate.variant, result, whole, score, terms)

    @property
    def sound(self) -> bool:
        return self.error is None and self.result.diagnostics.cause not in _UNSOUND

    def error_beside(self, other: "Entry") -> float:
        """The standard error of the difference in score."""
        return float(np.std(self.terms - other.terms) * np.sqrt(len(self.terms)))


class Standings:
    """A fit with an empty or frozen component wins only if no other is at hand."""

    def __init__(self, criterion: str, variants: list[Variant]) -> None:
        self._criterion, self._variants = criterion, variants
        self._entries: dict[tuple[int, Variant], Entry] = {}

    def add(self, entry: Entry) -> None:
        self._entries[entry.size, entry.variant] = entry

    def top_of_whole_runs(self) -> float:
        return max(
            (e.score for e in self._entries.values() if e.whole and e.sound), default=-np.inf
        )

    def may_improve(self, variant: Variant, patience: int) -> bool:
        """Whether one more component is worth a try."""
        own = [entry for entry in self._entries.values() if entry.variant == variant]
        best, last = _best(own), own[-1]
        if last.error:
            return False
        close = (
            last.terms is not None
            and last.sound
            and best.score - last.score < 2 * last.error_beside(best)
        )
        return last.size - best.size < patience + (close and best.size > 2)

    def next_finalist(self, error: float, most: int) -> Entry | None:
        """The best of the short runs, if a whole run of it could still win."""
        waiting = [entry for entry in self._entries.values() if not entry.whole]
        done = sum(entry.whole and entry.sound for entry in self._entries.values())
        if not waiting or done >= most:
            return None
        best, top = _best(waiting), self.top_of_whole_runs()
        return best if top == -np.inf or (best.sound and best.score > top - error) else None

    def errors(self, own_sizes: bool) -> list[Exception]:
        """Where the sizes were not the user's, those too large for the table are no fault."""
        failed = [entry.error for entry in self._entries.values() if entry.error]
        return [error for error in failed if not (own_sizes and isinstance(error, InputError))]

    def selection(self, loo: bool) -> Selection:
        entries = list(self._entries.values())
        if all(entry.error for entry in entries):
            raise self.errors(False)[0]
        best = _best([entry for entry in entries if entry.whole])
        rows = [self._row(entry, best, loo) for entry in entries]
        varied = [
            name for name in ("covariance", "family") if len({row.get(name) for row in rows}) > 1
        ]
        keys = [
            (e.size, *map(row.get, varied)) if varied else e.size
            for e, row in zip(entries, rows, strict=True)
        ]
        table = pd.DataFrame(rows, pd.Index(keys))
        best.result.selection = table = table[
            [*table.columns.drop(["converged", "note"]), "converged", "note"]
        ]
        fits = {key: entry.result for key, entry in zip(keys, entries, strict=True) if entry.result}
        return Selection(best.result, table, fits, self._criterion)

    def _row(self, entry: Entry, best: Entry, loo: bool) -> dict[str, Any]:
        fit = entry.result
        row: dict[str, Any] = {"n_components": entry.size, "covariance": entry.variant.scales.name}
        if len({variant.mixing for variant in self._variants}) > 1:
            row["family"] = entry.variant.family
        row |= {name: getattr(fit, name, np.nan) for name in _FIGURES}
        if entry.error:
            return row | {"converged": False, "note": f"failed: {entry.error}"}
        found = fit.diagnostics
        notes = [found.cause, "rival mode" * found.rival_mode, "at the pole" * found.at_pole]
        if not entry.whole:
            notes = ["short run", None if entry.sound else found.cause]
        if entry.terms is not None:
            behind, error = float(best.score - entry.score), entry.error_beside(best)
            row |= {"predictive": entry.score, "behind": behind, "behind_se": error}
            notes.append("as good" * (entry is not best and entry.sound and behind <= error))
        if loo:
            from msal_numpyro.posterior import inference_data

            thin = max((found.num_samples or 0) // 250, 1)
            figures = inference_data.loo(fit.to_arviz(log_likelihood=True, thin=thin))
            row |= dict(zip(("loo", "loo_se", "max_pareto_k"), figures, strict=True))
        return row | {"converged": fit.converged, "note": ", ".join(filter(None, notes))}


def _best(entries: list[Entry]) -> Entry:
    return max(entries, key=lambda entry: (entry.sound, entry.score))
