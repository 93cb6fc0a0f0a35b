import inspect
import json
import pickle
import re
import warnings
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli.wording import for_command
from msal_numpyro.errors import problems
from msal_numpyro.errors.messages import spelled
from msal_numpyro.errors.problems import Cause, Problem
from msal_numpyro.fitting.options import Options
from msal_numpyro.posterior.diagnostics import Diagnostics

ARGUMENTS = [field for field in fields(Options) if field.init]


def test_warnings_messages_and_the_printed_fit_are_made_from_the_problems(study):
    frame = pd.DataFrame(study[0], columns=["a", "b"], copy=True)
    frame.iloc[:4] = frame.iloc[0]
    counts = pd.Series(1, frame.index[::-1])
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = msal.fit(frame, [2, 100], method="em", counts=counts)
    found = result.diagnostics.problems
    assert {"misaligned_index", "repeated_rows", "failed_candidates"} <= {p.code for p in found}
    assert [(w.category, str(w.message)) for w in heard] == [(p.category, p.message) for p in found]
    assert result.diagnostics.messages == tuple(p.message for p in found)
    assert all(p.message in " ".join(repr(result).split()) for p in found)
    assert tuple(Problem(**json.loads(json.dumps(asdict(p)))) for p in found) == found
    failed = next(p for p in found if p.code == "failed_candidates")
    assert "--components" in spelled(failed.message, for_command)


def test_a_category_follows_from_the_code_in_any_order():
    found = Diagnostics((Problem("too_few_draws", {"draws": np.int64(2)}),))
    found = found.with_problems(
        Problem("large_prior_share", {"components": [1], "fractions": [0.5], "learned": True}),
        Problem("rival_mode", {"log_evidence_gap": -1.0, "fraction": 0.2}),
    )
    assert [problem.category for problem in found.problems] == [
        msal.PriorWarning,
        msal.RivalModeWarning,
        msal.ConvergenceWarning,
    ]
    assert "for component 1 (50%)." in found.messages[0]
    assert (found.rival_mode, found.converged, repr(found.cause)) == (
        True,
        False,
        "'too few draws'",
    )
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize("more_sweeps", [None, 4000])
def test_a_message_recommends_extending_only_a_fit_that_can_be(more_sweeps):
    outlook = {"settled": ["labels"], "more_sweeps": more_sweeps, "more_seconds": 12.0}
    found = Diagnostics((Problem("too_few_draws", {"draws": 2} | outlook),))
    assert "Going on with result.extend()" in found.messages[0]
    (message,) = found.with_fields(extendable=False).messages
    assert "A larger num_samples" in message and "extend" not in message


def test_every_code_and_cause_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "diagnostics.md").read_text()
    codes = {code for group in problems._WORDING.values() for code in group}
    assert {cause.code for cause in Cause} <= codes
    assert codes | set(Cause) <= set(re.findall("`([a-z_ ]+)`", page))


def test_an_error_keeps_its_options_through_pickle():
    with pytest.raises(msal.InputError, match=r"^num_chains must be a whole") as caught:
        msal.fit([[1.0]], 2, num_chains=0)
    assert spelled(pickle.loads(pickle.dumps(caught.value)), for_command).startswith("--chains ")


def test_select_names_the_keywords_of_fit_with_the_same_defaults():
    def keywords(function):
        parameters = inspect.signature(function).parameters.values()
        return {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}

    assert keywords(msal.fit) == {f.name: f.default for f in ARGUMENTS}
    assert keywords(msal.select) == keywords(msal.fit) | {"criterion": "bic", "loo": False}


@pytest.mark.parametrize("function", [msal.fit, msal.select])
def test_every_keyword_reaches_the_options(function, monkeypatch):
    def refuse(**options):
        raise msal.FitError(sorted(options.items()))

    monkeypatch.setattr("msal_numpyro.api.fit.Options", refuse)
    given = {field.name: field.name for field in ARGUMENTS}
    with pytest.raises(msal.FitError) as caught:
        function([[1.0]], **given)
    assert str(caught.value) == str(sorted(given.items()))


def test_the_advice_of_fit_model_names_what_a_model_can_do():
    problem = Problem("improper_posterior", {"count": 9, "of_model": True})
    assert "sal_mixture's rounding=" in problem.message and "auto" not in problem.message


def test_too_many_clusters_are_refused_by_that_name(frame):
    with pytest.raises(msal.InputError, match=r"^n_clusters is too large"):
        msal.cluster(frame, 10**6)
