"""Every mix of options is kept by `extend`, by `save` and `load`, and by pickling."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import msal_numpyro as msal

SAVED = Path(__file__).parents[1] / "saved"
IS_HIGH = np.arange(120) % 3 == 0
# The options that need no program of their own, and those that do.
QUICK = {
    "transform": st.sampled_from(["log", {"a": ("arcsinh", 2.0)}]),
    "groups": st.just("sample"),
    "counts": st.just("seen"),
    "labels": st.just(np.where(np.arange(120) < 9, np.where(IS_HIGH, "high", "low"), None)),
    "rounding": st.sampled_from([None, 0.01]),
    "seed": st.integers(0, 9),
}
OTHERS = {
    "limits": st.just({"a": (0.7, None)}),
    "family": st.sampled_from(["sal", "gal"]),
    "covariance": st.sampled_from(["full", "diag"]),
}
STEPS = st.lists(st.sampled_from(["extend", "save", "pickle"]), min_size=1, max_size=3)


def table():
    rng = np.random.default_rng(0)
    a = rng.lognormal(5 * IS_HIGH, 0.3).round(2)
    columns = {"a": a, "b": rng.normal(9 + 9 * IS_HIGH).round(2)}
    return pd.DataFrame(columns).assign(sample=np.arange(120) % 4, seen=1 + np.arange(120) % 2)


def check_survival(call, options, steps, path):
    frame = table()
    with warnings.catch_warnings(action="ignore"):
        short = {"num_chains": 2, "num_warmup": 40, "num_samples": 20}
        short = {"runs": 4} if call is msal.cluster else short
        first = last = call(frame, 2, variables=["a", "b"], **short | options)
        for step in steps:
            if step == "save":
                last.save(path)
                last = msal.load(path)
            else:
                last = last.extend(4) if step == "extend" else pickle.loads(pickle.dumps(last))
        tolerance = 0.05 if "extend" in steps else 1e-12
        np.testing.assert_allclose(last.probabilities, first.probabilities, atol=tolerance)
        np.testing.assert_allclose(last.predict_proba(frame), first.probabilities, atol=0.05)
    np.testing.assert_array_equal(last.classes, first.classes)
    before, after = (getattr(one, "result", one) for one in (first, last))
    # A saved tuple comes back as a list.
    for name, value in before.settings.items():
        assert json.dumps(after.settings[name]) == json.dumps(value), name
    assert after.diagnostics.rounding == before.diagnostics.rounding
    assert after.log_likelihood == pytest.approx(before.log_likelihood, rel=0.05, abs=15)
    if "groups" in options:
        np.testing.assert_allclose(last.abundance(), first.abundance(), atol=0.05)


@settings(max_examples=12)
@given(st.sampled_from([msal.fit, msal.cluster]), st.fixed_dictionaries({}, optional=QUICK), STEPS)
@example(msal.cluster, {"groups": "sample", "transform": "log"}, ["extend", "extend", "save"])
@example(msal.fit, {"groups": "sample", "transform": "log"}, ["extend", "pickle"])
def test_options_survive(tmp_path_factory, call, options, steps):
    check_survival(call, options, steps, tmp_path_factory.mktemp("kept") / "fit.nc")


@pytest.mark.slow
@settings(max_examples=200)
@given(
    st.sampled_from([msal.fit, msal.cluster]),
    st.fixed_dictionaries({}, optional=QUICK | OTHERS),
    STEPS,
)
def test_all_options_survive(tmp_path_factory, call, options, steps):
    check_survival(call, options, steps, tmp_path_factory.mktemp("kept") / "fit.nc")


def test_a_file_whose_extension_lost_the_transform_is_mended(tmp_path):
    with pytest.warns(msal.DataWarning, match="worked out again"):
        clusters = msal.load(SAVED / "format_4_extended_1.nc")
    np.testing.assert_array_equal(clusters.labels, np.arange(60) >= 40)
    clusters.save(tmp_path / "mended.nc")
    np.testing.assert_array_equal(msal.load(tmp_path / "mended.nc").labels, clusters.labels)
    with pytest.warns(msal.DataWarning, match="cannot be mended"):
        assert "Fit the table again" in " ".join(
            str(msal.load(SAVED / "format_4_extended_2.nc")).split()
        )
