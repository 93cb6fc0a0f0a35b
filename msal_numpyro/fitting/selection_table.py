"""The candidates' scores, and the table of them all."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import as_data
from msal_numpyro.errors.problems import Problem
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.summary import with_group_problems
from msal_numpyro.model.row_weights import COEFFICIENTS, with_row_weights
from msal_numpyro.model.variant import Variant
from msal_numpyro.posterior.criteria import predictive_terms
from msal_numpyro.posterior.diagnostics import INCURABLE
from msal_numpyro.posterior.record import Fit

_FIGURES = ("n_parameters", "log_likelihood", "bic", "icl")
# Leave-one-out needs a density for each row and draw, so chains are thinned to about this length.
_LOO_DRAWS = 250

# A candidate is its number of components and its variant of the model.
Key = tuple[int, Variant]


class Choice(NamedTuple):
    """The fit that was chosen, which has the table as its `selection`, and all the fits by key."""

    best: Fit
    fits: dict[Hashable, Fit]


class Entry(NamedTuple):
    """One candidate's place in the selection table.

    Attributes:
        fit, error: its fit, or what stopped it from having one.
        score: its value of the criterion; larger is better.
        terms: under the predictive criterion, each row's two terms of that score.
        search_penalty: what its components cost under that criterion.
        is_screened: whether it has had only a short run.
    """

    n_components: int
    variant: Variant
    fit: Fit | None = None
    score: float = -np.inf
    terms: np.ndarray | None = None
    is_screened: bool = False
    error: Exception | None = None
    search_penalty: float = 0.0

    @classmethod
    def of(cls, candidate: Candidate, fit: Fit, criterion: str) -> "Entry":
        """Score a candidate's fit.

        Under the predictive criterion, a row's terms are its log predictive density by WAIC, and
        the log probability of its likeliest component, as in ICL. They are found for a subsample,
        and scaled to stand for the whole table. WAIC does not allow for the search having chosen
        where each component lies, so each costs p + log(n) more.
        """
        entry = cls(fit.n_components, fit.variant, fit)
        if criterion != "predictive":
            return entry._replace(score=getattr(fit.criteria, criterion))
        data = candidate.data
        penalty = fit.n_components * (len(data.scale) + np.log(data.overview.num_rows))
        rows = data.sample
        n_coefficients = 0
        if rows.predictors is not None:
            # The rows take their mean weights, whose coefficients WAIC would then not count.
            rows = with_row_weights(rows, fit.sites)
            n_coefficients = fit.sites[COEFFICIENTS][0, 0, :, 1:].size
        terms = predictive_terms(fit.pooled_draws, rows) * data.overview.length
        terms[:, 0] += data.log_jacobian - penalty - n_coefficients
        terms /= len(terms)
        return entry._replace(score=terms.sum(), terms=terms, search_penalty=penalty)

    @property
    def key(self) -> Key:
        return self.n_components, self.variant

    @property
    def may_be_chosen(self) -> bool:
        """Whether it has a fit in which no component is empty or frozen."""
        return self.fit is not None and self.fit.diagnostics.cause not in INCURABLE

    def is_within(self, n_errors: float, other: "Entry") -> bool:
        """Return whether it may be chosen, and is at most so many standard errors behind."""
        behind = other.score - self.score if self.may_be_chosen else np.inf
        return bool(behind <= n_errors * self.standard_error(other))

    def standard_error(self, other: "Entry") -> float:
        """Return the standard error of the difference in score, or NaN for BIC and ICL."""
        if self.terms is None or other.terms is None:
            return np.nan
        return float(np.std(np.sum(self.terms - other.terms, 1)) * np.sqrt(len(self.terms)))


def best_of(entries: list[Entry]) -> Entry:
    """Return the entry with the best score. A degenerate fit is taken only if there is no other."""
    return max(entries, key=lambda entry: (entry.may_be_chosen, entry.score))


def choice_among(entries: list[Entry], criterion: str, loo: bool, limit: int | None) -> Choice:
    """Choose among the full runs, or raise the first error if no candidate has a fit.

    `limit` is the number of components at which an open-ended search stops. Such a search may
    reach more components than the rows can support, which is then no failure.
    """
    best = best_of([entry for entry in entries if not entry.is_screened])
    errors = [entry.error for entry in entries if entry.error]
    if best.fit is None:
        raise errors[0]
    problems = []
    if errors := [error for error in errors if not (limit and isinstance(error, InputError))]:
        fields = {"count": len(errors), "error": as_data(errors[0])}
        problems.append(Problem("failed_candidates", fields))
    if best.n_components == limit != entries[0].n_components:
        problems.append(Problem("search_limit", {"n_components": limit}))

    table = pd.DataFrame([_row(entry, best, loo) for entry in entries])
    varied = [name for name in ("covariance", "family") if table[name].nunique() > 1]
    keys = table.set_index(["n_components", *varied]).index.tolist()
    table = table.set_axis(pd.Index(keys)).drop(columns=[] if "family" in varied else "family")
    table = table[[*table.columns.drop(["converged", "note"]), "converged", "note"]]
    by_key = dict(zip(keys, entries, strict=True))
    table.attrs["as_good"] = [key for key, entry in by_key.items() if _is_as_good(entry, best)]
    diagnostics = best.fit.diagnostics.with_problems(*problems)
    chosen = with_group_problems(replace(best.fit, diagnostics=diagnostics, selection=table))
    fits = {key: chosen if one is best else one.fit for key, one in by_key.items() if one.fit}
    return Choice(chosen, fits)  # type: ignore[arg-type]


def _row(entry: Entry, best: Entry, loo: bool) -> dict[str, object]:
    fit = entry.fit
    row = {
        "n_components": entry.n_components,
        "covariance": entry.variant.scales.name,
        "family": entry.variant.family,
        **{name: getattr(fit.criteria, name) if fit else np.nan for name in _FIGURES},
    }
    if fit is None:
        return row | {"converged": False, "note": f"failed: {entry.error}"}
    found = fit.diagnostics
    notes = [found.cause, "rival mode" * found.rival_mode, "at the pole" * found.at_pole]
    if entry.is_screened:
        notes = ["short run", None if entry.may_be_chosen else found.cause]
    notes.append("as good" * _is_as_good(entry, best))
    if entry.terms is not None:
        row |= {
            "elpd": entry.terms[:, 0].sum() + entry.search_penalty,
            "overlap_penalty": -entry.terms[:, 1].sum(),
            "search_penalty": entry.search_penalty,
            "predictive": entry.score,
            "behind": float(best.score - entry.score),
            "behind_se": entry.standard_error(best),
        }
    if loo:
        from msal_numpyro.posterior import (
            inference_data,  # These are slow to import.
            xarray_groups,
        )

        thin = max((found.num_samples or 0) // _LOO_DRAWS, 1)
        figures = inference_data.loo(xarray_groups.for_arviz(fit, thin, log_likelihood=True))
        row |= dict(zip(("loo", "loo_se", "max_pareto_k"), figures, strict=True))
    return row | {"converged": found.converged, "note": ", ".join(filter(None, notes))}


def _is_as_good(entry: Entry, best: Entry) -> bool:
    return entry is not best and entry.is_within(1, best)
