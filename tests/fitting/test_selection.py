import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import msal_numpyro as msal
from benchmarks.studies import random_truth, simulate
from msal_numpyro.fitting.em_fit import EMFit
from msal_numpyro.fitting.selection_table import Entry, SelectionTable
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.problems import Problem
from tests.conftest import brief_fit

em_slides = pytest.mark.filterwarnings("ignore::msal_numpyro.PoleWarning")
VARIANT = variant_named({"covariance": "full"})
EMPTY = Diagnostics((Problem("empty_component", {"component": 1, "fraction": 0.5}),))


@pytest.mark.integration
def test_a_surplus_component_is_cheap_and_quiet(frame, fitted):
    choice = msal.select(frame, criterion="icl", loo=True)  # any warning would be an error
    assert list(choice.table.index) == list(choice.fits) == [1, 2, 3]
    assert choice.table["converged"].tolist() == [True, True, False]
    assert choice.table["loo"][2] > choice.table["loo"][1] + 50
    assert choice.fits[3].diagnostics.num_samples == SETTINGS.first_draws
    assert choice.best.bic == pytest.approx(fitted.bic, abs=0.5)
    assert "ICL chooses 2" in repr(choice)
    assert len(choice.plot().axes[0].get_xticks()) == 3


def test_by_default_candidates_are_screened_and_the_table_says_how_sure_the_choice_is(frame):
    result = msal.fit(frame)
    table = result.selection
    assert (result.n_components, result.converged, list(table.index)) == (2, True, [1, 2, 3, 4])
    assert table["note"].str.startswith("short run").tolist() == [True, False, True, True]
    assert table["behind"][2] == 0 < 5 * table["behind_se"][1] < table["behind"][1]
    assert msal.plots.criteria(result).axes


@pytest.mark.integration
def test_one_cluster_is_one_whether_it_is_peaked_or_normal():
    normal = np.random.default_rng(0).normal(size=(500, 2))
    for x in (normal, simulate(random_truth(1, 2, 0), 500, 0)[0]):
        assert brief_fit(x).n_components == 1


def entry(size, score, diagnostics=None, whole=False):
    result = SimpleNamespace(diagnostics=diagnostics or Diagnostics(), converged=not diagnostics)
    terms = score / 100 + np.random.default_rng(size).normal(0, 0.1, 100)
    terms = np.c_[terms, np.zeros(100)]
    return Entry(size, VARIANT, result, whole, score, terms, non_degenerate=not diagnostics)


def table_of(*entries):
    table = SelectionTable("predictive", [VARIANT])
    for one in entries:
        table.add(one)
    return table


@pytest.mark.filterwarnings("ignore::msal_numpyro.PoleWarning")
def test_a_candidate_within_its_error_of_the_best_is_named_as_good(study, tmp_path):
    result = msal.fit(study[0], 2, method="em")
    best = replace(entry(2, 50, whole=True), result=result)
    # The differences have standard errors of about 1.4.
    others = entry(1, 0), entry(3, 49.5), entry(4, 47), entry(5, 49.5, EMPTY)
    notes = table_of(best, *others).selection(loo=False).table["note"]
    assert notes[notes.str.contains("as good")].to_dict() == {3: "short run, as good"}
    result.save(tmp_path / "fit.nc")
    for fit in (result, msal.load(tmp_path / "fit.nc")):
        assert "as good within its error: G = 3\n" in repr(fit)


def test_the_search_does_not_stop_at_the_first_dip():
    scores = [entry(size, score) for size, score in enumerate([0, 50, 30, 20], 1)]
    assert table_of(*scores[:3]).may_improve(VARIANT, SETTINGS.patience)
    assert not table_of(*scores).may_improve(VARIANT, SETTINGS.patience)


def test_a_candidate_that_loses_only_for_its_overlap_is_a_runner_up(study):
    with warnings.catch_warnings(action="ignore"):
        best = replace(entry(2, 50, whole=True), result=msal.fit(study[0], 2, method="em"))
    overlapping = replace(entry(3, 20), terms=best.terms - [0, 0.3])
    table_of(best, entry(1, 0), overlapping, entry(4, 20)).selection(loo=False)
    assert best.result.settings["runners_up"] == [3]


def test_only_those_that_can_win_get_a_whole_run():
    table = table_of(entry(1, 0), entry(2, 50, whole=True), entry(3, 48), entry(4, 90, EMPTY))
    assert table.next_shortlisted(3, 3).n_components == 3
    table.add(entry(3, 47, whole=True))
    assert table.next_shortlisted(3, 3) is None


@em_slides
def test_a_non_degenerate_fit_beats_a_better_scoring_one_with_an_empty_component(
    study, monkeypatch
):
    def whole_run(self, original=EMFit.whole_run):
        result = original(self)
        if result.n_components == 2:
            result.diagnostics = EMPTY
        return result

    monkeypatch.setattr(EMFit, "whole_run", whole_run)
    choice = msal.select(study[0], [1, 2], method="em")
    assert (choice.table["bic"].idxmax(), choice.best.n_components) == (2, 1)


def test_the_search_goes_on_while_the_largest_is_best():
    x = np.random.default_rng(0).laplace(size=400) + 30 * (np.arange(400) % 4)
    choice = msal.select(x, method="em")
    assert (list(choice.fits), choice.best.n_components) == ([1, 2, 3, 4, 5], 4)
    assert "predictive" not in msal.fit(x, method="em").selection


@em_slides
def test_a_failed_candidate_does_not_end_the_search(study, monkeypatch):
    def whole_run(self, original=EMFit.whole_run):
        if self.candidate.n_components == 1:
            raise msal.FitError("singular")
        return original(self)

    monkeypatch.setattr(EMFit, "whole_run", whole_run)
    with pytest.warns(msal.MSALWarning, match="1 candidate"):
        choice = msal.select(study[0], [1, 2], method="em")
    assert list(choice.fits) == [2]
    assert choice.table["note"][1] == "failed: singular"


def test_if_every_candidate_fails_the_cause_is_raised():
    x = simulate(random_truth(1, 2, 0), 5, 0)[0]
    with pytest.raises(msal.InputError, match="Too few rows"):
        msal.select(x, [3, 4])
    with pytest.raises(msal.InputError, match="a fit needs at least 3"):
        msal.fit(x[:2], 4)
