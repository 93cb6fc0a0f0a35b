import json

import h5py
import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from benchmarks.studies import TRUTH, covered, simulate, study_data, with_tails
from msal_numpyro.cli import main
from msal_numpyro.data import detection_limits
from tests.conftest import BRIEF, brief_fit, fit_and_listen
from tests.io.test_storage import assert_same


@pytest.fixture(scope="module")
def clipped(frame):
    return frame.assign(a=frame["a"].clip(lower=0.4))


@pytest.fixture(scope="module")
def censored(clipped):
    return brief_fit(clipped, 2, limits={"a": (0.4, None)})


def test_the_limits_that_the_reader_noted_are_taken_while_they_hold(clipped, censored):
    noted = clipped.copy()
    noted.attrs["limits"] = {"a": (0.4, None), "dropped": (0, 1)}
    np.testing.assert_array_equal(brief_fit(noted, 2).params.mu, censored.params.mu)
    for table, limits in ((noted, {}), (noted - 1, None)):
        assert not fit_and_listen(table, 2, limits=limits, **BRIEF)[0].diagnostics.censored_cells


def test_a_limit_of_a_column_that_is_not_fitted_is_passed_over(clipped):
    limits = {"a": (0.4, None), "b": (0, None)}
    result = fit_and_listen(clipped, 2, variables=["a"], limits=limits, **BRIEF)[0]
    assert result.diagnostics.censored_cells == np.sum(clipped["a"] == 0.4)


def test_a_pile_at_a_limit_is_warned_of_and_then_costs_nothing(clipped, censored, fitted):
    plain, heard = fit_and_listen(clipped, 2, **BRIEF)
    assert "limits={'a': (0.4, None)}" in heard
    errors = [
        np.abs(fit.params.mu[:, 0] - fitted.params.mu[:, 0]).max() for fit in (censored, plain)
    ]
    assert errors[0] < 0.25 < errors[1]
    assert f"{np.sum(clipped['a'] == 0.4)} censored cells" in repr(censored)


def test_new_rows_are_censored_alike_also_after_loading(clipped, censored, frame, tmp_path):
    np.testing.assert_allclose(censored.predict_proba(frame), censored.probabilities, atol=1e-12)
    assert censored.score_samples(frame).sum() == pytest.approx(censored.log_likelihood)
    exact = censored.score_samples(frame, limits={"a": (None, None)})
    assert ((exact != censored.score_samples(frame)) == (frame["a"] < 0.4)).all()
    censored.save(tmp_path / "fit.nc")
    assert_same(msal.load(tmp_path / "fit.nc"), censored, frame)


def test_a_rounded_value_at_the_limit_reaches_half_a_step_beyond_it():
    rng = np.random.default_rng(0)
    x = simulate(TRUTH[1], 500, 1)[0] + [1, 0]
    x = np.round(np.maximum(x, [0.5, -np.inf]), 1)[rng.permutation(500)]
    result = brief_fit(x, 2, limits={0: (0.5, None)})
    np.testing.assert_allclose(result.params.mu[:, 0], 1, atol=0.25)
    low, high = (end[x[:, 0] == 0.5, 0] for end in result.partition.fit.table.rows.ends())
    np.testing.assert_allclose([low.max(), high.min(), high.max()], [-np.inf, 0.55, 0.55])


def test_each_cell_can_have_its_own_limit():
    limits = detection_limits.read_limits({"a": ([1, np.nan, 3], 9)}, ("a",), 3)
    x, sides = detection_limits.censor(np.array([[0.0], [0.0], [12.0]]), ("a",), limits)
    assert (x.ravel().tolist(), sides.ravel().tolist()) == ([1, 0, 9], [-1, 0, 1])
    assert detection_limits.for_new_rows(limits) == {"a": [None, 9]}


@pytest.mark.parametrize("step", [0, 0.1, 0.25])
def test_only_a_real_pile_is_warned_of(step):
    rng = np.random.default_rng(0)
    columns = np.c_[
        rng.normal(size=2000), rng.exponential(size=2000), rng.normal(size=2000).clip(max=1)
    ]
    columns = np.round(columns / step) * step if step else columns
    assert list(detection_limits.point_masses_at_ends(columns, None, "abc")) == ["c"]


def test_counted_rows_give_the_expanded_tables_posterior(tmp_path):
    table = (
        pd.DataFrame(np.round(study_data(1, 1)[0]), columns=["a", "b"]).value_counts().reset_index()
    )
    table.loc[len(table)] = [40, 40, 0]
    counts = table.pop("count")
    result, _ = fit_and_listen(table, 2, counts=counts, **BRIEF)
    whole, _ = fit_and_listen(table.loc[table.index.repeat(counts)], 2, **BRIEF)
    assert result.summary().equals(whole.summary())
    assert (result.bic, len(result.labels)) == (whole.bic, len(table))
    np.testing.assert_array_equal(np.repeat(result.labels, counts.astype(int)), whole.labels)
    assert repr(result).splitlines()[:8] == repr(whole).splitlines()[:8]
    result.save(tmp_path / "fit.nc")
    assert_same(msal.load(tmp_path / "fit.nc"), result, table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
@pytest.mark.parametrize(("family", "count"), [("sal", 40), ("gal", 15)])
def test_intervals_cover_with_a_quarter_of_a_column_censored(family, count, figures):
    truth, shares = TRUTH[1] if family == "sal" else with_tails(TRUTH[1], 3), []
    limit = np.quantile(simulate(truth, 10**5, 0)[0][:, 0], 0.25)
    for seed in range(count):
        result = msal.fit(
            simulate(truth, 500, seed)[0], 2, family=family, limits={"x1": (limit, None)}
        )
        shares.append(covered(truth, result).mean())
    figures(family=family, count=count, coverage=np.mean(shares))
    assert np.mean(shares) >= 0.9


def test_blanks_under_a_limit_are_warned_of_and_the_advice_censors_them(frame, censored):
    blank = frame.assign(a=frame["a"].where(frame["a"] > 0.4))
    result, heard = fit_and_listen(blank, 2, limits={"a": (0.4, None)}, **BRIEF)
    assert "data.fillna({'a': 0.4})" in heard and '"<0.4"' in heard
    assert result.diagnostics.censored_cells == 0
    assert brief_fit(blank.fillna({"a": 0.4}), 2, limits={"a": (0.4, None)}).bic == censored.bic
    with pytest.warns(msal.DataWarning, match="below the limit"):
        censored.predict(blank)
    assert censored.impute(blank).notna().all(axis=None)


@pytest.mark.parametrize(
    ("column", "ends", "expected"),
    [
        ([np.nan, np.nan, 1, 5], (1, None), "below"),
        ([np.nan, 2, 3, 5], (None, 9), "above"),
        ([np.nan, 2, 3, 5], ([1, 1, 2, 2], None), "below"),
        ([np.nan, 1, 1, 5], (1, None), None),
        ([np.nan, 2, 3, 5], ([None, 1, 2, 2], None), None),
    ],
)
def test_blanks_are_suspect_only_if_they_may_be_the_non_detects(column, ends, expected):
    limits = detection_limits.read_limits({"a": ends}, ["a"], 4)
    problems = detection_limits.blanks_with_limits(np.c_[column], ["a"], limits)
    assert [expected in problem.message for problem in problems] == [True] * bool(expected)


@pytest.fixture(scope="module")
def by_row(frame):
    """A table whose non-detects are written as -9, its limits, and its fit."""
    lower = pd.Series(np.random.default_rng(0).choice([0.0, 1.0, 2.0], len(frame)))
    table = frame.assign(a=frame["a"].where(frame["a"] > lower, -9))
    table.loc[::50, "b"] = np.nan
    return table, lower, fit_and_listen(table, 2, limits={"a": (lower, 6)}, **BRIEF)[0]


@pytest.mark.parametrize("source", ["fitted", "loaded", "saved without the list of columns"])
def test_limits_for_each_row_hold_for_the_fitted_table_alone(by_row, source, tmp_path):
    table, lower, result = by_row
    if source != "fitted":
        result.save(tmp_path / "fit.nc")
        if source.startswith("saved"):
            with h5py.File(tmp_path / "fit.nc", "r+") as file:
                record = json.loads(file.attrs["msal_record"])
                del record["settings"]["limits_by_row"]
                file.attrs.update(msal_record=json.dumps(record), msal_format_version=3)
        result = msal.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(result.predict(table), result.labels)
    np.testing.assert_allclose(result.predict_proba(table), result.probabilities, atol=1e-12)
    assert result.score_samples(table).sum() == pytest.approx(result.log_likelihood)
    np.testing.assert_allclose(result.impute(table)["b"], result.imputed["b"])
    for method in (result.predict, result.score_samples, result.impute, result.merge(2).predict):
        # Taken as exact, the censored cells may also be warned of as far from every cluster.
        with pytest.warns(msal.DataWarning) as heard:
            method(table[::-1])
        assert "limit for each row in the columns ['a']" in str(heard[0].message)
    again = result.predict(table[::-1], limits={"a": (lower[::-1], 6)})
    np.testing.assert_array_equal(again, result.labels[::-1])
    with pytest.warns(msal.DataWarning, match="another order"):
        np.testing.assert_array_equal(result.predict(table[::-1], limits={"a": (lower, 6)}), again)


def test_the_command_repeats_the_labels_of_a_fit_with_limits_for_each_row(by_row, tmp_path):
    table, lower, result = by_row
    result.save(tmp_path / "fit.nc")
    cells = table["a"].astype(str).where(table["a"] > lower, "<" + lower.astype(str))
    table.assign(a=cells.mask(table["a"] >= 6, ">6")).to_csv(tmp_path / "t.csv", index=False)
    paths = [str(tmp_path / name) for name in ("fit.nc", "t.csv", "out.csv")]
    assert main(["predict", *paths[:2], "--out", paths[2]]) == 0
    np.testing.assert_array_equal(pd.read_csv(paths[2])["label"], result.labels)
