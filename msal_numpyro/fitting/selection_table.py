"""The candidates' scores so far: which is best, which may still win, and the table of them all."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.model.variant import Variant
from msal_numpyro.posterior.report import Description
from msal_numpyro.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIGURES = ("n_parameters", "log_likelihood", "bic", "icl")
# Leave-one-out needs a density for each row and draw, so chains are thinned to about this length.
_LOO_DRAWS = 250

# A candidate is its number of components and its variant of the model.
Key = tuple[int, Variant]


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The outcome of `select`.

    Attributes:
        best: the fit that was chosen.
        table: a row for each candidate. Its index is the number of components or, if several
            covariance structures or families were tried, a tuple of that number and those names.
        fits: the fit of each candidate that has one, under the same keys.
        criterion: the name of the criterion that chose.
    """

    best: Result
    table: pd.DataFrame
    fits: dict[Hashable, Result]
    criterion: str

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the criteria against the number of components.

        Args:
            ax: the axes to draw on; by default, those of a new figure.

        Returns:
            The figure.
        """
        from msal_numpyro import plots

        return plots.criteria(self, ax=ax)

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.2f}".format, max_colwidth=60)
        return f"{self._verdict()}\n{table}"

    def _repr_html_(self) -> str:
        from msal_numpyro.pages import markup

        cells = self.table.map(lambda cell: f"{cell:.2f}" if isinstance(cell, float) else cell)
        problems = list(self.best.diagnostics.messages)
        return markup.overview(
            Description(self._verdict(), [], cells.set_index("n_components"), problems)
        )

    def _verdict(self) -> str:
        name = (
            "The predictive criterion" if self.criterion == "predictive" else self.criterion.upper()
        )
        family = f", family {self.best.family}" if "family" in self.table else ""
        return (
            f"{name} chooses {self.best.n_components} component(s), "
            f"{self.best.covariance} covariance{family}"
        )


@dataclass(frozen=True, eq=False)
class Entry:
    """One candidate's place in the selection table.

    Attributes:
        n_components, variant: the candidate.
        result: its fit, or None if it has an `error`.
        whole: whether the fit had the full search and warm-up, and not only a screening run. It
            need not have been extended.
        score: its value of the criterion; larger is better.
        terms: under the predictive criterion, `Candidate.predictive_terms`.
        error: what stopped it from being fitted.
        non_degenerate: whether it has a fit that may be chosen, with no component empty or frozen.
    """

    n_components: int
    variant: Variant
    result: Result | None = None
    whole: bool = True
    score: float = -np.inf
    terms: np.ndarray | None = None
    error: Exception | None = None
    non_degenerate: bool = False

    @classmethod
    def of(cls, candidate: Candidate, result: Result, whole: bool, criterion: str) -> "Entry":
        """Score a candidate's fit by the criterion."""
        draws = result._pooled_draws if criterion == "predictive" else None
        terms = None if draws is None else candidate.predictive_terms(draws)
        score = getattr(result, criterion) if terms is None else terms.sum()
        is_usable = result.diagnostics.cause not in candidate.options.recipe.degenerate
        return cls(
            candidate.n_components, candidate.variant, result, whole, score, terms, None, is_usable
        )

    @property
    def key(self) -> Key:
        """The candidate."""
        return self.n_components, self.variant

    def is_within(self, n_errors: float, other: "Entry") -> bool:
        """Return whether it is non-degenerate, and at most so many standard errors behind."""
        if not self.non_degenerate:
            return False
        return other.score - self.score <= n_errors * self.standard_error(other)

    def standard_error(self, other: "Entry") -> float:
        """Return the standard error of the difference in score, or NaN for BIC and ICL."""
        if self.terms is None or other.terms is None:
            return np.nan
        return float(np.std(np.sum(self.terms - other.terms, 1)) * np.sqrt(len(self.terms)))


class SelectionTable:
    """The entries so far. A degenerate fit is chosen only if there is no other."""

    def __init__(self, criterion: str, variants: list[Variant]) -> None:
        self._criterion = criterion
        self._variants = variants
        self._entries: dict[Key, Entry] = {}

    def add(self, entry: Entry) -> None:
        """Add an entry, in place of any earlier one for the same candidate."""
        self._entries[entry.key] = entry

    def top_of_whole_runs(self) -> float:
        """Return the best score of a whole, non-degenerate run, or minus infinity."""
        return max((entry.score for entry in self._finished()), default=-np.inf)

    def leader(self) -> Entry:
        """Return the best entry that is not from a short run."""
        return _best([entry for entry in self._entries.values() if entry.whole])

    def trailing_by(self, margin: float) -> list[Key]:
        """Return the candidates that are more than `margin` behind the best whole run."""
        lowest = self.top_of_whole_runs() - margin
        return [key for key, entry in self._entries.items() if entry.score < lowest]

    def may_improve(self, variant: Variant, patience: int) -> bool:
        """Return whether to try more components, going up to `patience` past the best."""
        entries = [entry for entry in self._entries.values() if entry.variant == variant]
        best = _best(entries)
        last = entries[-1]
        # With many components the score changes slowly, so try one more if the last candidate is
        # within two standard errors of the best. BIC and ICL have no standard error, so this never
        # applies to them.
        if best.n_components > 2 and last.is_within(2, best):
            patience += 1
        return not last.error and last.n_components - best.n_components < patience

    def next_shortlisted(self, error: float, max_whole_runs: int) -> Entry | None:
        """Return the next screened entry that should have a whole run, if any.

        The best one goes first. After it, an entry qualifies if adding `error` to its score would
        put it ahead of every whole run. Of those, the one with fewest components goes next, since a
        short run overrates a model with many components most.
        """
        screened = [entry for entry in self._entries.values() if not entry.whole]
        if not screened or len(self._finished()) >= max_whole_runs:
            return None
        if not self._finished():
            return _best(screened)
        lowest = self.top_of_whole_runs() - error
        rivals = [entry for entry in screened if entry.non_degenerate and entry.score > lowest]
        return min(rivals, key=lambda entry: entry.n_components, default=None)

    def errors(self, open_ended: bool) -> list[Exception]:
        """Return the errors of the candidates that failed.

        An `open_ended` search may reach more components than the rows can support, so there an
        `InputError` is not counted.
        """
        failed = [entry.error for entry in self._entries.values() if entry.error]
        return [error for error in failed if not (open_ended and isinstance(error, InputError))]

    def selection(self, loo: bool) -> Selection:
        """Choose among the whole runs, or raise the first error if no candidate has a fit."""
        entries = list(self._entries.values())
        best = self.leader()
        if best.result is None:
            raise self.errors(False)[0]
        rows = [self._row(entry, best, loo) for entry in entries]
        varied = [
            name for name in ("covariance", "family") if len({row.get(name) for row in rows}) > 1
        ]
        by_key: dict[Hashable, Entry] = {
            (entry.n_components, *map(row.get, varied)) if varied else entry.n_components: entry
            for entry, row in zip(entries, rows, strict=True)
        }
        table = pd.DataFrame(rows, pd.Index(list(by_key)))
        table = table[[*table.columns.drop(["converged", "note"]), "converged", "note"]]
        table.attrs["as_good"] = [key for key, entry in by_key.items() if _as_good(entry, best)]
        best.result.selection = table
        close = {entry.n_components for entry in entries if _is_runner_up(entry, best)}
        if close := close - {best.n_components}:
            best.result.settings["runners_up"] = sorted(close)
        fits = {key: entry.result for key, entry in by_key.items() if entry.result}
        return Selection(best.result, table, fits, self._criterion)

    def _finished(self) -> list[Entry]:
        return [entry for entry in self._entries.values() if entry.whole and entry.non_degenerate]

    def _row(self, entry: Entry, best: Entry, loo: bool) -> dict[str, object]:
        fit = entry.result
        row = {"n_components": entry.n_components, "covariance": entry.variant.scales.name}
        if len({variant.mixing for variant in self._variants}) > 1:
            row["family"] = entry.variant.family
        row |= {name: getattr(fit, name, np.nan) for name in _FIGURES}
        if fit is None:
            return row | {"converged": False, "note": f"failed: {entry.error}"}
        found = fit.diagnostics
        if entry.whole:
            notes = [found.cause, "rival mode" * found.rival_mode, "at the pole" * found.at_pole]
        else:
            notes = ["short run", None if entry.non_degenerate else found.cause]
        notes.append("as good" * _as_good(entry, best))
        if entry.terms is not None:
            row |= {
                "predictive": entry.score,
                "behind": float(best.score - entry.score),
                "behind_se": entry.standard_error(best),
            }
        if loo:
            from msal_numpyro.posterior import inference_data

            thin = max((found.num_samples or 0) // _LOO_DRAWS, 1)
            figures = inference_data.loo(fit.to_arviz(log_likelihood=True, thin=thin))
            row |= dict(zip(("loo", "loo_se", "max_pareto_k"), figures, strict=True))
        return row | {"converged": fit.converged, "note": ", ".join(filter(None, notes))}


def _best(entries: list[Entry]) -> Entry:
    return max(entries, key=lambda entry: (entry.non_degenerate, entry.score))


def _is_runner_up(entry: Entry, best: Entry) -> bool:
    """Return whether it is as good, or has one more component and loses only for their overlap."""
    if entry.terms is None or best.terms is None:
        return False
    behind = best.terms[:, 0].sum() - entry.terms[:, 0].sum()
    is_next = entry.non_degenerate and entry.n_components == best.n_components + 1
    return _as_good(entry, best) or (is_next and behind < SETTINGS.screening_error)


def _as_good(entry: Entry, best: Entry) -> bool:
    return entry is not best and bool(entry.is_within(1, best))
