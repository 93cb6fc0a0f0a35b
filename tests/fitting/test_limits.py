import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from benchmarks.studies import TRUTH, covered, simulate, study_data, with_tails
from msal_numpyro.tables import censoring
from tests.conftest import fit_and_listen
from tests.test_storage import assert_same


@pytest.fixture(scope="module")
def clipped(frame):
    return frame.assign(a=frame["a"].clip(lower=0.4))


@pytest.fixture(scope="module")
def censored(clipped):
    return msal.fit(clipped, 2, limits={"a": (0.4, None)})


def test_a_pile_at_a_limit_is_warned_of_and_then_costs_nothing(clipped, censored, fitted):
    plain, heard = fit_and_listen(clipped, 2, num_samples=100)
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
    result = msal.fit(x, 2, limits={0: (0.5, None)})
    np.testing.assert_allclose(result.params.mu[:, 0], 1, atol=0.25)
    low, high = (end[x[:, 0] == 0.5, 0] for end in result._observed.ends())
    np.testing.assert_allclose([low.max(), high.min(), high.max()], [-np.inf, 0.55, 0.55])


def test_each_cell_can_have_its_own_limit():
    limits = censoring.read_limits({"a": ([1, np.nan, 3], 9)}, ("a",), 3)
    x, sides = censoring.censor(np.array([[0.0], [0.0], [12.0]]), ("a",), limits)
    assert (x.ravel().tolist(), sides.ravel().tolist()) == ([1, 0, 9], [-1, 0, 1])
    assert censoring.lasting(limits) == {"a": [None, 9]}


@pytest.mark.parametrize("step", [0, 0.1, 0.25])
def test_only_a_real_pile_is_warned_of(step):
    rng = np.random.default_rng(0)
    columns = np.c_[
        rng.normal(size=2000), rng.exponential(size=2000), rng.normal(size=2000).clip(max=1)
    ]
    columns = np.round(columns / step) * step if step else columns
    assert list(censoring.piles_at_ends(columns, None, "abc")) == ["c"]


def test_counted_rows_give_the_expanded_tables_posterior(tmp_path):
    table = (
        pd.DataFrame(np.round(study_data(1, 1)[0]), columns=["a", "b"]).value_counts().reset_index()
    )
    table.loc[len(table)] = [40, 40, 0]
    counts = table.pop("count")
    with pytest.warns(msal.ConvergenceWarning):
        result = msal.fit(table, 2, counts=counts, num_samples=50)
    whole, _ = fit_and_listen(table.loc[table.index.repeat(counts)], 2, num_samples=50)
    assert result.summary().equals(whole.summary())
    assert (result.bic, len(result.labels)) == (whole.bic, len(table))
    np.testing.assert_array_equal(np.repeat(result.labels, counts.astype(int)), whole.labels)
    assert repr(result).splitlines()[:8] == repr(whole).splitlines()[:8]
    result.save(tmp_path / "fit.nc")
    assert_same(msal.load(tmp_path / "fit.nc"), result, table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
@pytest.mark.parametrize(("family", "count"), [("sal", 40), ("gal", 15)])
def test_intervals_cover_with_a_quarter_of_a_column_censored(family, count):
    truth, shares = TRUTH[1] if family == "sal" else with_tails(TRUTH[1], 3), []
    limit = np.quantile(simulate(truth, 10**5, 0)[0][:, 0], 0.25)
    for seed in range(count):
        result = msal.fit(
            simulate(truth, 500, seed)[0], 2, family=family, limits={"x1": (limit, None)}
        )
        shares.append(covered(truth, result).mean())
    print(f"a quarter censored, {family}: coverage {np.mean(shares):.3f} over {count} data sets")
    assert np.mean(shares) >= 0.9
