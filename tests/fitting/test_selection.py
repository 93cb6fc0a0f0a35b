import warnings
from dataclasses import replace

import numpy as np
import pytest

import msal_numpyro as msal
from benchmarks.studies import random_truth, simulate
from msal_numpyro.errors.problems import Problem
from msal_numpyro.fitting import model_choice
from msal_numpyro.fitting.em_fit import fit_by_em
from msal_numpyro.fitting.selection_table import Entry, choice_among
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.partition import of_components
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
    assert choice.fits[3].diagnostics.num_samples == 500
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


@pytest.fixture(scope="module")
def entry(study):
    """A function that makes a screened candidate with any score."""
    with warnings.catch_warnings(action="ignore"):
        fit = msal.fit(study[0], 2, method="em").partition.fit

    def make(size, score, diagnostics=None, is_screened=True):
        terms = np.c_[score / 100 + np.random.default_rng(size).normal(0, 0.1, 100), np.zeros(100)]
        changed = replace(fit, diagnostics=diagnostics or Diagnostics())
        return Entry(size, VARIANT, changed, score, terms, is_screened)

    return make


def test_a_candidate_within_its_error_of_the_best_is_named_as_good(entry, tmp_path):
    # The differences have standard errors of about 1.4.
    others = entry(1, 0), entry(3, 49.5), entry(4, 47), entry(5, 49.5, EMPTY)
    best = choice_among([entry(2, 50, is_screened=False), *others], "predictive", False, None).best
    notes = best.selection["note"]
    assert notes[notes.str.contains("as good")].to_dict() == {3: "short run, as good"}
    result = msal.Result(of_components(best))
    result.save(tmp_path / "fit.nc")
    for fit in (result, msal.load(tmp_path / "fit.nc")):
        assert "as good within its error: G = 3\n" in repr(fit)


def test_the_search_does_not_stop_at_the_first_dip(entry):
    entries = {size: entry(size, score) for size, score in enumerate([0, 50, 30], 1)}
    assert model_choice._may_improve(entries, VARIANT, model_choice._PATIENCE)
    assert not model_choice._may_improve(
        entries | {4: entry(4, 20)}, VARIANT, model_choice._PATIENCE
    )


def test_only_those_that_can_win_get_a_full_run(entry):
    entries = [entry(1, 0), entry(2, 50, is_screened=False), entry(4, 90, EMPTY)]
    assert model_choice._next_shortlisted([*entries, entry(3, 48)]).n_components == 3
    assert model_choice._next_shortlisted([*entries, entry(3, 47, is_screened=False)]) is None


@em_slides
def test_a_non_degenerate_fit_beats_a_better_scoring_one_with_an_empty_component(
    study, monkeypatch
):
    def emptying(candidate):
        fit = fit_by_em(candidate)
        return replace(fit, diagnostics=EMPTY) if fit.n_components == 2 else fit

    monkeypatch.setattr(model_choice, "fit_by_em", emptying)
    choice = msal.select(study[0], [1, 2], method="em")
    assert (choice.table["bic"].idxmax(), choice.best.n_components) == (2, 1)


def test_the_search_goes_on_while_the_largest_is_best():
    x = np.random.default_rng(0).laplace(size=400) + 30 * (np.arange(400) % 4)
    choice = msal.select(x, method="em")
    assert (list(choice.fits), choice.best.n_components) == ([1, 2, 3, 4, 5], 4)
    assert "predictive" not in msal.fit(x, method="em").selection


@em_slides
def test_a_failed_candidate_does_not_end_the_search(study, monkeypatch):
    def failing(candidate):
        if candidate.n_components == 1:
            raise msal.FitError("singular")
        return fit_by_em(candidate)

    monkeypatch.setattr(model_choice, "fit_by_em", failing)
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
